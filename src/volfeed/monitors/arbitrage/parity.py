"""Put-call parity on executable prices: boxes, conversions and reversals.

Each strike's synthetic forward (buy the call, sell the put) can be sold at one price and bought at
another, and so can a traded future or spot. Parity says that one line, A - D K, passes through all
of these ranges. Two ranges that no plausible discount factor D joins are a riskless trade.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from volfeed.market.arrays import Floats, Ints, Records
from volfeed.market.quotes import Kind
from volfeed.models.jit import kernel
from volfeed.monitors.arbitrage.strike_ladder import CALL_ASK, CALL_BID, PUT_ASK, PUT_BID, Ladder
from volfeed.monitors.arbitrage.trades import Order, Trade

EUROPEAN, COIN, AMERICAN_ON_FUTURE, AMERICAN_ON_SPOT = range(4)

_VOTERS = 7


class Terms(NamedTuple):
    """What is known of one expiry beside its options."""

    expiry: int
    style: int
    discounts: tuple[float, float]  # the least and the most that are plausible
    dividends: tuple[float, float]  # the same, as a present value
    underlier: tuple[Records, Records] | None  # the rows of its best bid and its best ask
    option_fee: float
    underlier_fee: float

    @property
    def slopes(self) -> tuple[float, float]:
        """The range of the line's slope. The other styles carry the rate in their ranges."""
        if self.style == EUROPEAN:
            return self.discounts
        return (0.0, 0.0) if self.style == COIN else (1.0, 1.0)


class Ranges(NamedTuple):
    """One entry a strike, and a last one for the underlier; infinite where nothing trades."""

    strike: Floats
    low: Floats
    high: Floats
    floor: float  # the highest and the lowest that they put A at, for the middle slope
    cap: float


def ranges_of(ladder: Ladder, terms: Terms) -> Ranges:
    strike, low, high = 0.0, -math.inf, math.inf
    if terms.underlier:
        selling, buying = terms.underlier
        bid, ask, fee = float(selling["bid"]), float(buying["ask"]), terms.underlier_fee
        if terms.style == COIN:
            low, high = (-1 - fee) / bid, (-1 + fee) / ask
        elif terms.style == AMERICAN_ON_SPOT:
            low, high = bid - fee, ask + fee
        elif selling["kind"] == Kind.SPOT:
            low, high = bid - fee - terms.dividends[1], ask + fee - terms.dividends[0]
        else:
            strike = (bid + ask) / 2
            low, high = bid - fee - strike, ask + fee - strike
    return Ranges(
        *_ranges(
            ladder.strike, ladder.price, terms.style, terms.discounts, terms.dividends[1],
            2 * terms.option_fee, (strike, low, high), sum(terms.slopes) / 2,
        )
    )  # fmt: skip


@kernel
def _ranges(
    strikes: Floats, price: Floats, style: int, discounts: tuple[float, float], dividends: float,
    fee: float, underlier: tuple[float, float, float], slope: float,
) -> tuple[Floats, Floats, Floats, float, float]:  # fmt: skip
    n = len(strikes)
    strike, low, high = np.empty(n + 1), np.empty(n + 1), np.empty(n + 1)
    strike[n], low[n], high[n] = underlier
    interest = max(1 / discounts[0] - 1, 1 - 1 / discounts[1], 0.0)
    for i in range(n):
        k = strike[i] = strikes[i]
        sell = price[i, CALL_BID] - price[i, PUT_ASK] - fee
        buy = price[i, CALL_ASK] - price[i, PUT_BID] + fee
        if style == COIN:  # c - p = 1 - K / F
            sell, buy = (sell - 1) / k, (buy - 1) / k
        elif style == AMERICAN_ON_FUTURE:
            # Each option is worth between the European one and that one undiscounted.
            sell, buy = sell - price[i, PUT_ASK] * interest, buy + price[i, CALL_ASK] * interest
        elif style == AMERICAN_ON_SPOT:  # S - dividends - K <= C - P <= S - D K
            sell -= k * max(1 - discounts[0], 0.0)
            buy += dividends + k * max(discounts[1] - 1, 0.0)
        low[i], high[i] = (
            sell if sell > -math.inf else -math.inf,
            buy if buy < math.inf else math.inf,
        )
    floor, cap = -math.inf, math.inf
    for i in range(n + 1):
        floor, cap = max(floor, low[i] + slope * strike[i]), min(cap, high[i] + slope * strike[i])
    return strike, low, high, floor, cap


