"""Put-call parity on executable prices: boxes, conversions and reversals.

Each strike's synthetic forward (buy the call, sell the put) can be sold at one price and bought at
another, and so can a traded future or spot. Parity says that one line, A - D K, passes through all
of these ranges. Two ranges that no plausible discount factor D joins are a riskless trade.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from volfeed.monitors.arbitrage.strike_ladder import CALL_ASK, CALL_BID, PUT_ASK, PUT_BID, Ladder
from volfeed.monitors.arbitrage.trades import Order, Trade
from volfeed.numerics.arrays import Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import median

EUROPEAN, COIN, AMERICAN_ON_FUTURE, AMERICAN_ON_SPOT = range(4)

Underlier = tuple[Records, Records]  # the rows of its best bid and its best ask

_VOTERS = 7


class Terms(NamedTuple):
    """What is known of one expiry beside its options."""

    expiry: int
    style: int
    discounts: tuple[float, float]  # the least and the most that are plausible
    # The range of the line's slope. The styles other than European carry the rate in their ranges.
    slopes: tuple[float, float]
    dividends: tuple[float, float]  # the least and the most, as a present value
    underlier: tuple[float, float, bool]  # its best bid and ask or NaN, and whether it is a spot
    option_fee: float
    underlier_fee: float


class Ranges(NamedTuple):
    """One entry a strike, and a last one for the underlier; infinite where nothing trades."""

    strike: Floats
    low: Floats
    high: Floats
    floor: float  # the highest and the lowest that they put A at, for the middle slope
    cap: float


@kernel
def ranges_of(ladder: Ladder, terms: Terms) -> Ranges:
    n, price, style, discounts = len(ladder.strike), ladder.price, terms.style, terms.discounts
    strike, low, high = np.empty(n + 1), np.empty(n + 1), np.empty(n + 1)
    strike[n], low[n], high[n] = _underlier_range(terms)
    fee, slope = 2 * terms.option_fee, (terms.slopes[0] + terms.slopes[1]) / 2
    interest = max(1 / discounts[0] - 1, 1 - 1 / discounts[1], 0.0)
    for i in range(n):
        k = strike[i] = ladder.strike[i]
        sell = price[i, CALL_BID] - price[i, PUT_ASK] - fee
        buy = price[i, CALL_ASK] - price[i, PUT_BID] + fee
        if style == COIN:  # c - p = 1 - K / F
            sell, buy = (sell - 1) / k, (buy - 1) / k
        elif style == AMERICAN_ON_FUTURE:
            # Each option is worth between the European one and that one undiscounted.
            sell, buy = sell - price[i, PUT_ASK] * interest, buy + price[i, CALL_ASK] * interest
        elif style == AMERICAN_ON_SPOT:  # S - dividends - K <= C - P <= S - D K
            sell -= k * max(1 - discounts[0], 0.0)
            buy += terms.dividends[1] + k * max(discounts[1] - 1, 0.0)
        low[i] = sell if sell > -math.inf else -math.inf
        high[i] = buy if buy < math.inf else math.inf
    floor, cap = -math.inf, math.inf
    for i in range(n + 1):
        floor, cap = max(floor, low[i] + slope * strike[i]), min(cap, high[i] + slope * strike[i])
    return Ranges(strike, low, high, floor, cap)


@kernel
def _underlier_range(terms: Terms) -> tuple[float, float, float]:
    (bid, ask, is_spot), fee = terms.underlier, terms.underlier_fee
    if not bid > 0:
        return 0.0, -math.inf, math.inf
    if terms.style == COIN:
        return 0.0, (-1 - fee) / bid, (-1 + fee) / ask
    if terms.style == AMERICAN_ON_SPOT:
        return 0.0, bid - fee, ask + fee
    if is_spot:
        return 0.0, bid - fee - terms.dividends[1], ask + fee - terms.dividends[0]
    strike = (bid + ask) / 2
    return strike, bid - fee - strike, ask + fee - strike


@kernel
def consensus(ranges: Ranges, terms: Terms) -> tuple[float, float]:
    """A, and how far off it may be: the median of the tightest ranges."""
    voters, widths, count = np.empty(_VOTERS + 1, np.int64), np.empty(_VOTERS + 1), 0
    for i in range(len(ranges.low)):
        at, width = count, ranges.high[i] - ranges.low[i]
        if not 0 <= width < math.inf:
            continue
        while at and widths[at - 1] > width:
            voters[at], widths[at], at = voters[at - 1], widths[at - 1], at - 1
        voters[at], widths[at], count = i, width, min(count + 1, _VOTERS)
    if not count:
        return (ranges.floor + ranges.cap) / 2, abs(ranges.cap - ranges.floor) / 2
    middles, slope = np.empty(count), (terms.slopes[0] + terms.slopes[1]) / 2
    for n in range(count):
        middles[n] = ranges.low[voters[n]] + widths[n] / 2 + slope * ranges.strike[voters[n]]
    doubt = (widths[(count - 1) // 2] + widths[count // 2]) / 4
    for n in range(count if count == 2 else 0):
        if voters[n] == len(ranges.low) - 1:  # one pair cannot outvote the underlier
            return middles[n], doubt
    lower = median(middles, count)  # which leaves the greater ones after it
    return (lower + min(middles[count // 2 :])) / 2, doubt


@kernel
def forward_of(level: float, terms: Terms) -> float:
    return -1 / level if terms.style == COIN else 2 * level / (terms.slopes[0] + terms.slopes[1])


def violations(
    ladder: Ladder, rows: Records, underlier: Underlier | None, ranges: Ranges, terms: Terms,
    known: Collection[float], before: Floats, least: float,
) -> dict[float, Trade]:  # fmt: skip
    """One trade for each bad strike, against its best sound partner; under 0 for the underlier.

    Of two ranges in conflict, the less trusted is the bad one. The `known` bad strikes are trusted
    least, so they keep the blame unless the others show a different culprit.
    """
    strike, last, trades = ranges.strike, len(ladder.strike), {}
    level, distrust, unit = _distrust(ranges, terms, np.array([*known], float), before.copy())
    order = np.lexsort(distrust)

    def synthetic(at: int, amount: float) -> tuple[Order, ...]:
        if at == last:
            assert underlier is not None
            return (Order(underlier[amount > 0], amount),)
        call, put = (CALL_ASK, PUT_BID) if amount > 0 else (CALL_BID, PUT_ASK)
        return Order(rows[ladder.row[at, call]], amount), Order(rows[ladder.row[at, put]], -amount)

    conflicts = _conflicts(ranges, unit, order, terms.slopes, level, least)
    for bad, partner, side, edge in conflicts.tolist():
        bad, partner = int(bad), int(partner)
        orders = synthetic(bad, side) + synthetic(partner, -side * float(unit[bad] / unit[partner]))
        sells_options = (side < 0) == (partner == last)
        rule = (
            "box" if last not in (bad, partner) else "conversion" if sells_options else "reversal"
        )
        at = float(strike[partner if bad == last else bad])
        trades[0.0 if bad == last else at] = Trade(
            rule, terms.expiry, at, edge, orders, forward_of(level, terms)
        )
    return trades


@kernel
def _distrust(
    ranges: Ranges, terms: Terms, known: Floats, before: Floats
) -> tuple[float, Floats, Floats]:
    """It rises with distance from the consensus, and with a sudden move since `before`, which holds
    the strikes, lows and highs of the last look. With it, the consensus and each range's unit."""
    strike, low, high, last = ranges.strike, ranges.low, ranges.high, len(ranges.strike) - 1
    (level, doubt), slope = consensus(ranges, terms), (terms.slopes[0] + terms.slopes[1]) / 2
    distrust, unit, same, against = np.zeros((2, last + 1)), np.ones(last + 1), True, 0
    for i in range(last):
        same = same and before.shape[1] == last and before[0, i] == strike[i]
    for i in range(last + 1):
        floor, cap = low[i] + slope * strike[i], high[i] + slope * strike[i]
        distrust[0, i] = max(floor - level, level - cap)
        for bad in known:
            distrust[1, i] = max(distrust[1, i], bad == strike[i] * (i < last))
        if terms.style == COIN:
            unit[i] = strike[i] if i < last else -1 / level
        if i < last:
            against += floor > high[-1] + slope * strike[-1] or cap < low[-1] + slope * strike[-1]
        if same and i < last:  # an absent side is infinite, and two of them give NaN
            up, down = low[i] - before[1, i], before[2, i] - high[i]
            distrust[0, i] += (
                min(max(up if up > 0 else 0.0, down if down > 0 else 0.0), 2 * doubt) / 2
            )
    if against < 2:  # one strike alone does not put the underlier in the wrong
        distrust[0, last] = -math.inf
    return level, distrust, unit


@kernel
def _conflicts(
    ranges: Ranges, unit: Floats, order: Ints, slopes: tuple[float, float], level: float,
    least: float,
) -> Floats:  # fmt: skip
    """Rows of: a bad range, its best partner, 1 to buy it or -1 to sell it, and the edge."""
    strike, low, high, n = ranges.strike, ranges.low, ranges.high, len(ranges.strike)
    sound, sound_count, agreeing = np.empty(n, np.int64), 0, 0
    found, count = np.empty((n, 4)), 0
    for i in order:
        # Ranges that one line passes through cannot be in conflict.
        bad, agrees = False, low[i] <= level - (slopes[0] + slopes[1]) / 2 * strike[i] <= high[i]
        for j in sound[agreeing * agrees : sound_count]:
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
            agreeing += agrees and agreeing == sound_count
            sound[sound_count], sound_count = i, sound_count + 1
    return found[:count]
