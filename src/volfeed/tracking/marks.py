"""The book's options in order of strike, each with what the tracker has made of it."""

import math
from collections.abc import Sequence

import numpy as np

from volfeed.market.book import Book
from volfeed.market.chain import by_strike, lag_of, prices_in
from volfeed.market.contracts import ContractSpec
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.tracking.state import MARK, USABLE

_UNSEEN = 255  # in place of a standing reason, so that any is a change
_OPAQUE = np.dtype((np.void, MARK.itemsize))


class Marks:
    def __init__(self, spec: ContractSpec) -> None:
        self._ticks = np.array(spec.ticks)
        self.table: Records = np.zeros(0, MARK)
        self.flags: Codes = np.zeros(0, np.uint8)
        self.verdicts: Codes = np.zeros(0, np.uint8)
        self.misses: Floats = np.zeros(0)  # of the fitted mids, in half-spreads; else 0
        self.rows: Ints = np.zeros(0, np.int64)  # of the book; never changed in place
        self.standing: Codes = np.zeros(0, np.uint8)  # by row; the same
        self.keys: Records = np.zeros(0, complex)  # the book's, at the last layout
        self._places: Ints = np.zeros(0, np.int64)  # by row, or -1
        self._revision = 0

    def lay_out(self, book: Book, expiries: Sequence[int]) -> Ints:
        """Keep what is known of each option that is still there. Return each expiry's bounds."""
        spans = [book.spans.get(expiry, slice(0, 0)) for expiry in expiries]
        ends = np.array([(span.start, span.stop) for span in spans], np.int64).reshape(-1, 2)
        table, bounds, places = _by_strike(book.rows, ends)
        flags, verdicts = np.zeros((2, len(table)), np.uint8)
        misses, standing = np.zeros(len(table)), np.full(len(book.rows), _UNSEEN, np.uint8)
        if len(self.table) and len(table):
            rows = self.rows_in(book)
            old = np.flatnonzero((rows >= 0) & (places[rows] >= 0))
            new, layout = places[rows[old]], (table["row"].copy(), table["track"].copy())
            table.view(_OPAQUE)[new] = self.table.view(_OPAQUE)[old]
            table["row"], table["track"] = layout
            flags[new], verdicts[new] = self.flags[old], self.verdicts[old]
            misses[new], standing[rows[old]] = self.misses[old], self.standing[self.rows[old]]
        self.table, self.flags, self.verdicts, self.misses = table, flags, verdicts, misses
        self.rows, self._places = table["row"].copy(), places
        self.standing, self.keys = standing, book.keys
        return bounds

    def take(self, book: Book, standing: Codes, young: int) -> tuple[Ints, Ints]:
        """Copy what has changed. Return those places, and the same with the quotes that were
        rejected since `young`: they may be the first of a move."""
        rows = book.changed_since(self._revision)
        changed, touched = _touched(
            self.table, self.verdicts, self._places, rows, standing, self.standing, young
        )
        self.standing, self._revision = standing, book.revision
        self.renew(book, touched)
        return changed, touched

    def renew(self, book: Book, places: Ints) -> None:
        """Take these quotes as if they had just arrived."""
        _copy(
            self.table, self.flags, places, book.rows, self.standing, book.shows_sides,
            self._ticks, book.level,
        )  # fmt: skip

    def rows_in(self, book: Book) -> Ints:
        """Each mark's row in a book that may have been laid out anew since; -1 if it has gone."""
        if book.keys is self.keys:
            return self.rows
        keys = self.keys[self.rows]
        rows = np.searchsorted(book.keys, keys)
        return np.where(np.append(book.keys, 0)[rows] == keys, rows, -1)

    def resume(self, book: Book, unseen: Ints) -> None:
        """Take all of a restored book's quotes as seen already, but for those at these places."""
        self.standing, self._revision = book.rows["reason"].copy(), book.revision
        self.renew(book, np.arange(len(self.table)))
        self.standing[self.rows[unseen]] = _UNSEEN

    def unseen(self, book: Book) -> Ints:
        """The rows that have changed since `take`."""
        return book.changed_since(self._revision)


@kernel
def _by_strike(rows: Records, spans: Ints) -> tuple[Records, Ints, Ints]:
    """Lay out the marks. Return them with each expiry's bounds, and each row's place or -1."""
    (order, bounds), places = by_strike(rows, spans), np.full(len(rows), -1)
    marks = np.zeros(len(order), MARK)
    for j in range(len(spans)):
        for i in range(bounds[j], bounds[j + 1]):
            mark, row, places[order[i]] = marks[i], rows[order[i]], i
            mark["row"], mark["track"], mark["is_call"] = order[i], j, row["kind"] == 0
            mark["strike"], mark["coin"] = row["strike"], row["coin"]
            mark["log_strike"] = math.log(row["strike"])
    return marks, bounds, places


@kernel
def _touched(
    marks: Records, verdicts: Codes, places: Ints, rows: Ints, standing: Codes, before: Codes,
    young: int,
) -> tuple[Ints, Ints]:  # fmt: skip
    news, count = np.zeros(len(marks) + 1, np.uint8), len(rows)  # the last serves other rows
    for row in rows:
        news[places[row]] = 1
    for row in range(len(standing)):
        if standing[row] != before[row]:
            news[places[row]], count = 1, count + 1
    changed, touched = np.empty(count, np.int64), np.empty(len(marks), np.int64)
    count = total = 0
    for i in range(len(marks)):
        if news[i]:
            changed[count], touched[total] = i, i
            count, total = count + 1, total + 1
        elif verdicts[i] >= Reason.ARBITRAGE and marks[i]["time"] > young:
            touched[total] = i
            total += 1
    return changed[:count], touched[: total if count else 0]


@kernel
def _copy(
    marks: Records, flags: Codes, places: Ints, rows: Records, standing: Codes, firm: Bools,
    ticks: Floats, level: float,
) -> None:  # fmt: skip
    for i in places:
        mark = marks[i]
        row = rows[mark["row"]]
        bid, ask, mark["firm"] = prices_in(row, firm[row["source"]], ticks)
        mark["american"] = row["american"]
        if not (_same(bid, mark["bid"]) and _same(ask, mark["ask"])):
            mark["time"], mark["bid"], mark["ask"], mark["settled"] = row["time"], bid, ask, 0.0
        mark["lag"], mark["then"] = lag_of(row, level), math.nan
        flags[i] = USABLE * (not standing[mark["row"]] and (bid > 0 or ask > 0))
        if row["reason"] == Reason.STALE:  # withdrawn: when it is quoted again, it is as new
            mark["met"], mark["tolerance"] = False, 0.0


@kernel
def _same(first: float, second: float) -> bool:
    return first == second or not (first > 0 or second > 0)
