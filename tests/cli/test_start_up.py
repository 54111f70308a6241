import subprocess
import sys

from tests.support.programs import ROOT


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, volfeed; print({'numpy', 'pandas', 'numba', 'redis'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_fit_loads_only_what_it_needs():
    command = [sys.executable, "-X", "importtime", "-m", "volfeed", "fit", "examples/chain.csv"]
    for _ in range(2):  # the first may have to compile
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numba" in loaded
    assert not loaded & {"scipy.linalg", "scipy.special", "redis", "fastapi", "plotly", "rich"}
