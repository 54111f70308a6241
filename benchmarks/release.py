"""An earlier commit, which runs on this environment's libraries."""

import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT, FIRST_RELEASE, LAST_RELEASE = Path(__file__).parents[1], "4d8040c", "23560a4"


def installed(commit):
    """Return a Python that imports the commit's volfeed. It is kept under build/, so that its
    kernels are compiled only once."""
    found = subprocess.run(["git", "rev-parse", "--short", commit], cwd=ROOT, capture_output=True)
    if found.returncode:
        sys.exit(f"{commit} is not a commit of this clone")
    folder = ROOT / "build/releases" / found.stdout.decode().strip()
    libraries = Path(sysconfig.get_path("purelib"))
    paths = folder / libraries.relative_to(sys.prefix) / "release.pth"
    if not paths.exists():
        venv.create(folder, symlinks=True)
        packed = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
    paths.write_text(f"{folder / 'src'}\n{libraries}\n")
    return folder / "bin/python"
