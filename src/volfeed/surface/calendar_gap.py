"""Where one mixture prices below another, anywhere on the line."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel, span
from volfeed.numerics.normal import ROUGH, normal_cdf
from volfeed.pricing.components import (
    COLUMNS,
    LOG_MEAN,
    REACH,
    SHARPNESS,
    WEIGHT,
    WIDTH,
    seek,
    value_and_slope,
)

_POINTS_PER_WIDTH = 1.4
_LIGHT = 1e-4  # a weight whose tail is as small one width sooner
_NEARBY = (2, 4)  # components outwards and inwards, where the wide ones of two wings may come first


@kernel
def shortfalls(law: Floats, floor: Floats, tolerance: float) -> Floats:
    """Each x at which the price is locally furthest below `floor`'s, by over `tolerance`.

    It finds where the gap's slope turns upwards, and closes in on each such minimum.
    """
    gap = _difference(law, floor)
    points = _walk(gap)
    # The slope is the gap between the distribution functions: each component adds its own near
    # its mean, and its whole weight from there on.
    slopes, steps = np.zeros(len(points)), np.zeros(len(points) + 1)
    first = last = 0
    for i in range(len(gap)):
        weight, sharpness = gap[i, WEIGHT], gap[i, SHARPNESS]
        median = gap[i, LOG_MEAN] - gap[i, WIDTH] ** 2 / 2
        reach = (REACH if abs(weight) > _LIGHT else REACH - 1) * gap[i, WIDTH]
        first, last = seek(points, first, median - reach), seek(points, last, median + reach)
        for p in span(first, last):
            slopes[p] += weight * normal_cdf((points[p] - median) * sharpness, ROUGH)
        steps[last] += weight
    found, count, passed = np.empty(len(gap)), 0, 0.0
    for p in range(len(points)):
        passed += steps[p]
        slopes[p] += passed
        if not (p and slopes[p - 1] < 0 <= slopes[p] and count < len(found)):
            continue
        low, high, low_slope, high_slope = points[p - 1], points[p], slopes[p - 1], slopes[p]
        least, where = 0.0, high
        for _ in range(8):
            middle = low + min(max(low_slope / (low_slope - high_slope), 0.1), 0.9) * (high - low)
            value, slope = value_and_slope(gap, math.exp(middle), middle)
            if value < least:
                least, where = value, middle
            if value + tolerance > 2 * max(-low_slope, high_slope) * math.exp(high) * (high - low):
                break
            if slope < 0:
                low, low_slope = middle, slope
            else:
                high, high_slope = middle, slope
        if least < -tolerance:
            found[count] = math.exp(where)
            count += 1
    return found[:count]


@kernel
def _difference(law: Floats, less: Floats) -> Floats:
    """One mixture less another, with signed weights, by rising mean."""
    gap = np.empty((len(law) + len(less), COLUMNS))
    i = j = 0
    for count in range(len(gap)):
        own = j == len(less) or (i < len(law) and law[i, LOG_MEAN] < less[j, LOG_MEAN])
        at, log_mean = count, law[i, LOG_MEAN] if own else less[j, LOG_MEAN]
        while at and gap[at - 1, LOG_MEAN] > log_mean:  # only a blend is not in order already
            for column in range(COLUMNS):
                gap[at, column] = gap[at - 1, column]
            at -= 1
        for column in range(COLUMNS):
            gap[at, column] = law[i, column] if own else less[j, column]
        gap[at, WEIGHT] *= 1.0 if own else -1.0
        i, j = i + own, j + 1 - own
    return gap


@kernel
def _walk(gap: Floats) -> Floats:
    """Log-moneyness over the whole line, in steps finer than any component nearby."""
    k = end = 0.0
    for i in range(len(gap)):
        if gap[i, WEIGHT] < 0:
            reach = (1 + REACH + gap[i, WIDTH] / 2) * gap[i, WIDTH]
            k, end = min(k, gap[i, LOG_MEAN] - reach), max(end, gap[i, LOG_MEAN] + reach)
    points, count, passed = np.empty(16 * len(gap) + 400), 0, 0
    while count < len(points) and (count == 0 or points[count - 1] < end):
        points[count] = k
        count += 1
        while passed < len(gap) and gap[passed, LOG_MEAN] < k:
            passed += 1
        size, behind = math.inf, _NEARBY[0 if k < 0 else 1]
        for i in span(max(passed - behind, 0), min(passed + sum(_NEARBY) - behind, len(gap))):
            size = min(size, max(gap[i, WIDTH], abs(gap[i, LOG_MEAN] - k) / 4))
        k += size * (1 / _POINTS_PER_WIDTH)
    return points[:count]
