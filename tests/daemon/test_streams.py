"""The guarantees of the Redis layer, each stage driven by hand on a real server."""

import threading

import pytest
import redis

from tests.support.made_up import at, chain, with_rows
from volfeed.adapters.table import Context, parse_frame
from volfeed.config.settings import Settings
from volfeed.daemon import metrics
from volfeed.daemon.board import Board
from volfeed.daemon.claim import CONSUMER, Claim, FencedError
from volfeed.daemon.entries import Update, pack, unpack
from volfeed.daemon.inlet import Inlet
from volfeed.daemon.stages import calibrator
from volfeed.daemon.stages import filter as screening
from volfeed.daemon.store import Store, by_stream
from volfeed.errors import InputError

SETTINGS, NEVER = Settings(), threading.Event()
FILTER, CALIBRATOR = screening.stage(SETTINGS), calibrator.stage(SETTINGS, NEVER)


@pytest.fixture
def store(redis_url):
    return Store(redis_url, "volfeed")


def parsed(quotes):
    return parse_frame(quotes, Context(SETTINGS.spec, "test"))


def put(store, count):
    for second in range(count):
        Inlet(store, SETTINGS, NEVER, 5).put(parsed(chain(second)), "test")


def claim(store, stage, worker="one"):
    return Claim(store, "XYZ", stage.stream, stage.group, 60).acquire(worker)


def read(held, count=100):
    reply = held.store.client.xreadgroup(held.group, CONSUMER, {held.keys(held.stream): ">"}, count)
    return by_stream(reply)[held.keys(held.stream)]


def work(store):
    for stage in (FILTER, CALIBRATOR):
        held = claim(store, stage)
        stage.open(held).take(held.admit(read(held)))
    counts = Board(store, 30).counts("XYZ")
    return counts[metrics.ACCEPTED.field()], counts.get(metrics.REJECTED.field(["shed"]), 0)


def test_an_entry_keeps_everything():
    straddle = {"kind": "structure", "code": "STRD", "strike": 100, "expiry": at(days=9), "ask": 0}
    (batch,) = parsed(with_rows(chain(), straddle)).batches
    back = unpack("XYZ", pack(Update(batch, more=True)))
    assert (back.batch.records.tobytes(), back.more) == (batch.records.tobytes(), True)
    assert repr(back.batch.structures) == repr(batch.structures)
    with pytest.raises(InputError, match="format is 2"):
        unpack("XYZ", pack(Update(batch)) | {b"format": b"2"})


def test_an_entry_whose_reply_is_lost_is_stored_once(store):
    scripts, lost = store.script, []

    def losing_one_reply(text):
        def call(keys, arguments):
            reply = scripts(text)(keys, arguments)
            if len(keys) > 1 and not lost:
                lost.append(reply)
                raise redis.TimeoutError
            return reply

        return call

    store.script = losing_one_reply
    put(store, 1)
    assert len(lost) == store.client.xlen("volfeed:{XYZ}:raw") == 1
    assert Board(store, 30).counts("XYZ") == {metrics.RECEIVED.field(): 150}


def test_a_worker_that_has_lost_its_lease_writes_nothing_and_hides_nothing(store):
    put(store, 3)
    old = claim(store, FILTER)
    assert claim(store, FILTER, "two") is None
    store.client.delete("volfeed:{XYZ}:lease:filter")
    new = claim(store, FILTER, "two")
    with pytest.raises(FencedError):
        FILTER.open(old).take(read(old, 1))
    assert store.client.xlen("volfeed:{XYZ}:clean") == 0
    assert [entry.id.serial for entry in new.admit(read(new))] == [150, 300, 450]


def test_pending_entries_that_were_trimmed_are_counted_as_lost(store):
    put(store, 5)
    read(claim(store, FILTER))
    store.client.xtrim("volfeed:{XYZ}:raw", 2, approximate=False)
    assert work(store) == (300, 450)


def test_a_foreign_entry_or_a_damaged_checkpoint_stops_nothing(store):
    store.client.xadd("volfeed:{XYZ}:raw", {"hello": "world"}, "1-0")
    store.client.hset("volfeed:{XYZ}:checkpoint", "records", "junk")
    put(store, 2)
    assert work(store) == (300, 0)
    assert Board(store, 30).counts("XYZ")[metrics.FAULTS.field(["entry"])] == 1


def test_a_later_format_is_refused(store):
    store.client.set("volfeed:format", 2)
    with pytest.raises(InputError, match="upgrade volfeed"):
        store.check()
