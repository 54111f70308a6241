"""Each contract's newest quote, among schemas that overlap and that come in no common order."""

import numpy as np

from volfeed.adapters.dbn.decoder import Quotes
from volfeed.adapters.live.databento.subscriptions import SEEDED
from volfeed.market.quotes import Kind, blank_records, joined, opaque, select
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Ints

_TIME_BITS = 40  # for microseconds, which makes twelve days
_WILD = 2 * SEEDED  # no replay lies so far behind a time that was true


class NewestQuotes:
    def __init__(self) -> None:
        self._records, self._ids = blank_records(0), np.zeros(0, np.int64)  # by slot

    def take(self, quotes: Quotes) -> Quotes:
        """Return those that no later quote of their contract came before."""
        ids, slots, records = quotes
        if (short := int(slots.max()) + 1 - len(self._ids)) > 0:
            more = max(short, len(self._ids) // 2)
            self._records = joined([self._records, blank_records(more)])
            self._ids = np.append(self._ids, np.zeros(more, np.int64))
        times = records["time"].copy()
        behind = self._records["time"][slots] - times
        order = ((behind <= 0) | (behind > _WILD)).nonzero()[0]
        order = order[slots[order].argsort(kind="stable")]
        since = np.minimum((times[order] - times.min()) // 1000, 2**_TIME_BITS - 1)
        keys = slots[order] << _TIME_BITS | since
        order = order[keys == np.maximum.accumulate(keys)]
        last = order[np.diff(slots[order], append=-1) != 0]
        opaque(self._records)[slots[last]] = opaque(select(records, last))
        self._ids[slots[last]] = ids[last]
        if len(order) == len(slots):
            return quotes
        order.sort()
        return Quotes(ids[order], slots[order], select(records, order))

    def __bool__(self) -> bool:
        return bool(self._records["time"].any())

    def all(self) -> Quotes:
        """In order of time."""
        slots = self._records["time"].nonzero()[0]
        return self._at(slots[self._records["time"][slots].argsort(kind="stable")])

    def doubt(self, kinds: list[Kind]) -> Quotes:
        """Updates were lost: until quoted again, each option counts as a polled one does.

        `kinds` is by slot. Return those that were not in doubt already.
        """
        held = self._records[: len(kinds)]
        options = np.array(kinds[: len(held)], np.uint8) <= Kind.PUT
        slots = (options & (held["time"] > 0) & ~held["tied"]).nonzero()[0]
        self._records["tied"][slots] = True
        return self._at(slots)

    def withdraw(self, slot: int) -> Quotes:
        """Return what withdraws the slot's quote, if it has one."""
        quoted = slot < len(self._ids) and self._records["time"][slot] > 0
        ids, slots, last = self._at(np.array([slot] if quoted else [], np.int64))
        records = blank_records(len(slots))
        records["time"], records["reason"] = last["time"], Reason.STALE
        self._records["time"][slots] = 0
        return Quotes(ids, slots, records)

    def _at(self, slots: Ints) -> Quotes:
        return Quotes(self._ids[slots], slots, select(self._records, slots))
