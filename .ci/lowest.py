"""Run the tests with every dependency at the lower bound that pyproject.toml gives it."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    pins = sorted({it.replace(">=", "==") for group in groups for it in group if ">=" in it})
    with tempfile.TemporaryDirectory() as folder:
        python = Path(folder) / "bin" / "python"
        for command in (
            [sys.executable, "-m", "venv", folder],
            [python, "-m", "pip", "install", "--quiet", "-e", ".[test]", *pins],
            [python, "-m", "pytest", "-q", "-n", "auto", "-W", "ignore::DeprecationWarning"],
        ):
            if subprocess.run(command, cwd=ROOT).returncode:
                sys.exit(1)
