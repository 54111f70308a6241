import pytest

from tests.support.entries import entry
from volfeed.daemon.stages.calibrator.runs import runs_of
from volfeed.store.keys import Entry, EntryId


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
