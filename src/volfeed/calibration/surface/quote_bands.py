"""What one expiry's quotes ask of the fit: a range of time value at each moneyness."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.calibration.carry.policies import Carry
from volfeed.filtering.chains import Chain
from volfeed.market.arrays import Bools, Floats
from volfeed.models.implied_vol import one_implied_sd
from volfeed.models.jit import kernel

_ENOUGH = 4  # two-sided quotes in a wing; with fewer, the in-the-money side is fitted too
_NEAR_MONEY = 5


class QuoteBands(NamedTuple):
    """One entry a quote of the chain, undiscounted and in units of the forward."""

    x: Floats
    low: Floats  # -inf with no bid, or none above intrinsic value
    high: Floats  # inf with no ask
    half: Floats  # the unit of the quote's error: its half-spread, or its neighbours'
    tolerance: Floats  # how far outside its range a sound quote may be
    fitted: Bools  # the rest is only judged against the fit
    firm: Bools


def quote_bands(chain: Chain, premium: Floats, carry: Carry, outlier_spreads: float) -> QuoteBands:
    x, low, high, half, tolerance, fitted = _normalise(
        chain.strike, chain.is_call, chain.bid, chain.ask, chain.coin, chain.firm, premium,
        carry.quoted_forward, carry.discount, carry.error, outlier_spreads,
    )  # fmt: skip
    return QuoteBands(x, low, high, half, tolerance, fitted, chain.firm)


def atm_estimate(bands: QuoteBands, used: Bools) -> tuple[float, float, int]:
    """Total volatility near the money and its relative doubt (NaN if unknown), and a count.

    The count is of the two-sided quotes in use.
    """
    near, relative, count = _near_money(bands.x, bands.low, bands.high, used)
    sds = sorted(sd for sd in near.tolist() if sd > 0)
    if not sds:
        return math.nan, math.nan, count
    return sds[len(sds) // 2], relative + (sds[-1] - sds[0]) / sds[-1] / 2, count


@kernel
def bid_range(x: Floats, low: Floats, fitted: Bools, out: Bools) -> tuple[float, float]:
    """The least and the most moneyness at which a quote in use has a bid; zeros if none has."""
    lowest = highest = 0.0
    for i in range(len(x)):
        if fitted[i] and not out[i] and low[i] > 0:
            lowest, highest = lowest or x[i], x[i]
    return lowest, highest


@kernel
def _near_money(x: Floats, low: Floats, high: Floats, used: Bools) -> tuple[Floats, float, int]:
    rows, count = np.empty(len(x), np.int64), 0
    for i in range(len(x)):
        if used[i] and high[i] - low[i] < math.inf:
            rows[count] = i
            count += 1
    size, first = min(count, _NEAR_MONEY if count > 2 * _NEAR_MONEY else 3), 0
    while first + size < count and x[rows[first + size]] * x[rows[first]] < 1:
        first += 1
    sds, relative = np.empty(size), 1.0
    for j in range(size):
        i = rows[first + j]
        mid = (low[i] + high[i]) / 2
        sds[j] = one_implied_sd(x[i], mid)
        relative = min(relative, (high[i] - low[i]) / (2 * mid))
    return sds, relative, count


@kernel
def _local_spreads(spread: Floats, side: Bools, wanted: np.bool_) -> Floats:
    """At every row, the median spread of the five nearest two-sided quotes of one side."""
    own, count = np.empty(len(spread)), 0
    for i in range(len(spread)):
        if side[i] == wanted and spread[i] >= 0:
            own[count] = spread[i]
            count += 1
    local, window = np.zeros(len(spread)), np.zeros(5)
    size, passed, done = min(count, 5), 0, -1
    for i in range(len(spread)):
        first = min(max(passed - 2, 0), count - size)
        if first != done:
            done = first
            for j in range(size):
                at = j
                while at and window[at - 1] > own[first + j]:
                    window[at] = window[at - 1]
                    at -= 1
                window[at] = own[first + j]
        local[i] = window[size // 2]
        passed += side[i] == wanted and spread[i] >= 0
    return local


@kernel
def _normalise(
    strike: Floats, is_call: Bools, bid: Floats, ask: Floats, coin: Bools, firm: Bools,
    premium: Floats, forward: float, discount: float, forward_error: float, spreads: float,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Bools]:  # fmt: skip
    n = len(strike)
    x, low, high, half, tolerance = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    spread, unit, fitted = np.empty(n), np.empty(n), np.empty(n, np.bool_)
    below = above = 0
    for i in range(n):
        x[i], unit[i] = strike[i] / forward, 1.0 if coin[i] else 1 / (discount * forward)
        fitted[i] = is_call[i] == (x[i] >= 1)
        base = premium[i] * unit[i] + (0.0 if fitted[i] else abs(1 - x[i]))
        low[i] = bid[i] * unit[i] - base if bid[i] * unit[i] > base else -math.inf
        high[i] = ask[i] * unit[i] - base if ask[i] > 0 else math.inf
        spread[i] = (ask[i] - bid[i]) * unit[i]
        if fitted[i] and spread[i] >= 0:
            below, above = below + (x[i] < 1), above + (x[i] >= 1)
    of_calls = _local_spreads(spread, is_call, np.bool_(True))
    of_puts = _local_spreads(spread, is_call, np.bool_(False))
    for i in range(n):
        own, other = (of_calls[i], of_puts[i]) if is_call[i] else (of_puts[i], of_calls[i])
        price = (bid[i] if bid[i] > 0 else ask[i]) * unit[i]
        if not own and not spread[i] >= 0:
            own = other or 0.05 * price
        # A price that has slipped a decimal is also ten times tighter, and must not gain by it.
        width = max(spread[i], 0.6 * own) if spread[i] >= 0 else min(own, price)
        half[i] = max(width, 2e-4 * price, 2e-9) / 2
        # A close was made at some other moment, so it is given more room.
        tolerance[i] = spreads * max(own, 0.003 * min(price, 0.1), 2e-6) * (1 if firm[i] else 3)
        if spread[i] > 4 * own > 0 and firm[i]:  # so wide a quote has no excuse for missing
            tolerance[i] *= 0.1
        if not fitted[i]:
            tolerance[i] += other + 3 * forward_error + 1e-4 * price + 0.5 * premium[i] * unit[i]
            fitted[i] = (below if x[i] < 1 else above) < _ENOUGH and high[i] > 0
            half[i] += 0.1 * premium[i] * unit[i]
    return x, low, high, half, tolerance, fitted
