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


def test_reading_a_saved_surface_loads_nothing_of_the_calibration():
    document = "tests/released/stock_document.json"
    code = f"""
import json, sys, volfeed
from volfeed.cli.load_surface import load_surface
for surface in volfeed.from_document(json.load(open("{document}"))), load_surface("{document}"):
    surface.greeks(50, 0.4, "put", "american")
print(*{{name.split(".")[1] for name in sys.modules if name.startswith("volfeed.")}})
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split())
    assert "surface" in loaded
    assert not loaded & {"fitting", "tracking", "parametric", "engine", "monitors"}
