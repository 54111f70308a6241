"""One compiled pass over the book, to find the few expiries that may hold a riskless trade."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.market.instants import YEAR
from volfeed.monitors.arbitrage.parity import (
    AMERICAN_ON_FUTURE,
    AMERICAN_ON_SPOT,
    COIN,
    EUROPEAN,
    Ranges,
    Terms,
    consensus,
    forward_of,
    ranges_of,
)
from volfeed.monitors.arbitrage.spreads import Side, best_calendar, covers_of
from volfeed.monitors.arbitrage.strike_ladder import Ladder, ladder_of
from volfeed.numerics.arrays import Bools, Floats, Record, Records
from volfeed.numerics.jit import kernel

# One for each live expiry.
WATCH = np.dtype(
    [
        ("expiry", "i8"),
        ("start", "i8"),  # its rows of the book
        ("stop", "i8"),
        ("strikes", "i8"),  # in its ladder, at the last look
        ("rate", "f8"),
        ("rate_doubt", "f8"),
        ("paid", "f8"),  # scheduled dividends up to it; NaN if there is no schedule
        ("implied", "f8"),  # the dividends up to it that the fit has found
        ("borrow", "f8"),  # the most that being short the stock may cost a year
        ("bid", "f8"),  # of its underlier, or NaN
        ("ask", "f8"),
        ("on_spot", "?"),
        ("changed", "?"),  # and so it is looked at in this sweep
        ("waiting", "?"),  # for a later one
    ],
    align=True,
)
SUSPECT, SUSPECT_WITH_NEXT = 1, 2  # bits

_MOST_AT_ONCE, _MOST_A_YEAR = 0.02, 0.08  # of the spot: dividends, where no schedule is given
_UNKNOWN_CARRY = 0.05  # a year: the doubt in taking the level for the forward


class Rules(NamedTuple):
    """What a scan goes by, at one moment."""

    now: int
    level: float
    level_at: int  # when it is the forward: now for a spot, and at its expiry for a future
    oldest: int  # time of an executable quote
    min_size: float
    least: float  # edge
    option_fee: float
    premium_share: float  # what each option costs besides, as a share of its price
    fee_share: float  # a further one, as a share of the level
    underlier_fee: float
    dividend_uncertainty: float
    on_future: bool
    calendars: bool  # whether one expiry bounds another


@kernel
def sweep(
    rows: Records, watches: Records, ranges: Floats, live: Bools, rules: Rules, whole: bool
) -> Records:
    """Flag the changed expiries that are not plainly sound, alone or against a neighbour.

    A sound one leaves its strikes and ranges in `ranges`, from the column of its first row.
    Unless the sweep is to be `whole`, it ends at the first that is suspect alone.
    """
    flags, near = np.zeros(len(watches), np.uint8), -1
    before = side_of(rows[:0], watches[0], live, rules)[0]
    for j in range(len(watches)):
        watch = watches[j]
        wanted = watch["changed"] or (near >= 0 and watches[near]["changed"])
        for later in range(j + 1, len(watches)):
            wanted |= watches[later]["changed"]
            if wanted or watches[later]["strikes"]:
                break
        if not wanted:
            near = -1 if watch["strikes"] else near
            continue
        side, own = side_of(rows[watch["start"] : watch["stop"]], watch, live, rules)
        ladder = side.ladder
        if watch["changed"]:
            flags[j] = own.floor > own.cap or len(covers_of(ladder, side.terms, rules.least)) > 0
            if not flags[j]:
                keep_ranges(watches, j, ranges, own)
            elif not whole:
                break
        if not (len(ladder.strike) and rules.calendars):
            continue
        if near >= 0 and (watch["changed"] or watches[near]["changed"]):
            flags[near] |= SUSPECT_WITH_NEXT * (best_calendar(before, side)[0][5] > rules.least)
        near, before = j, side
    return flags


@kernel
def keep_ranges(watches: Records, j: int, ranges: Floats, own: Ranges) -> None:
    start, count = watches[j]["start"], len(own.strike) - 1
    watches[j]["strikes"] = count
    for i in range(count):
        ranges[0, start + i], ranges[1, start + i] = own.strike[i], own.low[i]
        ranges[2, start + i] = own.high[i]


@kernel
def _terms(watch: Record, ladder: Ladder, rules: Rules) -> Terms:
    years = (watch["expiry"] - rules.now) / YEAR
    low, high = watch["rate"] - watch["rate_doubt"], watch["rate"] + watch["rate_doubt"]
    discounts = slopes = math.exp(-high * years), math.exp(-low * years)
    style = EUROPEAN
    if ladder.coin:
        style, slopes = COIN, (0.0, 0.0)
    elif ladder.american:
        style, slopes = AMERICAN_ON_FUTURE if rules.on_future else AMERICAN_ON_SPOT, (1.0, 1.0)
    paid, doubt = watch["paid"], rules.dividend_uncertainty
    dividends = paid * (1 - doubt) * discounts[0], paid * (1 + doubt)
    spot = rules.level if rules.level > 0 or not len(ladder.strike) else ladder.strike[-1]
    if not paid >= 0:
        dividends = (
            0.0,
            max(spot * (_MOST_AT_ONCE + _MOST_A_YEAR * years), watch["implied"] * (1 + doubt)),
        )
    if watch["borrow"]:
        dividends = dividends[0], dividends[1] - spot * math.expm1(-watch["borrow"] * years)
    bid = math.nan if ladder.coin and watch["on_spot"] else watch["bid"]
    underlier = bid, watch["ask"], watch["on_spot"]
    fee = rules.option_fee + (rules.fee_share * (1 if ladder.coin else spot) if spot > 0 else 0.0)
    return Terms(
        watch["expiry"], style, discounts, slopes, dividends, underlier, fee, rules.underlier_fee
    )


@kernel
def _forward_and_doubt(ranges: Ranges, terms: Terms, rules: Rules) -> tuple[float, float]:
    """From where the ranges put the parity line; or else the level."""
    centre, doubt = (ranges.floor + ranges.cap) / 2, (ranges.cap - ranges.floor) / 2
    if doubt < 0:
        centre, doubt = consensus(ranges, terms)
    if abs(centre) < math.inf and (centre < 0 if terms.style == COIN else centre > 0):
        return forward_of(centre, terms), doubt / abs(centre)
    return rules.level, _UNKNOWN_CARRY * abs(terms.expiry - rules.level_at) / YEAR


@kernel
def side_of(rows: Records, watch: Record, live: Bools, rules: Rules) -> tuple[Side, Ranges]:
    """Read one expiry's rows into its executable prices, and the ranges of its synthetics."""
    ladder = ladder_of(rows, live, rules.oldest, rules.min_size, rules.premium_share)
    terms = _terms(watch, ladder, rules)
    own = ranges_of(ladder, terms)
    forward, doubt = _forward_and_doubt(own, terms, rules)
    return Side(ladder, terms, forward, doubt), own
