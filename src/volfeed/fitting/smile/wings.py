"""Past the last quote: the smile's own slope, relaxing to the usual one of a far wing.

Places are in standard deviations, outwards, and total variance is in units of that at the money.
"""

import math

import numpy as np

from volfeed.fitting.smile.quote_bands import BAND
from volfeed.numerics.arrays import Bools, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.linear_algebra import add_squares, cholesky, divide
from volfeed.pricing.black import one_time_value, one_vega
from volfeed.pricing.components import LOG_MEAN, value_and_slope
from volfeed.pricing.implied_vol import one_implied_sd

RICH = 8  # two-sided quotes; an expiry with fewer keeps the wings of its backbone

_WINDOW = (1.7, 0.6)  # the quotes that are read: within so much of the last, or this share of it
_READINGS = 20  # at most, of each wing
_UNEVEN = (0.001, 0.005)  # how far a smile strays from a cubic: at its end, and halfway in
_USUAL = (1.0, 0.4, 0.3)  # sizes of the slope, the curvature and its change
# The slope relaxes to a final one, by the rule in docs/unquoted.md. Its three sizes and its powers
# come from hiding the wings of indices, stocks and coins.
_FINAL, _FLATTER, _SPAN = 4.2, 4.4, 10.2
_MOST_BEND = 1.2  # the most that the slope rises: no quotes show a wing that bends further
# The most curvature: times that at the edge, times any fall there, and so much besides.
_SEEN = 3.0, 0.65, 0.08
_SMILING = 0.2  # of the variance: a smile whose two ends together stray less than this stays flat
_STEEPEST = 1.0  # in log-moneyness. Lee's bound is 2, but near it a smile soon has no density
# Variance grows at most as this power of the place. At 2, as in a run of one-tick bids, prices
# would not fall at all.
_FASTEST = 1.4
_FIRST, _SPACING = 0.4, 1.3  # the first target's distance, and each one's place over the last's
# Of the volatility: at the last quote, more for each unit beyond it, and times the edge's error.
_ROOM = (0.003, 0.003, 6.0)
_NEAREST = 0.5  # a last quote nearer the money than this says nothing of the wing
_PRECISE = 0.015  # of the volatility: with so small an error at the edge, a few quotes will do
_SMALLEST = 1e-9  # of the forward
_MOST = 16  # targets in a wing


@kernel
def wing_targets(bands: Records, out: Bools, sd: float, grid: Floats, last: Floats) -> Records:
    """Soft bands past the quotes that are not left `out`, as far as the grid goes.

    Within its room a guess stays where the `last` law had it, if there is one.
    """
    rows, count = np.empty(len(bands) + 1, np.int64), 0
    for i in range(len(bands)):
        rows[count] = i
        count += bands[i]["fitted"] and bands[i]["pull"] > 0 and not out[i]
    targets, low, high = np.zeros(2 * _MOST, BAND), _MOST, _MOST
    if count < 3:
        return targets[:0]
    ends = _edge(bands, rows[:count], -1, sd), _edge(bands, rows[:count], 1, sd)
    smiling = math.tanh(((abs(ends[0][1] - 1) + abs(ends[1][1] - 1)) / _SMILING) ** 2)
    for side in (-1, 1):
        edge, variance, slope, curvature, error = ends[int(side > 0)]
        if not (variance > 0 and edge > _NEAREST and (count >= RICH or error < _PRECISE)):
            continue
        usual = _FINAL * variance**1.75 / (edge * (1 + _FLATTER * sd))
        final = min(max(smiling * usual - slope, 0.0), _STEEPEST / sd)
        span = _SPAN * variance**2.5 / edge**1.5
        if final > slope:
            seen = _SEEN[0] * max(curvature, 0.0) + _SEEN[1] * max(-slope, 0.0) + _SEEN[2]
            bend = min((final - slope) / span, seen)
            final = min(final, slope + _MOST_BEND)
            span = (final - slope) / bend
        place, end = edge + _FIRST, side * grid[0 if side < 0 else -1, LOG_MEAN] / sd
        total, before = variance, edge
        while place < end and (low > 0 if side < 0 else high < 2 * _MOST):
            k, past = side * place * sd, place - edge
            continued = variance + final * past - (slope - final) * span * math.expm1(-past / span)
            total = min(max(continued, variance / 2), total * (place / before) ** _FASTEST)
            own, before = sd * math.sqrt(total), place
            x = math.exp(k)
            value = one_time_value(x, k, own)
            if not value > _SMALLEST:
                break
            band = targets[low - 1 if side < 0 else high]
            low, high = low - (side < 0), high + (side > 0)
            band["x"], band["log_x"], band["mid"] = x, k, value
            vega = own * one_vega(k, own)
            band["half"] = vega * (_ROOM[0] + _ROOM[1] * past + _ROOM[2] * error) + _SMALLEST
            band["pull"], band["fitted"] = 1.0, True
            if len(last):
                gap = value_and_slope(last, x, k)[0] - band["mid"]
                band["mid"] += min(max(gap, -band["half"]), band["half"])
            place = max(place * _SPACING, place + _FIRST)
    return targets[low:high]


@kernel
def _edge(
    bands: Records, rows: Ints, side: int, sd: float
) -> tuple[float, float, float, float, float]:
    """Return the last quote's place; there, a cubic's variance, slope and curvature; and the error
    of its volatility, as a share."""
    outer, size = 0 if side < 0 else len(rows) - 1, 0
    edge = side * bands[rows[outer]]["log_x"] / sd
    window = max(_WINDOW[0], _WINDOW[1] * edge)
    while size < len(rows) and (
        size < 4 or side * bands[rows[outer - side * size]]["log_x"] / sd > edge - window
    ):
        size += 1
    count = min(size, _READINGS)
    design, variances, weights = np.zeros((4, count)), np.zeros(count), np.zeros(count)
    for n in range(count):
        band = bands[rows[outer - side * (n * (size - 1) // (count - 1))]]
        own, gap = one_implied_sd(band["x"], band["mid"]), side * band["log_x"] / sd - edge
        if 0 < own < math.inf:
            vega = one_vega(band["log_x"], own)
            design[0, n], design[1, n], design[2, n] = 1.0, gap, gap * gap / 2
            design[3, n] = gap**3 / 6
            variances[n] = (own / sd) ** 2
            uneven = _UNEVEN[0] + _UNEVEN[1] * abs(2 * gap / window) ** 4
            blur = (band["half"] / (own * vega + 1e-300)) ** 2 / band["pull"] + uneven**2
            weights[n] = 1 / (blur * variances[n] ** 2)
    gram, terms = np.zeros((4, 4)), np.zeros(4)
    add_squares(gram, terms, design, variances, weights)
    gram[0, 0] += 1e-9
    gram[1, 1] += 1 / _USUAL[0] ** 2
    straight = window / _WINDOW[0] * max(edge / 3, 1.0)  # as a smile is, far out
    gram[2, 2] += (straight / _USUAL[1]) ** 2
    # Near the money the curvature's change tells of the middle of the smile, and not of its wing.
    gram[3, 3] += (straight**2 / _USUAL[2] * max(1.5 / max(edge, 0.3), 1.0) ** 4) ** 2
    factor, doubts = cholesky(gram), np.zeros(4)
    doubts[0] = 1.0
    divide(factor, terms)
    divide(factor, doubts)
    return edge, terms[0], terms[1], terms[2], math.sqrt(doubts[0]) / (2 * terms[0])
