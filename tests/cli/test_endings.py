"""However a command is cut short, it says so once and leaves nothing behind."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.support import made_up
from tests.support.programs import program
from tests.support.servers import VOLFEED, gone, until


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    made_up.chain().to_csv("chain.csv", index=False)


def refusal(*words, before=(), **options):
    done = subprocess.run([*before, *VOLFEED, *words], stderr=subprocess.PIPE, text=True, **options)
    assert done.returncode == 2, done.stderr
    return [line for line in done.stderr.splitlines() if not line.startswith("read ")]


def test_with_no_home(monkeypatch):
    for name in ("HOME", "XDG_STATE_HOME"):
        monkeypatch.delenv(name, raising=False)
    nobody = program("unshare"), "--map-user=54321"
    (message,) = refusal("run", "--role", "recorder", before=nobody)
    assert message.endswith("set HOME, or give --data-dir")


@pytest.mark.slow
def test_output_to_a_full_disk(tmp_path):
    with Path("/dev/full").open("w") as full:
        assert refusal("check-config", "mqtt", stdout=full) == [
            "volfeed: cannot write: No space left on device"
        ]
    (tmp_path / "grid.csv").write_text("as it was")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    said = refusal("export", "chain.csv", "grid.csv", preexec_fn=limit, env=environment)
    assert said[1:] == ["volfeed: grid.csv: File too large"]  # after the terms that were assumed
    assert (tmp_path / "grid.csv").read_text() == "as it was"
    assert [*tmp_path.glob(".unfinished*")] == []


def test_a_file_with_no_end():
    Path("zero.json").symlink_to("/dev/zero")
    assert "over 64 MiB" in refusal("export", "zero.json", "grid.csv", timeout=100)[0]
    (message,) = refusal("fit", "/dev/zero", timeout=100)
    assert "line 1 has no end" in message


INTERRUPTED_WHILE_IMPORTING = """
import signal, sys, time
from volfeed.cli.main import main

def interrupt():
    signal.raise_signal(signal.SIGINT)

class Garbage:
    def __del__(self):
        interrupt()

class Library:
    def find_spec(self, *_):
        {}
        time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Library())
main()
"""


@pytest.mark.parametrize("place", ["interrupt()", "exec('interrupt()')", "Garbage()"])
def test_wherever_an_interrupt_lands(place):
    Path("interrupted.py").write_text(INTERRUPTED_WHILE_IMPORTING.format(place))
    done = subprocess.run(
        [sys.executable, "-m", "interrupted"], stderr=subprocess.PIPE, text=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (130, "volfeed: interrupted\n")


@pytest.mark.parametrize(
    ("number", "moment"),
    [
        (signal.SIGINT, "importing"),
        pytest.param(signal.SIGINT, "starting", marks=pytest.mark.slow),
        pytest.param(signal.SIGHUP, "serving", marks=pytest.mark.slow),
    ],
)
def test_a_demo_that_is_interrupted_or_hung_up_on(number, moment, tmp_path):
    with (tmp_path / "said").open("w") as said:
        demo = psutil.Popen(
            [*VOLFEED, "demo", "--port", "0"],
            stderr=said,
            process_group=0,
            # Tests that run in the background, or under nohup, would hand it on as ignored.
            preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
        )
    if moment == "importing":
        while not any("pydantic_core" in own.path for own in demo.memory_maps()):
            time.sleep(0.005)
    until(
        {"importing": lambda: True, "starting": demo.children}.get(
            moment, lambda: "started" in (tmp_path / "said").read_text()
        )
    )
    children = demo.children(recursive=True)
    os.killpg(demo.pid, number)
    status, lines = demo.wait(60), (tmp_path / "said").read_text().splitlines()
    # Once it has begun to start the daemon, it stops that in good order.
    assert (status, lines) == (130, ["volfeed: interrupted"]) or (
        status == 0 and all('"level": "info"' in line for line in lines)
    ), lines
    until(lambda: all(map(gone, children)))
    assert [*(tmp_path / "tmp").iterdir()] == []
