"""The book's options in order of strike, each with what the tracker has made of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from volfeed.market.book import Book
from volfeed.market.chain import by_strike, lag_of, prices_in
from volfeed.market.contracts import ContractSpec
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.tracking.tables import QUOTE_STATE, USABLE, Quotes, wavers

UNSEEN = 255  # in place of a standing reason, so that any is a change
_OPAQUE = np.dtype((np.void, QUOTE_STATE.itemsize))
_JUMPED = 10.0  # spreads: an ordinary requote moves a price by far less


class Arrivals(NamedTuple):
    arrived: Ints  # the places of the quotes that have come, or whose standing has changed
    fresh: Ints  # the same, with those rejected just before, which may be the first of a move
    news: float  # the number that have changed, each counted by the share of its spread moved
    jumped: int  # the number that are new, or far from where they were


class QuoteTable:
    def __init__(self, spec: ContractSpec) -> None:
        self._ticks = np.array(spec.ticks)
        self.quotes = _blank(np.zeros(0, QUOTE_STATE))
        self.rows: Ints = np.zeros(0, np.int64)  # of the book; never changed in place
        self.standing: Codes = np.zeros(0, np.uint8)  # by row; the same
        self.keys: Records = np.zeros(0, complex)  # the book's, at the last layout
        self.places: Ints = np.zeros(0, np.int64)  # by row, or -1
        self.revision = 0  # the book's, at the last `take`

    def lay_out(self, book: Book, expiries: Sequence[int]) -> Ints:
        """Keep what is known of each option that is still there. Return each expiry's bounds."""
        spans = [book.spans.get(expiry, slice(0, 0)) for expiry in expiries]
        ends = np.array([(span.start, span.stop) for span in spans], np.int64).reshape(-1, 2)
        states, bounds, places = _by_strike(book.rows, ends)
        quotes, standing = _blank(states), np.full(len(book.rows), UNSEEN, np.uint8)
        if len(self.rows) and len(states):
            rows = self.rows_in(book)
            old = np.flatnonzero((rows >= 0) & (places[rows] >= 0))
            new, layout = places[rows[old]], (states["row"].copy(), states["track"].copy())
            states.view(_OPAQUE)[new] = self.quotes.states.view(_OPAQUE)[old]
            states["row"], states["track"] = layout
            for name in Quotes._fields[1:]:
                getattr(quotes, name)[new] = getattr(self.quotes, name)[old]
            standing[rows[old]] = self.standing[self.rows[old]]
        self.quotes, self.rows, self.places = quotes, states["row"].copy(), places
        self.standing, self.keys = standing, book.keys
        return bounds

    def take(self, book: Book, standing: Codes, young: int) -> Arrivals:
        """Copy what has changed. Quotes that were rejected since `young` count as fresh."""
        rows, self.revision = book.changed_since(self.revision), book.revision
        arrived, fresh = _touched(self.quotes, self.places, rows, standing, self.standing, young)
        self.standing, terms = standing, (book.shows_sides, self._ticks, book.level)
        if not len(fresh):
            return Arrivals(arrived, fresh, 0.0, 0)
        return Arrivals(arrived, fresh, *_copy(self.quotes, arrived, book.rows, standing, *terms))

    def rows_in(self, book: Book) -> Ints:
        """Find each quote's row in a book that may have been laid out anew; -1 if it has gone."""
        if book.keys is self.keys:
            return self.rows
        keys = self.keys[self.rows]
        rows = np.searchsorted(book.keys, keys)
        return np.where(np.append(book.keys, 0)[rows] == keys, rows, -1)


def _blank(states: Records) -> Quotes:
    flags, rejections = np.zeros((2, len(states)), np.uint8)
    return Quotes(states, flags, rejections, np.zeros(len(states)))


@kernel
def _by_strike(rows: Records, spans: Ints) -> tuple[Records, Ints, Ints]:
    """Lay out the quotes. Return them with each expiry's bounds, and each row's place or -1."""
    (order, bounds), places = by_strike(rows, spans), np.full(len(rows), -1)
    states = np.zeros(len(order), QUOTE_STATE)
    for j in range(len(spans)):
        for i in range(bounds[j], bounds[j + 1]):
            quote, row, places[order[i]] = states[i], rows[order[i]], i
            quote["row"], quote["track"], quote["is_call"] = order[i], j, row["kind"] == 0
            quote["strike"], quote["coin"] = row["strike"], row["coin"]
            quote["log_strike"] = math.log(row["strike"])
    return states, bounds, places


@kernel
def _touched(
    quotes: Quotes, places: Ints, rows: Ints, standing: Codes, before: Codes, young: int
) -> tuple[Ints, Ints]:
    size, count, total, differing = len(quotes.flags), 0, 0, 0
    news = np.zeros(size + 1, np.uint8)  # the last serves the rows that are no options
    for row in rows:
        news[places[row]], count = 1, count + (places[row] >= 0)
    for row in range(len(standing)):
        differing += standing[row] != before[row]
    for row in range(len(standing) if differing else 0):
        news[places[row]] |= standing[row] != before[row]
    size *= count + differing > 0
    arrived, fresh, count = np.empty(size, np.int64), np.empty(size, np.int64), 0
    for i in range(size):
        if news[i]:
            arrived[count], fresh[total], count, total = i, i, count + 1, total + 1
        elif quotes.rejections[i] >= Reason.ARBITRAGE and quotes.states[i]["moved_at"] > young:
            fresh[total], total = i, total + 1
    return arrived[:count], fresh[: total if count else 0]


@kernel
def _copy(
    quotes: Quotes, places: Ints, rows: Records, standing: Codes, firm: Bools, ticks: Floats,
    level: float,
) -> tuple[float, int]:  # fmt: skip
    news, jumped = 0.0, 0
    for i in places:
        quote = quotes.states[i]
        row = rows[quote["row"]]
        bid, ask, quote["firm"] = prices_in(row, firm[row["source"]], ticks)
        change = _change(bid, quote["bid"]) + _change(ask, quote["ask"])
        if change or not quote["seen"]:
            spreads = change / (4 * quote["half"] + 1e-300)
            news += min(spreads, 1.0) * quote["seen"]
            jumped += spreads > _JUMPED or not quote["seen"]
            if quote["seen"] and not wavers(quote, change / 2):
                quote["moved_at"] = row["time"]
            quote["time"], quote["bid"], quote["ask"] = row["time"], bid, ask
            quote["settled"], quote["then"], quote["ticked"] = 0.0, math.nan, math.nan
            quote["repeated"] = 0.0
        quote["american"], quote["lag"] = row["american"], lag_of(row, level)
        quotes.flags[i] = USABLE * (not standing[quote["row"]] and (bid > 0 or ask > 0))
        if row["reason"] == Reason.STALE:  # withdrawn: when it is quoted again, it is as new
            quote["seen"], quote["tolerance"] = False, 0.0
    return news, jumped


@kernel
def _change(price: float, before: float) -> float:
    return abs((price if price > 0 else 0.0) - (before if before > 0 else 0.0))
