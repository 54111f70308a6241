"""What the calibrator reads: entries joined into runs, and the tally of their quotes."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import structlog

from volfeed.errors import InputError
from volfeed.market.arrays import Codes
from volfeed.market.instants import SECOND
from volfeed.market.quotes import joined
from volfeed.market.rejection_reasons import Reason
from volfeed.store import metrics
from volfeed.store.entries import Update, count_of, unpack
from volfeed.store.keys import Entry
from volfeed.store.writes import Writes

_MOST_JOINED = 5000  # quotes
_SLACK = 0.02  # seconds: the gaps between the batches of a busy feed

_log = structlog.get_logger()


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


class Tally:
    """It is stored with every commit, so that each quote is counted once."""

    def __init__(self, underlying: str, state: dict[str, bytes]) -> None:
        self._underlying = underlying
        self.counted = int(state.get("counted", 0))  # the serial of the last quote seen
        self.unjudged = int(state.get("unjudged", 0))  # in the book, and yet to meet a fit
        self.heard_at = float(state.get("heard_at", 0))  # when the last sound quote arrived
        self.arrivals: list[tuple[float, int]] = []  # of the unjudged ones
        self.waiting_since = time.monotonic()

    def hear(self, entries: list[Entry], reasons: Codes) -> bool:
        """Note the entries' sound quotes, and return whether there were any."""
        before, start = self.unjudged, 0
        for entry in entries:
            stop = start + count_of(entry.fields)
            if sound := int(np.count_nonzero(reasons[start:stop] == Reason.NONE)):
                self.heard_at = entry.id.milliseconds / 1000
                self.arrivals.append((self.heard_at, sound))
                self.unjudged += sound
            start = stop
        if self.unjudged and not before:
            self.waiting_since = time.monotonic()
        return self.unjudged > before

    def was_waiting_at(self, moment: float) -> bool:
        """Whether an unjudged quote had arrived by about then, on Redis's clock."""
        return bool(self.arrivals) and self.arrivals[0][0] < moment + _SLACK

    def lose(self, writes: Writes, serial: int, reason: Reason) -> bool:
        """Count the quotes up to this one that never reached the book. Return whether any."""
        if (lost := serial - self.counted) > 0:
            _log.warning(
                "quotes are lost", underlying=self._underlying, count=lost, why=reason.label
            )
            writes.count(metrics.REJECTED, lost, reason.label)
            self.counted = serial
        return lost > 0

    def settle(self, writes: Writes, refused: int) -> None:
        writes.count(metrics.ACCEPTED, self.unjudged - refused)
        self.unjudged, self.arrivals = 0, []

    def write(self, writes: Writes) -> None:
        writes.note(counted=self.counted, unjudged=self.unjudged, heard_at=self.heard_at)
