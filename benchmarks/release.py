"""An earlier commit, in a virtual environment of its own with the same libraries."""

import subprocess
import sys
from pathlib import Path

ROOT, FIRST_RELEASE = Path(__file__).parents[1], "4d8040c"


def installed(commit, folder):
    """Install it under the folder, and return its Python."""
    source, python = folder / "source", folder / "venv/bin/python"
    source.mkdir()
    packed = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=packed, check=True)
    subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    install = "-m", "pip", "install", "--quiet", "-c", ROOT / "constraints.txt"
    subprocess.run([python, *install, source, "threadpoolctl"], check=True, capture_output=True)
    return python
