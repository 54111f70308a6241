"""The manual's recipe for adding a model, followed in a copy of the source."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import volfeed
from tests.support import made_up
from tests.support.servers import VOLFEED

# One parameter's name is new, and Heston gives the other's to a variance, which must be positive.
FAMILY = """FAMILIES = {
    "tilted": Family(
        ("level", "theta"),
        False,
        lambda vol, _: [(0.01, vol, 2.0), (-1.0, 0.0, 1.0)],
        lambda p, years, x: black.time_value(x, p[0] * x ** p[1] * math.sqrt(years)),
    ),
"""


def test_a_family_with_parameters_of_its_own_is_fitted_and_priced(tmp_path):
    source = shutil.copytree(Path(volfeed.__file__).parent, tmp_path / "volfeed")
    for name, old, new in (
        ("pricing/families.py", "FAMILIES = {\n", FAMILY),
        ("config/calibration.py", "ModelName = Literal[", 'ModelName = Literal["tilted", '),
    ):
        (source / name).write_text((source / name).read_text().replace(old, new))

    def run(*words):
        place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
        return subprocess.run([*VOLFEED, *words, "--json"], capture_output=True, text=True, **place)

    option = "price", "--model", "tilted", "--spot", "100", "--strike", "110", "--years", "1"
    priced = run(*option, "--param", "level=0.2", "--param", "theta=-0.5")
    assert priced.returncode == 0, priced.stderr
    expected = made_up.black(100, 110, 1, 0.2 / 1.1**0.5, "call")
    assert json.loads(priced.stdout)["price"] == pytest.approx(expected)
    refused = run(*option, "--param", "level=inf", "--param", "theta=0")
    assert "level must be a finite number" in refused.stderr

    made_up.chain(strikes=range(94, 107)).to_csv(tmp_path / "chain.csv", index=False)
    fitted = json.loads(run("fit", "chain.csv", "--models", "tilted").stdout)["models"]["tilted"]
    assert fitted["params"] == pytest.approx({"level": 0.2, "theta": -0.5}, abs=0.03)
