import json
import subprocess
import sys

import pytest

from tests.support.programs import ROOT, program


@pytest.mark.slow
def test_quickfix_accepts_the_session_and_every_request(tmp_path):
    pytest.importorskip("quickfix")
    script = f'{program("ip")} link set lo up && exec "$@"'
    command = [program("unshare"), "-rn", "sh", "-c", script, "sh", sys.executable]
    command += ["-m", "tests.support.venues.quickfix_acceptor", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"inside": [1.0, 1.0], "rejects": [], "logons": 1}
