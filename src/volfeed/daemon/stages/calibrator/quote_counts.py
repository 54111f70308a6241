"""Each quote is counted once, as accepted or as rejected."""

import time

import numpy as np
import structlog

from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes
from volfeed.store import metrics
from volfeed.store.entries import count_of
from volfeed.store.keys import Entry
from volfeed.store.writes import Writes

_log = structlog.get_logger()


class QuoteCounts:
    """They are stored with every commit."""

    def __init__(self, underlying: str, state: dict[str, bytes]) -> None:
        self._underlying = underlying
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

    def lose(self, writes: Writes, serial: int, reason: Reason) -> None:
        """Count the quotes up to this one that never reached the book."""
        if (lost := serial - self.counted) > 0:
            _log.warning(
                "quotes have not reached the book",
                underlying=self._underlying,
                count=lost,
                why=reason.label,
            )
            writes.count(metrics.REJECTED, lost, reason.label)
            self.counted = serial

    def settle(self, writes: Writes, refused: int) -> None:
        writes.count(metrics.ACCEPTED, self.unjudged - refused)
        self.unjudged, self.arrivals = 0, []

    def write(self, writes: Writes) -> None:
        writes.note(counted=self.counted, unjudged=self.unjudged)
