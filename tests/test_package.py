import ast
import graphlib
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


def imported_by(path, modules):
    """Every module that a module imports, wherever in it the statement stands."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (it.name for it in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for name in (f"{node.module}.{it.name}" for it in node.names):
                yield name if name in modules else node.module


def test_no_modules_import_each_other():
    package = Path(tk.__file__).parent
    files = {
        ".".join(it.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): it
        for it in package.rglob("*.py")
    }
    imports = {name: set(imported_by(path, files)) for name, path in files.items()}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # CycleError names a cycle
    assert order.index("trialkit.errors") < order.index("trialkit.cli.app")
