"""The most quotes of an expiry that one convex, falling call price can pass through.

If some curve passes through a set of spreads, so does the lower convex hull of their asks. So the
best set is found by dynamic programming over the edges of such hulls.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Ints, Records
from volfeed.numerics.jit import kernel, span

_LONGEST_EDGE = 48  # quotes that one edge may pass, which bounds the time on a long chain
_INSET = 0.1  # half-spreads that are kept clear of the ask: a smooth curve cannot follow a corner


@kernel
def nonconvex(bands: Records) -> Bools:
    """Mark the least weight of quotes without which a curve holds all the other fitted ones.

    A quote weighs less the more the backbone distrusts it.
    """
    rows, table, count = np.empty(len(bands) + 1, np.int64), np.empty((4, len(bands) + 1)), 1
    x, bid, ask, weight = table[0], table[1], table[2], table[3]
    x[0], bid[0], ask[0], weight[0] = 0.0, 1.0, 1.0, 0.0  # a call struck at 0 is worth the forward
    for i in range(len(bands)):
        band, intrinsic = bands[i], max(1 - bands[i]["x"], 0.0)
        inset = _INSET * min(band["half"], (band["high"] - max(band["low"], 0.0)) / 2)
        rows[count], x[count], weight[count] = i, band["x"], 1 - 0.95 * band["distrust"]
        bid[count], ask[count] = band["low"] + intrinsic, band["high"] + intrinsic - inset
        count += band["fitted"]
    marked, corners = np.zeros(len(bands), np.bool_), np.empty(count, np.int64)
    size = _hull(x[:count], ask[:count], corners)
    for attempt in range(2):
        edge, missed = 0, 0
        for n in range(1, count):
            edge += edge + 1 < size and corners[edge + 1] < n
            i, j = corners[edge], corners[min(edge + 1, size - 1)]
            call = ask[i] + (ask[j] - ask[i]) * (x[n] - x[i]) / (x[j] - x[i]) if j > i else ask[i]
            marked[rows[n]] = not bid[n] - 1e-12 <= call <= ask[n] + 1e-12
            missed += marked[rows[n]]
        if attempt or not missed:
            break
        size = _best_corners(x[:count], bid[:count], ask[:count], weight[:count], corners)
    return marked


@kernel
def _hull(x: Floats, ask: Floats, corners: Ints) -> int:
    """Fill in the corners of the asks' lower convex hull while it falls. Return their number."""
    size, corners[0] = 1, 0
    for n in range(1, len(x)):
        if ask[n] < ask[corners[size - 1]]:
            while size > 1:
                i, j = corners[size - 2], corners[size - 1]
                if (ask[j] - ask[i]) * (x[n] - x[i]) < (ask[n] - ask[i]) * (x[j] - x[i]):
                    break
                size -= 1
            corners[size], size = n, size + 1
    return size


@kernel
def _best_corners(x: Floats, bid: Floats, ask: Floats, weight: Floats, corners: Ints) -> int:
    """Fill in the corners of the hull that holds the most weight, and return their number."""
    count, most = len(x), min(len(x), _LONGEST_EDGE) + 1
    # By a corner, and how far back the one before it lies. The last column is for the first point.
    slopes, totals = np.empty((count, most)), np.full((count, most), -1.0)
    before, best, end, last = np.zeros((count, most), np.int64), -1.0, 0, 0
    for j in range(1, count):
        for back in range(most if ask[j] < math.inf else 0):
            i = j - 1 - back if back + 1 < most else 0
            if not (i >= 0 and x[i] < x[j] and ask[j] <= ask[i] < math.inf):
                continue
            slope, total = (ask[j] - ask[i]) / (x[j] - x[i]), -1.0 if i else 0.0
            for earlier in range(most if i else 0):
                if totals[i, earlier] > total and slopes[i, earlier] <= slope:
                    total, before[j, back] = totals[i, earlier], earlier
            if total < 0:
                continue
            for n in span(i + 1, j + 1):
                call = ask[i] + slope * (x[n] - x[i])
                total += weight[n] * ((bid[n] - 1e-12 <= call) & (call <= ask[n] + 1e-12))
            slopes[j, back], totals[j, back] = slope, total
        beyond = 0.0  # past its last corner the hull is flat
        for n in span(j + 1, count):
            beyond += weight[n] * ((bid[n] <= ask[j]) & (ask[j] <= ask[n]))
        for back in range(most):
            if totals[j, back] >= 0 and totals[j, back] + beyond > best:
                best, end, last = totals[j, back] + beyond, j, back
    size = 0
    while end:
        corners[size], size = end, size + 1
        end, last = end - 1 - last if last + 1 < most else 0, before[end, last]
    corners[size] = 0
    for n in range((size + 1) // 2):
        corners[n], corners[size - n] = corners[size - n], corners[n]
    return size + 1
