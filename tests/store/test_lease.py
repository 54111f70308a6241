"""The guarantees of the Redis layer, each stage driven by hand on a real server."""

import threading

import pytest

from tests.support.made_up import at, chain, with_rows
from volfeed.adapters.context import Context
from volfeed.adapters.quote_records import parse_frame
from volfeed.config.settings import Settings
from volfeed.daemon.stages import filter as screening
from volfeed.daemon.stages.calibrator import stage as calibrator
from volfeed.errors import InputError
from volfeed.store import metrics
from volfeed.store.connection import Store
from volfeed.store.entries import Update, pack, unpack
from volfeed.store.lease import FencedError, Lease
from volfeed.store.producer import Producer
from volfeed.store.published import Published

SETTINGS, NEVER = Settings(), threading.Event()
PROCESS = calibrator.Process(NEVER)
FILTER, CALIBRATOR = screening.stage(SETTINGS), calibrator.stage(SETTINGS, PROCESS)


@pytest.fixture
def store(redis_url):
    yield Store(redis_url, "volfeed")
    PROCESS.calibrators.clear()


def parsed(quotes):
    return parse_frame(quotes, Context(SETTINGS.spec, "test"))


def put(store, count):
    for second in range(count):
        Producer(store, SETTINGS, NEVER, 5).put(parsed(chain(second)), "test")


def lease(store, stage, worker="one"):
    return Lease(store, "XYZ", stage.stream, stage.group, 60).acquire(worker)


def read(held, count=100):
    key = held.keys(held.stream)
    return held.store.take(held.group, [key], 0, count)[key]


def work(store):
    for stage in (FILTER, CALIBRATOR):
        held = lease(store, stage)
        stage.open(held).take(held.admit(read(held)))
    counts = Published(store).counts("XYZ")
    return counts[metrics.ACCEPTED.field()], counts.get(metrics.REJECTED.field(["shed"]), 0)


@pytest.mark.parametrize("compressed", [False, True])
def test_an_entry_keeps_everything(compressed):
    straddle = {"kind": "structure", "code": "STRD", "strike": 100, "expiry": at(days=9), "ask": 0}
    (batch,) = parsed(with_rows(chain(), straddle)).batches
    back = unpack("XYZ", pack(Update(batch, more=True), compressed))
    assert (back.batch.records.tobytes(), back.more) == (batch.records.tobytes(), True)
    assert repr(back.batch.structures) == repr(batch.structures)
    with pytest.raises(InputError, match="format is 3"):
        unpack("XYZ", pack(Update(batch)) | {b"format": b"3"})
    for damage in ({b"count": b"9"}, {b"records": b"junk"}):
        with pytest.raises(InputError, match="not an entry of quotes"):
            unpack("XYZ", pack(Update(batch), compressed) | damage)


def test_a_worker_that_has_lost_its_lease_writes_nothing_and_hides_nothing(store):
    put(store, 3)
    old = lease(store, FILTER)
    assert lease(store, FILTER, "two") is None
    store.client.delete("volfeed:{XYZ}:lease:filter")
    new = lease(store, FILTER, "two")
    with pytest.raises(FencedError):
        FILTER.open(old).take(read(old, 1))
    assert store.client.xlen("volfeed:{XYZ}:clean") == 0
    assert [entry.id.serial for entry in new.admit(read(new))] == [150, 300, 450]


def test_pending_entries_that_were_trimmed_are_counted_as_lost(store):
    put(store, 5)
    read(lease(store, FILTER))
    store.client.xtrim("volfeed:{XYZ}:raw", 2, approximate=False)
    assert work(store) == (300, 450)


def test_a_foreign_entry_or_a_damaged_checkpoint_stops_nothing(store):
    store.client.xadd("volfeed:{XYZ}:raw", {"hello": "world"}, "1-0")
    store.client.hset("volfeed:{XYZ}:checkpoint", "records", "junk")
    put(store, 2)
    assert work(store) == (300, 0)
    assert Published(store).counts("XYZ")[metrics.FAULTS.field(["entry"])] == 1


def test_a_later_format_is_refused(store):
    store.client.set("volfeed:format", 2)
    with pytest.raises(InputError, match="upgrade volfeed"):
        store.check()