def consensus(ranges: Ranges, terms: Terms) -> tuple[float, float]:
    """A, and how far off it may be: the median of the tightest ranges."""
    width = ranges.high - ranges.low
    voters = np.argsort(np.where(width >= 0, width, math.inf), kind="stable")[:_VOTERS]
    voters = voters[np.isfinite(width[voters])]
    if not len(voters):
        return (ranges.floor + ranges.cap) / 2, abs(ranges.cap - ranges.floor) / 2
    middles = ranges.low[voters] + width[voters] / 2 + sum(terms.slopes) / 2 * ranges.strike[voters]
    if len(voters) == 2 and len(width) - 1 in voters:
        middles = middles[voters == len(width) - 1]  # one pair cannot outvote the underlier
    return float(np.median(middles)), float(np.median(abs(width[voters]))) / 2


def forward_of(level: float, terms: Terms) -> float:
    return -1 / level if terms.style == COIN else level / (sum(terms.slopes) / 2)


def blame_order(
    ranges: Ranges, terms: Terms, known: Collection[float], before: Ranges | None
) -> Ints:
    """From the most trusted range to the least. Of two in conflict, the later is the bad one.

    Trust falls with distance from the consensus, and with a sudden move since `before`. The `known`
    bad strikes come last, so they keep the blame unless the others show a different culprit.
    """
    strike, low, high = ranges[:3]
    level, doubt = consensus(ranges, terms)
    floors, caps = (side + sum(terms.slopes) / 2 * strike for side in (low, high))
    beyond = np.maximum(floors - level, level - caps)
    if before is not None and np.array_equal(before.strike[:-1], strike[:-1]):
        with np.errstate(invalid="ignore"):  # an absent side is infinite
            moved = np.fmax(low - before.low, before.high - high)[:-1]
        beyond[:-1] += np.clip(np.nan_to_num(moved), 0, 2 * doubt) / 2
    if np.count_nonzero((floors[:-1] > caps[-1]) | (caps[:-1] < floors[-1])) < 2:
        beyond[-1] = -math.inf  # one strike alone does not put the underlier in the wrong
    return np.lexsort((beyond, np.isin(np.append(strike[:-1], 0.0), list(known))))


def violations(
    ladder: Ladder, rows: Records, ranges: Ranges, terms: Terms, order: Ints, least: float
) -> dict[float, Trade]:
    """One trade for each bad strike, against its best sound partner; under 0 for the underlier."""
    strike, low, high = ranges[:3]
    level, last = consensus(ranges, terms)[0], len(ladder.strike)
    names = np.append(ladder.strike, 0.0)
    unit = np.append(ladder.strike, -1 / level) if terms.style == COIN else np.ones(last + 1)
    trades = {}
    for bad, partner, side, edge in _conflicts(strike, low, high, unit, order, terms.slopes, least):
        bad, partner = int(bad), int(partner)
        orders = _orders(ladder, rows, terms, bad, side)
        ratio = unit[bad] / unit[partner]
        orders += _orders(ladder, rows, terms, partner, -side * ratio)
        sells_options = (side < 0) == (partner == last)
        rule = (
            "box" if last not in (bad, partner) else "conversion" if sells_options else "reversal"
        )
        at = float(strike[partner if bad == last else bad])
        trades[float(names[bad])] = Trade(
            rule, terms.expiry, at, float(edge), orders, forward_of(level, terms)
        )
    return trades


@kernel
def _conflicts(
    strike: Floats, low: Floats, high: Floats, unit: Floats, order: Ints,
    slopes: tuple[float, float], least: float,
) -> Floats:  # fmt: skip
    """Rows of: a bad range, its best partner, 1 to buy it or -1 to sell it, and the edge."""
    n = len(strike)
    sound, sound_count = np.empty(n, np.int64), 0
    found, count = np.empty((n, 4)), 0
    for i in order:
        bad = False
        for j in sound[:sound_count]:
            apart = strike[i] - strike[j]
            selling = low[i] - high[j] + min(slopes[0] * apart, slopes[1] * apart)
            buying = low[j] - high[i] - max(slopes[0] * apart, slopes[1] * apart)
            edge = max(selling, buying) * unit[i]
            if edge > (found[count, 3] if bad else least):
                bad, row = True, found[count]
                row[0], row[1], row[2], row[3] = i, j, 1 if buying > selling else -1, edge
        if bad:
            count += 1
        else:
            sound[sound_count], sound_count = i, sound_count + 1
    return found[:count]


def _orders(
    ladder: Ladder, rows: Records, terms: Terms, at: int, amount: float
) -> tuple[Order, ...]:
    amount = float(amount)
    if at == len(ladder.strike):
        assert terms.underlier is not None
        return (Order(terms.underlier[amount > 0], amount),)
    call, put = (CALL_ASK, PUT_BID) if amount > 0 else (CALL_BID, PUT_ASK)
    return (
        Order(rows[ladder.row[at, call]].copy(), amount),
        Order(rows[ladder.row[at, put]].copy(), -amount),
    )
