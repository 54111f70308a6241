"""Each expiry's live option quotes, drawn from the book and brought to the present level."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.market.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, to_datetime
from volfeed.market.quotes import Kind, joined, select
from volfeed.market.rejection_reasons import Reason

_CLOSE_UNCERTAINTY = 0.005  # of the price, beside a tick: the half-spread given to a bare close
_SKEW = 0.3  # of a move in the level: what it may add to a price through the volatility


class Chain(NamedTuple):
    """By rising strike. An absent side is NaN."""

    time: Ints
    offset: Ints  # of the quote's row within its expiry's span of the book
    strike: Floats
    is_call: Bools
    bid: Floats
    ask: Floats
    firm: Bools  # a real bid and ask, and not a band round a close
    coin: Bools
    american: Bools

    def repeats(self, other: "Chain") -> bool:
        """Whether the two differ in their times alone."""
        pairs = zip((self.bid, *self[1:]), (other.bid, *other[1:]), strict=True)
        return all(mine.tobytes() == theirs.tobytes() for mine, theirs in pairs)


def standing_reasons(book: Book, spec: ContractSpec, rules: FilterSettings) -> Codes:
    """Each row's reason at the book's present time, by which it may be stale or expired."""
    rows = book.rows
    reasons: Codes = rows["reason"].copy()
    stale = rows["tied"].copy()
    if stale.any():
        stale &= rows["time"] < book.now - int(rules.polled_max_age_seconds * SECOND)
    if rules.same_day:
        today = to_datetime(book.now).astimezone(spec.zone).date()
        stale |= rows["time"] < spec.instant(datetime.combine(today, datetime.min.time()))
    if len(book.sources) > 1:
        silent = book.heard_at < book.now - int(rules.source_silence_seconds * SECOND)
        stale |= silent[rows["source"]] & ~rows["tied"] & _overtaken(rows)
    reasons[stale & (reasons == Reason.NONE)] = Reason.STALE
    for expiry, span in book.spans.items():
        if 0 < expiry <= book.now:
            reasons[span] = Reason.EXPIRED
    return reasons


def chains_of(
    book: Book, standing: Codes, expiries: Sequence[int], spec: ContractSpec
) -> dict[int, Chain]:
    """The quotes of each expiry that have a price, and no `standing` reason against them."""
    if not expiries:
        return {}
    spans = [book.spans[expiry] for expiry in expiries]
    rows = joined([book.rows[span] for span in spans])
    lengths = [span.stop - span.start for span in spans]
    starts = np.cumsum([0, *lengths])
    group = np.repeat(np.arange(len(spans)), lengths)
    reasons = np.concatenate([standing[span] for span in spans])

    strike, bid, ask = rows["strike"].copy(), rows["bid"].copy(), rows["ask"].copy()
    firm = book.shows_sides[rows["source"]]
    if not firm.all():
        last = rows["last"]
        half = _CLOSE_UNCERTAINTY * last + np.minimum(spec.tick(last), last / 2)
        bid, ask = np.where(firm, bid, last - half), np.where(firm, ask, last + half)
    if rows["tied"].any():
        # At the same moneyness, strike and premium both scale with the level.
        move = np.nan_to_num(np.where(rows["tied"], book.level / rows["reference"], 1.0), nan=1.0)
        cash_move = np.where(rows["coin"], 1.0, move)
        strike, bid, ask = strike * move, bid * cash_move, ask * cash_move
        doubt = _doubt_after(move, rows, (bid + ask) / 2, book.level, group)
        bid, ask = bid - doubt, ask + doubt

    usable = (reasons == Reason.NONE) & (rows["kind"] <= Kind.PUT) & ((bid > 0) | (ask > 0))
    order = np.flatnonzero(usable)
    rank = group[order] + np.log(strike[order]) / 2000  # no logarithm of a float reaches 1000
    order = order[np.argsort(rank, kind="stable")]
    group, taken = group[order], select(rows, order)
    columns = (
        taken["time"].copy(),
        order - starts[group],
        strike[order],
        taken["kind"] == Kind.CALL,
        bid[order],
        ask[order],
        firm[order],
        taken["coin"].copy(),
        taken["american"].copy(),
    )
    ends = np.searchsorted(group, np.arange(len(spans) + 1)).tolist()
    return {
        expiry: Chain._make([column[ends[i] : ends[i + 1]] for column in columns])
        for i, expiry in enumerate(expiries)
    }


def _doubt_after(move: Floats, rows: Records, mid: Floats, level: float, group: Ints) -> Floats:
    """The smile may have moved with the level, or stayed with the strikes.

    The gap between the two is the move times vega times the skew. That is much the same share of
    the move at every maturity, and falls away from the money as the root of the price.
    """
    outside = (rows["kind"] == Kind.CALL) == (rows["strike"] >= level)
    dearest = np.full(group[-1] + 1, 1e-300)
    np.fmax.at(dearest, group, np.where(outside, mid, np.nan))
    share = np.sqrt(np.minimum(abs(mid), dearest[group]) / dearest[group])
    doubt = _SKEW * abs(move - 1) * np.where(rows["coin"], 1.0, level) * share
    capped: Floats = np.nan_to_num(np.minimum(doubt, rows["bid"] / 2))
    return capped


def _overtaken(rows: Records) -> Bools:
    """Whether another source has quoted the same contract since."""
    if not len(rows):
        return np.zeros(0, bool)
    first = np.ones(len(rows), bool)
    first[1:] = np.any(
        [rows[name][1:] != rows[name][:-1] for name in ("expiry", "kind", "strike")], 0
    )
    newest = np.maximum.reduceat(rows["time"], np.flatnonzero(first))
    overtaken: Bools = rows["time"] < newest[np.cumsum(first) - 1]
    return overtaken
