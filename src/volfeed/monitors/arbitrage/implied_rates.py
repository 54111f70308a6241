"""The interest rates and the borrow cost that the option pairs allow. No single pair moves them."""

import math

import numpy as np

from volfeed.market.chain import is_stub
from volfeed.market.instants import YEAR
from volfeed.monitors.arbitrage.parity_line import robust_line
from volfeed.monitors.arbitrage.strike_ladder import (
    CALL_ASK,
    CALL_BID,
    PUT_ASK,
    PUT_BID,
    Ladder,
    ladder_of,
)
from volfeed.monitors.arbitrage.sweep import Rules
from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import median, middle_of_five

_PRIOR, _PRIOR_SCATTER = 0.03, 0.025  # what is believed of a rate before the quotes are seen
_SURE = 2.0  # standard deviations
_LEAST_PAIRS = 5
_WALK = 0.01  # of the rate between expiries, over the square root of the years between them

_MOST_BORROW, _BORROW_ROOM = 2.0, 1.25

UNKNOWN = _PRIOR, _SURE * _PRIOR_SCATTER


@kernel
def implied_rates(
    rows: Records, watches: Records, live: Bools, rules: Rules
) -> tuple[Floats, Floats]:
    """Each expiry's rate and its doubt. A short or thin expiry leans on the others."""
    count = len(watches)
    years, own, noises = np.empty(count), np.empty(count), np.empty(count)
    for j in range(count):
        span = rows[watches[j]["start"] : watches[j]["stop"]]
        years[j] = (watches[j]["expiry"] - rules.now) / YEAR
        own[j], noises[j] = _own_rate(
            ladder_of(span, live, rules.oldest, rules.min_size, 0.0), years[j]
        )
    rates, doubts = np.empty(count), np.empty(count)
    for j in range(count):
        total = best = 1 / _PRIOR_SCATTER**2
        rate = _PRIOR * total
        for other in range(count):
            weight = (other != j) / (noises[other] ** 2 + _WALK**2 * abs(years[other] - years[j]))
            rate, total, best = rate + weight * own[other], total + weight, max(best, weight)
        rate, variance = rate / total, 1 / best  # the others err together, so the best one counts
        if noises[j] < math.inf:
            # Quotes that plainly deny the others overrule them.
            variance = max(variance, (own[j] - rate) ** 2 / _SURE**2 - noises[j] ** 2)
            trust = variance / (variance + noises[j] ** 2)
            rate, variance = rate + trust * (own[j] - rate), trust * noises[j] ** 2
        rates[j], doubts[j] = rate, _SURE * math.sqrt(variance)
    return rates, doubts


@kernel
def implied_borrow(rows: Records, watches: Records, live: Bools, rules: Rules) -> float:
    """Of a stock with American options: the most that the middle expiry's forward shows.

    A spot that is simply wrong still shows, as no cost a year explains it in the short expiries.
    """
    costs, count, spot = np.empty(len(watches)), 0, rules.level
    for watch in watches:
        ladder = ladder_of(
            rows[watch["start"] : watch["stop"]], live, rules.oldest, rules.min_size, 0.0
        )
        years, price = (watch["expiry"] - rules.now) / YEAR, ladder.price
        sums, pairs, discount = np.empty(len(ladder.strike)), 0, math.exp(-watch["rate"] * years)
        for i in range(len(ladder.strike) * (ladder.american and not ladder.coin)):
            sides = price[i, CALL_BID] + price[i, CALL_ASK] - price[i, PUT_BID] - price[i, PUT_ASK]
            sums[pairs] = sides / 2 + discount * ladder.strike[i]
            pairs += sums[pairs] > 0
        if pairs < 3:
            continue
        # A call that would be exercised is worth the stock, whatever it costs to borrow.
        high = median(sums[pairs // 2 : pairs].copy(), pairs - pairs // 2)
        spot = spot if spot > 0 else max(sums[0], sums[1], high)
        paid = watch["paid"] if watch["paid"] >= 0 else 0.0
        costs[count], count = -math.log((high + paid) / spot) / years, count + 1
    return min(max(_BORROW_ROOM * median(costs, count), 0.0), _MOST_BORROW) if count else 0.0


@kernel
def _own_rate(ladder: Ladder, years: float) -> tuple[float, float]:
    """With its error, which is infinite if the pairs say nothing."""
    pairs, count = np.empty((4, len(ladder.strike))), 0
    for i in range(0 if ladder.coin or ladder.american else len(ladder.strike)):
        strike, price = ladder.strike[i], ladder.price
        low, high = price[i, CALL_BID] - price[i, PUT_ASK], price[i, CALL_ASK] - price[i, PUT_BID]
        pairs[0, count], pairs[1, count] = strike, (low + high) / 2
        pairs[2, count] = (high - low) / 2 + 1e-8 * strike
        stub = is_stub(price[i, CALL_BID], price[i, CALL_ASK], strike)
        count += high >= low and not (stub or is_stub(price[i, PUT_BID], price[i, PUT_ASK], strike))
    if count < _LEAST_PAIRS:
        return 0.0, math.inf
    # A wrong quote is often a tight one: it must not outweigh its neighbours for that.
    half, last = pairs[2], count - 1
    for i in range(count):
        below = half[abs(i - 2)], half[abs(i - 1)]
        above = half[last - abs(last - i - 1)], half[last - abs(last - i - 2)]
        pairs[3, i] = max(half[i], middle_of_five(below[0], below[1], half[i], above[0], above[1]))
    line = robust_line(pairs[0, :count], pairs[1, :count], pairs[3, :count], years)
    discount, error = line[2], line[4]
    if not (discount > 0.01 and 0 < error < math.inf):
        return 0.0, math.inf
    return -math.log(discount) / years, error / discount / years
