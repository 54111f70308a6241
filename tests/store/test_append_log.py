"""Each of the embedded server's files, cut short, padded with zeros or removed."""

import os
import re
import shutil
import subprocess
from contextlib import closing, contextmanager

import pytest
from structlog.testing import capture_logs

from tests.support.faults import DAMAGE
from tests.support.programs import program
from tests.support.servers import until
from volfeed.errors import InputError
from volfeed.store.connection import Store
from volfeed.store.embedded import EmbeddedServer

PAIR = "redis.call('INCR', 'left') redis.call('INCR', 'right')"


@contextmanager
def client_of(folder):
    with EmbeddedServer(folder) as server, closing(Store(server.url, "")) as store:
        yield store.client


@pytest.fixture(params=["valkey", pytest.param("redis", marks=pytest.mark.slow)])
def folder(request, tmp_path):
    """`base` is in the snapshot, and 51 transactions are in the log."""
    if request.param == "redis":
        (tmp_path / "only").mkdir()
        (tmp_path / "only/redis-server").symlink_to(program("redis-server"))
        request.getfixturevalue("monkeypatch").setenv("PATH", str(tmp_path / "only"))
    with client_of(tmp_path / "data") as client:
        client.set("base", "x" * 200)
        client.bgrewriteaof()
        until(lambda: not client.info("persistence")["aof_rewrite_in_progress"])
        until(lambda: len([*tmp_path.glob("data/valkey/appendonlydir/*")]) == 3)
        for _ in range(51):
            client.eval(PAIR, 0)
    return tmp_path / "data"


def damaged(folder, suffix, how):
    copy = shutil.copytree(folder, folder.with_name(f"{suffix} {how}"))
    (path,) = copy.glob(f"valkey/appendonlydir/*{suffix}")
    DAMAGE[how](path)
    return copy, path, path.read_bytes() if path.exists() else None


def test_what_can_be_mended_starts_says_so_and_keeps_a_copy(folder):
    for suffix, how, count in [
        *(("manifest", how, 51) for how in DAMAGE),
        ("base.rdb", "padded", 51),
        ("incr.aof", "padded", 51),
        ("incr.aof", "zeroed", 50),
        ("incr.aof", "cut", 25),
        ("incr.aof", "emptied", 0),
        ("incr.aof", "removed", 0),
    ]:
        copy, path, content = damaged(folder, suffix, how)
        with capture_logs() as log, client_of(copy) as client:
            counts = [int(own or 0) for own in client.mget("left", "right")]
            assert (client.exists("base"), counts) == (1, [count, count]), (suffix, how)
        assert {line["file"] for line in log if line["log_level"] == "warning"} == {str(path)}
        if content:
            assert [own.read_bytes() for own in copy.glob("valkey/damaged/*")] == [content]
        with capture_logs() as log, client_of(copy):
            assert "warning" not in {line["log_level"] for line in log}


def test_what_cannot_be_mended_stops_with_steps_that_work(folder):
    def follow_the_steps(copy):
        files = {own: own.read_bytes() for own in copy.glob("valkey/appendonlydir/*")}
        with pytest.raises(InputError, match="cannot load its data") as refusal, client_of(copy):
            pass
        assert files == {own: own.read_bytes() for own in copy.glob("valkey/appendonlydir/*")}
        step = re.search("`(.*?)`", str(refusal.value))[1]
        subprocess.run(step, shell=True, check=True, env={"PATH": os.defpath})
        with client_of(copy) as client:
            return int(client.get("left") or 0)

    for how in ("cut", "emptied", "zeroed", "removed"):
        assert follow_the_steps(damaged(folder, "base.rdb", how)[0]) == 0
    (path,) = folder.glob("valkey/appendonlydir/*incr.aof")
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(bytes(100))
    assert follow_the_steps(folder) == 25
