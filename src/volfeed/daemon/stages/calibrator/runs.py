"""Entries of `clean`, joined into runs that go into the book at once."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from volfeed.errors import InputError
from volfeed.market.instants import SECOND
from volfeed.market.quotes import joined
from volfeed.store.entries import Update, unpack
from volfeed.store.keys import Entry

_MOST_JOINED = 5000  # quotes


class Run(NamedTuple):
    entries: list[Entry]
    update: Update | None  # None for a lone entry that cannot be read


def each_of(underlying: str, entries: Iterable[Entry]) -> Iterator[Run]:
    for entry in entries:
        try:
            yield Run([entry], unpack(underlying, entry.fields))
        except InputError:
            yield Run([entry], None)


def runs_of(underlying: str, entries: Iterable[Entry]) -> Iterator[Run]:
    """Join small live entries: most of the book's cost is by the batch, not by the quote.

    A run has no lost quote within it, and spans at most a second of event time, so no long silence.
    """
    run: list[Entry] = []
    updates: list[Update] = []
    size = first = last = 0
    for lone in each_of(underlying, entries):
        (entry,), update = lone
        if update is None or not _is_plain(update):
            yield from _as_one(run, updates)
            yield lone
            run, updates = [], []
            continue
        times = update.batch.records["time"]
        low, high = int(times.min()), int(times.max())
        size, first, last = size + len(times), min(first, low), max(last, high)
        if not (
            run
            and size <= _MOST_JOINED
            and last - first <= SECOND
            and entry.id.serial - len(times) == run[-1].id.serial
            and update.batch.sources == updates[0].batch.sources
            and update.batch.origin == updates[0].batch.origin
        ):
            yield from _as_one(run, updates)
            run, updates, size, first, last = [], [], len(times), low, high
        run.append(entry)
        updates.append(update)
    yield from _as_one(run, updates)


def _is_plain(update: Update) -> bool:
    special = update.more or update.recorded or update.marker or update.batch.structures
    return len(update.batch) > 0 and not special


def _as_one(run: list[Entry], updates: list[Update]) -> Iterator[Run]:
    if run:
        records = joined([update.batch.records for update in updates])
        yield Run(run, Update(replace(updates[0].batch, records=records)))
