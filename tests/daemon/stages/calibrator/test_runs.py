import numpy as np
import pytest

from volfeed.daemon.stages.calibrator.intake import Tally, runs_of
from volfeed.market.instants import SECOND
from volfeed.market.quotes import Batch, blank_records
from volfeed.market.rejection_reasons import Reason
from volfeed.store.entries import Update, pack
from volfeed.store.keys import Entry, EntryId


def entry(serial, count=10, seconds=0, source="a", **terms):
    quotes = blank_records(count)
    quotes["strike"], quotes["time"] = np.arange(serial - count, serial), seconds * SECOND
    return Entry(EntryId(serial, serial), pack(Update(Batch("XYZ", quotes, (source,)), **terms)))


def test_small_entries_are_joined_in_order():
    entries = [entry(10), entry(20), entry(30, seconds=1)]
    (run,) = runs_of("XYZ", entries)
    assert run.entries == entries
    assert run.update.batch.records["strike"].tolist() == list(range(30))


@pytest.mark.parametrize(
    "odd",
    [
        entry(30, source="b"),
        entry(30, seconds=2),
        entry(30, more=True),
        entry(30, recorded=True),
        entry(20, count=0, marker="withdraw"),
        entry(5020, count=5000),
        Entry(EntryId(30, 30), {b"skipped": b"1"}),
    ],
)
def test_any_other_entry_stands_alone(odd):
    entries = [entry(10), entry(20), odd, entry(odd.id.serial + 10), entry(odd.id.serial + 20)]
    assert [run.entries for run in runs_of("XYZ", entries)] == [entries[:2], [odd], entries[3:]]


def test_lost_quotes_end_a_run():
    assert [len(run.entries) for run in runs_of("XYZ", map(entry, (10, 20, 31, 41)))] == [2, 2]


def test_each_joined_entry_keeps_its_own_time_of_arrival():
    tally, reasons = Tally("XYZ", {}), np.zeros(30, np.uint8)
    reasons[17:] = Reason.OUT_OF_ORDER
    assert tally.hear([entry(10), entry(20), entry(30)], reasons)
    assert (tally.arrivals, tally.unjudged, tally.heard_at) == ([(0.01, 10), (0.02, 7)], 17, 0.02)


def test_quotes_were_waiting_only_if_the_oldest_had_come():
    tally = Tally("XYZ", {})
    assert not tally.was_waiting_at(9.0)
    tally.hear([entry(5000), entry(8000)], np.zeros(20, np.uint8))
    assert [tally.was_waiting_at(moment) for moment in (4.9, 5.0, 9.0)] == [False, True, True]
