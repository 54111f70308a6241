"""Early-exercise premiums along one expiry's smile, for a fit.

They come from the same solver as the chain's prices. A fit needs no derivative by the volatility
at a fixed strike, so it solves only at a few points of the smile, and only as finely as it asks.
"""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Ints
from volfeed.numerics.bumped import BUMPED, Bumped, Bumps, base, unbumped
from volfeed.numerics.jit import kernel
from volfeed.numerics.normal import ABSOLUTE
from volfeed.pricing.black import black_price
from volfeed.pricing.free_boundary import LOWEST, most_nodes
from volfeed.pricing.premium_profile import (
    ASSET,
    CASH,
    PAID,
    exercise_times,
    solve_profile,
    spline_weights,
)

# At a fineness of 1, where a premium is mostly right to 3% of itself, and at worst to 10%:
_STEP = 0.3  # standard deviations between the solver's nodes
_STEPS = 1.0, 3.0, 4.0  # time steps: between two dividends, in all, and more for a year's life
_FOR_DIVIDENDS = 50.0  # more solutions for each spot's worth of them, as they vary by strike
_SOLUTIONS = 4.0  # more along the smile, for each unit of fineness
# They span asinh of the standard deviations: so far in the money; and out of it at least so far,
# so much further for each solution, and at most so far.
_INSIDE, _OUTSIDE = 1.3, (0.4, 0.3, 1.7)


class Stock(NamedTuple):
    """The underlying up to one expiry. What the dividends leave of its carry is an even yield."""

    spot: Bumped  # 0 if exercise delivers a future
    forward: Bumped
    years: float
    rate: Bumped
    dividends: Bumps  # rows of years and amount, rising


@kernel
def premiums(stock: Stock, is_call: bool, log_x: Bumps, sds: Bumps, fineness: float) -> Bumps:
    """Return the American less the European price, in units of the discounted forward.

    `log_x` is rising, and `sds` are the total volatilities there.
    """
    spot, forward, years, rate, dividends = stock
    paid, risky, is_stock = 0, spot, spot > 0
    while is_stock and paid < len(dividends) and dividends[paid, 0] <= years:
        risky, paid = risky - dividends[paid, 1] * math.exp(-rate * dividends[paid, 0]), paid + 1
    payout = rate - math.log(forward / max(risky, 1e-6 * spot)) / years if is_stock else rate
    found, side = np.zeros(len(log_x), BUMPED), 1.0 if is_call else -1.0
    if not len(log_x) or (is_call and not paid and payout <= 0 <= rate):
        return found
    counts, start = np.ones(paid + 1, np.int64), 0.0
    terms = unbumped(years), rate, payout, dividends[:paid]
    times = exercise_times(terms, counts, unbumped(0.0))
    steps = _STEPS[1] + _STEPS[2] * math.sqrt(min(years, 4.0))
    for part in range(paid + 1):
        end = base(dividends[part, 0]) / years if part < paid else 1.0
        counts[part] = math.ceil(fineness * (_STEPS[0] + steps * math.sqrt(end - start)))
        start = end

    escrowed = 1 - base(max(risky, 0.0) / spot) if is_stock else 0.0
    solutions = int(
        _SOLUTIONS * (fineness - 1) + min(_FOR_DIVIDENDS * escrowed, 8.0) * fineness + 1.5
    )
    paid_out = max(1 - forward * math.exp(-rate * years) / spot, 0.0) if is_stock else 0.0
    places, step = _places(side, log_x, sds, solutions, paid_out), _STEP / fineness
    spline = np.empty(most_nodes(step), BUMPED)
    x, floors = found.copy(), found.copy()  # the second is what the best fixed date pays
    for n in range(len(x)):
        x[n] = math.exp(log_x[n])
    for t in range(times.shape[1]):
        asset, cash = times[ASSET, t] + times[PAID, t] / forward, times[CASH, t]
        for n in range(len(x)):
            floors[n] = max(floors[n], side * (asset - x[n] * cash))
    for p in range(len(places)):
        at, sd = log_x[places[p]], sds[places[p]]
        before, after = places[max(p - 1, 0)], places[min(p + 1, len(places) - 1)]
        strike = forward * math.exp(at)
        count, boundary = solve_profile(spline, terms, counts, is_call, strike, sd, step)
        for n in range(before + 1 if p else 0, after if p + 1 < len(places) else len(log_x)):
            end = log_x[before if log_x[n] < at else after]
            weight = 1.0 if end == at else (log_x[n] - end) / (at - end)
            # Out of the money a premium goes by the standard deviations, and in it by the level.
            outside = max(side * log_x[n] - is_call * paid_out, 0.0)
            z = (
                (side * log_x[n] - outside) / sd
                + outside / sds[n]
                - (sds[n] if outside > 0 else sd) / 2
            )
            premium = 0.0
            place = (z - LOWEST) / step
            if z < LOWEST + step or z <= boundary:
                premium = floors[n] - black_price(1.0, x[n], -log_x[n] / sd, sd, side, ABSOLUTE)
            elif place < count - 1:
                node, by_z = spline_weights(place, count)
                for k in range(4):
                    premium += spline[node + k] * by_z[0][k] * (1.0 if is_call else x[n])
            found[n] += weight * max(premium, 0.0)
    for n in range(len(x)):
        if floors[n] > 0:
            european = black_price(1.0, x[n], -log_x[n] / sds[n], sds[n], side, ABSOLUTE)
            found[n] = max(found[n], floors[n] - european)
    return found


@kernel
def _places(side: float, log_x: Bumps, sds: Bumps, count: int, paid_out: Bumped) -> Ints:
    """Choose the options at which to solve: evenly in asinh of the standard deviations."""
    places, size = np.empty(count, np.int64), 0
    outside, n = min(_OUTSIDE[0] + _OUTSIDE[1] * count, _OUTSIDE[2]), 0
    low, high = (-_INSIDE, outside) if side > 0 else (-outside, _INSIDE)
    high = math.asinh(math.sinh(high) + min(base(paid_out / sds[len(sds) // 2]), 5.0))
    for p in range(count):
        wanted = math.sinh(low + (high - low) * (p + 0.5) / count)
        while n + 1 < len(log_x) and log_x[n] / sds[n] + log_x[n + 1] / sds[n + 1] < 2 * wanted:
            n += 1
        if not size or log_x[n] > log_x[places[size - 1]]:
            places[size], size = n, size + 1
    return places[:size]
