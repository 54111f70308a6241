"""Each quote is counted once, as accepted or as rejected."""

import time
from collections import Counter

import numpy as np

from volfeed.daemon.stages.calibrator.context import Context
from volfeed.market.quotes import Batch
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes
from volfeed.store import metrics
from volfeed.store.entries import Update, count_of, pack
from volfeed.store.keys import Entry
from volfeed.store.writes import MAX_REJECTED_ENTRIES

_REJECTED_SHOWN = 500  # of one batch; all of them are counted


class QuoteCounts:
    """They are stored with every commit."""

    def __init__(self, context: Context) -> None:
        self._context, state = context, context.stored
        self.counted = int(state.get("counted", 0))  # the serial of the last quote seen
        self.unjudged = int(state.get("unjudged", 0))  # in the book, and yet to meet a fit
        self.arrivals: list[tuple[float, int]] = []  # of the unjudged ones
        self.waiting_since = time.monotonic()

    def hear(self, entries: list[Entry], reasons: Codes) -> bool:
        """Note the entries' sound quotes, and return whether there were any."""
        before, start = self.unjudged, 0
        for entry in entries:
            stop = start + count_of(entry.fields)
            if sound := int(np.count_nonzero(reasons[start:stop] == Reason.NONE)):
                self.arrivals.append((entry.id.milliseconds / 1000, sound))
                self.unjudged += sound
            start = stop
        if self.unjudged and not before:
            self.waiting_since = time.monotonic()
        return self.unjudged > before

    def reject(self, refused: Batch) -> None:
        """Count these quotes by reason, and add the first of them to `rejected`."""
        if not len(refused):
            return
        writes = self._context.writes
        for reason, count in Counter(refused.reasons.tolist()).items():
            writes.count(metrics.REJECTED, count, Reason(reason).label)
        with writes.logged(False):
            shown = pack(Update(refused.part(0, _REJECTED_SHOWN)))
            writes.append("rejected", shown, MAX_REJECTED_ENTRIES)

    def lose(self, serial: int, reason: Reason) -> None:
        """Count the quotes up to this one that never reached the book."""
        if (lost := serial - self.counted) > 0:
            context = self._context
            context.log.warning("quotes have not reached the book", count=lost, why=reason.label)
            context.writes.count(metrics.REJECTED, lost, reason.label)
            self.counted = serial

    def settle(self, refused: int) -> None:
        self._context.writes.count(metrics.ACCEPTED, self.unjudged - refused)
        self.unjudged, self.arrivals = 0, []

    def write(self) -> None:
        self._context.writes.note(counted=self.counted, unjudged=self.unjudged)
