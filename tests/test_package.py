import subprocess
import sys
from pathlib import Path

import trialkit as tk


def test_every_public_name_loads_and_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in tk.__all__:
        assert getattr(tk, name).__doc__, name
        assert f"::: trialkit.{name}\n" in reference, name


def test_importing_and_designing_load_no_heavy_library():
    code = (
        "import sys, trialkit as tk, trialkit.cli.app\n"
        "tk.make_design('minimization', factors=['site']), tk.Ledger\n"
        "print(*{'pandas', 'scipy', 'sklearn', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""
