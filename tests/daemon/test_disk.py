"""A data folder that is damaged, full or old, under a real daemon."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest

from tests.support import servers
from tests.support.faults import DAMAGE, Feeder, advancing
from tests.support.made_up import chain, records
from tests.support.programs import ROOT, program
from tests.support.servers import CORE, VOLFEED, Daemon, until

RELEASED = ROOT / "tests/released/format1"


@pytest.mark.slow
@pytest.mark.parametrize("how", ["cut", "padded", "removed"])
def test_each_file_in_turn_is_damaged(how, start, tmp_path):
    sound = tmp_path / "sound"
    shutil.copytree(RELEASED, sound, copy_function=shutil.copy)
    daemon = start("run", *CORE, "--data-dir", sound).ready()
    for second in range(70, 80):
        daemon.post(records(chain(second)))
    daemon.stop()
    names = [own.relative_to(sound) for own in sound.glob("*/**/*") if own.is_file()]
    for n, name in enumerate({(*own.parts[:3],): own for own in names}.values()):
        folder = shutil.copytree(sound, tmp_path / f"copy{n}")
        DAMAGE[how](folder / name)
        daemon = start("run", "--role", "publisher,recorder", "--data-dir", folder)
        if "base" in name.name and how != "padded":
            assert daemon.process.wait(60) == 2
            (message,) = daemon.said.splitlines()
            assert "run `mv " in message
            continue
        assert daemon.get("/v1/surfaces/XYZ?at=2026-03-03").status_code == 200
        if "appendonly" in name.name or (name.suffix == ".parquet" and how != "removed"):
            until(lambda daemon=daemon, name=name: str(name) in daemon.said)
            assert how == "removed" or [*folder.glob(f"*/damaged/**/*{name.name}")]
        assert daemon.stop() == 0


def test_an_empty_file_in_the_history_is_skipped_and_named(tmp_path):
    shutil.copytree(RELEASED / "history", tmp_path / "history")
    for day in tmp_path.glob("history/v1/*/*/day=*"):
        (day / "9.parquet").touch()
    for words in ((), ("--at", "2026-03-03")):
        done = servers.volfeed("history", "XYZ", "--data-dir", tmp_path, "--json", *words)
        assert json.loads(done.stdout)
        (warning,) = done.stderr.splitlines()
        assert "9.parquet" in warning
    done = servers.volfeed("fit", tmp_path / "history/v1/quotes", "--models", "none")
    assert (done.returncode, "9.parquet is skipped" in done.stderr) == (0, True)


def test_the_history_of_an_underlying_that_is_no_longer_fed_is_pruned(start, tmp_path):
    old, new = (tmp_path / f"history/v1/alerts/underlying={name}/day=2026-01-05" for name in "AB")
    for day in (old, new):
        day.mkdir(parents=True)
    os.utime(old, (0, 0))
    start("run", "--role", "recorder", "--data-dir", tmp_path)
    until(lambda: not old.parent.exists())
    assert new.exists()


@pytest.mark.slow
def test_a_full_disk_shows_until_there_is_room_again(tmp_path):
    (folder := tmp_path / "data").mkdir()
    script = f'{program("mount")} -t tmpfs -o size=40m none "$0" && exec "$@"'
    command = [program("unshare"), "-rm", "sh", "-c", script, folder, *VOLFEED]
    daemon = Daemon(["run", *CORE, "--data-dir", folder], tmp_path / "log", command)
    try:
        with Feeder(daemon.ready()):
            ballast = Path(f"/proc/{daemon.process.pid}/root{folder}/ballast")
            with pytest.raises(OSError, match="No space"):
                ballast.write_bytes(bytes(40 * 2**20))
            until(lambda: daemon.metric("redis_memory_only"))
            assert "in memory only" in daemon.get("/readyz").json()["warnings"][0]
            advancing(daemon.ready())
            ballast.unlink()
            until(lambda: not daemon.metric("redis_memory_only"))
            advancing(daemon)
            assert daemon.get("/readyz").json()["warnings"] == []
    finally:
        assert daemon.stop() == 0
    assert len([line for line in daemon.log if line["level"] == "error"]) == 1


@pytest.mark.slow
def test_a_killed_server_loses_no_quote_and_serves_no_older_surface(start, tmp_path):
    arguments = "run", *CORE, "--data-dir", tmp_path
    daemon = start(*arguments, config="models = []").ready()
    for second in range(5):
        daemon.post(records(chain(second, days=[30 * (second + 1)])))
        before = daemon.surface("XYZ", lambda own, n=second: len(own["expiries"]) > n)
    daemon.worker("filter").suspend()
    daemon.post(records(chain(5, days=[400])))
    children = daemon.children()
    for process in (daemon.process, *children):
        process.send_signal(signal.SIGKILL)
    until(lambda: all(map(servers.gone, children)))
    daemon = start(*arguments, config="models = []")
    first = daemon.surface("XYZ")
    assert (first["sequence"] > before["sequence"], first["as_of"] >= before["as_of"]) == (
        True,
        True,
    )
    daemon.drained(300)
    assert daemon.metric("quotes_accepted_total") == 300
    assert len(daemon.surface("XYZ")["expiries"]) == 6
