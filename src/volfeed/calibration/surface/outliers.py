"""The filter's second pass: quotes that their neighbours, or the last surface, contradict."""

import math

import numpy as np

from volfeed.calibration.surface.quote_bands import QuoteBands
from volfeed.filtering.chains import Chain
from volfeed.market.arrays import Bools, Codes, Floats, Ints
from volfeed.market.rejection_reasons import Reason
from volfeed.models import black
from volfeed.models.jit import kernel
from volfeed.models.mixture import Mixture

_SPIKE_TOLERANCES = 4.0
_WITNESSES = 4  # standing quotes that must still agree with the last surface


def breaking_arbitrage(bands: QuoteBands) -> Bools:
    """The fewest quotes without which some convex, falling call price lies inside all the rest."""
    return _blame(bands.x, bands.low, bands.high, bands.tolerance, bands.fitted)


def spikes(bands: QuoteBands, young: Bools, last: Mixture) -> Bools:
    """Young quotes far from the last surface, while the standing majority still agrees with it.

    When many move together, or once a quote has stood for a while, the market has moved.
    """
    none = np.zeros(len(young), bool)
    if not 0 < np.count_nonzero(young) <= len(young) // 2:
        return none
    value = last.quick_time_value(bands.x)
    distance = np.maximum(bands.low - value, value - bands.high) / bands.tolerance
    far = young & (distance > _SPIKE_TOLERANCES)
    moved, agreeing = np.count_nonzero(young & (distance > 1)), np.count_nonzero(distance <= 0)
    return far if moved <= 2 and agreeing >= _WITNESSES else none


def outlier_reasons(
    chain: Chain, bands: QuoteBands, value: Floats, far: Bools, arbitrage: Bools, spiked: Bools
) -> Codes:
    """Name what is wrong with each quote that is `far` from its fitted time `value`."""
    reasons = np.zeros(len(far), np.uint8)
    if far.any():
        reasons[far] = Reason.OUTLIER
        reasons[far & arbitrage] = Reason.ARBITRAGE
        reasons[spiked] = Reason.SPIKE
        base = black.intrinsic(bands.x[far], chain.is_call[far])
        low, high = np.maximum(bands.low[far], 0) + base, bands.high[far] + base
        slipped = slipped_decimal(low, high, value[far] + base)
        reasons[np.flatnonzero(far)[slipped & (bands.low[far] > 0)]] = Reason.TYPO
    return reasons


def slipped_decimal(bid: Floats, ask: Floats, price: Floats) -> Bools:
    """Whether a quote would be about right with its decimal point moved."""
    shifted = np.multiply.outer([0.01, 0.1, 10.0, 100.0], price)
    near: Bools = (shifted >= bid - 0.03 * abs(bid)) & (shifted <= ask + 0.03 * abs(ask))
    return np.asarray(near.any(axis=0))


@kernel
def beyond(
    value: Floats, low: Floats, high: Floats, tolerance: Floats, fitted: Bools
) -> tuple[Bools, int]:
    """Which quotes are too far from their fitted value, and how many fitted ones it misses."""
    far, missed = np.empty(len(value), np.bool_), 0
    for i in range(len(value)):
        distance = max(low[i] - value[i], value[i] - high[i])
        far[i] = distance > tolerance[i]
        missed += fitted[i] and distance > 0.01 * tolerance[i]
    return far, missed


@kernel
def _breach(
    x: Floats, bid: Floats, ask: Floats, tolerance: Floats, used: Bools, suspects: Ints
) -> float:
    """How badly call bids rise above the asks' convex hull.

    `suspects` gets the worst bid and the two asks that it stands between, or -1 for none.
    """
    hull, size = np.empty(len(x) + 1, np.int64), 1
    at, height = np.empty(len(x) + 1), np.empty(len(x) + 1)
    hull[0], at[0], height[0] = -1, 0.0, 1.0
    for i in range(len(x)):
        if used[i] and ask[i] < height[size - 1]:
            while size > 1 and (height[size - 1] - height[size - 2]) * (x[i] - at[size - 2]) >= (
                ask[i] - height[size - 2]
            ) * (at[size - 1] - at[size - 2]):
                size -= 1
            hull[size], at[size], height[size] = i, x[i], ask[i]
            size += 1
    total, worst, left = 0.0, 1.0, 0
    for i in range(len(x)):
        if not used[i]:
            continue
        while left + 1 < size and at[left + 1] <= x[i]:
            left += 1
        right = min(left + 1, size - 1)
        share = (x[i] - at[left]) / (at[right] - at[left]) if right > left else 0.0
        excess = (bid[i] - height[left] - share * (height[right] - height[left])) / tolerance[i]
        if excess > 0:
            total += math.log1p(excess) if excess < 1 else 1 + 0.01 * math.log(excess)
        if excess > worst:
            worst, suspects[0], suspects[1], suspects[2] = excess, i, hull[left], hull[right]
    return total if worst > 1 else -1 / (1 + total)


@kernel
def _blame(x: Floats, low: Floats, high: Floats, tolerance: Floats, fitted: Bools) -> Bools:
    n = len(x)
    bid, ask, used = np.empty(n), np.empty(n), fitted.copy()
    for i in range(n):
        bid[i], ask[i] = low[i] + max(1 - x[i], 0.0), high[i] + max(1 - x[i], 0.0)
    suspects, unused = np.empty(3, np.int64), np.empty(3, np.int64)
    for _ in range(min(n // 2, 300)):
        if _breach(x, bid, ask, tolerance, used, suspects) < 0:
            break
        least, culprit = math.inf, suspects[0]
        for suspect in suspects:
            if suspect >= 0:
                used[suspect] = False
                left = _breach(x, bid, ask, tolerance, used, unused)
                used[suspect] = True
                if left < least - 1e-9:
                    least, culprit = left, suspect
        used[culprit] = False
    for i in range(n):
        used[i] = fitted[i] and not used[i]
    return used
