"""Estimates that bad data do not move."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.numerics.linear_algebra import cholesky, divide

OUTLYING = 9.0  # the squared error, in units of its noise, beyond which a reading counts no more
_JUMP = 2.5 * OUTLYING  # what it costs to deny a prior: three readings that agree will do it


@kernel
def median(values: Floats, count: int) -> float:
    """Hoare's selection, in place. Of an even count it gives the lower middle value."""
    low, high, middle = 0, count - 1, (count - 1) // 2
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return float(values[middle])


@kernel
def middle_of_five(a: float, b: float, c: float, d: float, e: float) -> float:
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return max(min(low, high), min(max(low, high), e))


@kernel
def regress(design: Floats, misses: Floats, variances: Floats, jumpy: int) -> Floats:
    """The moves that explain `misses`, which become what is left. Each miss has a noise of 1.

    `design` has a row for each move. A move's prior is zero, with one of `variances`, and these
    become the posterior's. The first `jumpy` moves may be of any size, if enough readings agree.
    """
    moves, left, precisions = np.zeros(len(variances)), misses.copy(), np.empty(len(variances))
    cost, outlying, typical = _refine(design, left, variances, moves, precisions, jumpy, False)
    if outlying >= 3:
        jump, rest, sharper = np.zeros(len(moves)), misses.copy(), np.empty(len(moves))
        other, _, scatter = _refine(design, rest, variances, jump, sharper, jumpy, True)
        if other < cost or (len(misses) > 3 * len(moves) and scatter < typical / 4):
            moves, left, precisions = jump, rest, sharper
    for r in range(len(misses)):
        misses[r] = left[r]
    for i in range(len(moves)):
        variances[i] = 1 / precisions[i]
    return moves


@kernel
def _refine(
    design: Floats, left: Floats, variances: Floats, moves: Floats, precisions: Floats, jumpy: int,
    leap: bool,
) -> tuple[float, int, float]:  # fmt: skip
    """Reweighted least squares. A `leap` starts by doubting the prior, and trusting most readings.

    Return the cost, the number of outliers, and the median miss.
    """
    count, size = len(left), len(moves)
    weights, step, normal = np.empty(count), np.empty(size), np.empty((size, size))
    for turn in range(10 if leap else 3):
        scale = 1 / OUTLYING
        if leap:
            scale /= max(_typical(left, weights), 1.0) ** 2
        for r in range(count):
            weights[r] = 1 / (1 + (left[r] * left[r] * scale) ** 2)
        for i in range(size):
            prior = variances[i]
            if i < jumpy:  # Student's prior
                prior += moves[i] ** 2 / 4 if turn else 1.0 * leap
            total = -moves[i] / prior
            for r in range(count):
                total += weights[r] * design[i, r] * left[r]
            step[i] = total
            for j in range(i + 1):
                total = (i == j) / prior
                for r in range(count):
                    total += weights[r] * design[i, r] * design[j, r]
                normal[i, j] = total
            precisions[i] = normal[i, i]
        divide(cholesky(normal), step)
        for i in range(size):
            moves[i] += step[i]
            for r in range(count):
                left[r] -= step[i] * design[i, r]
    cost, outlying = 0.0, 0
    for r in range(count):
        cost, outlying = cost + min(left[r] ** 2, OUTLYING), outlying + (left[r] ** 2 > OUTLYING)
    for i in range(size):
        cost += min(moves[i] ** 2 / variances[i], _JUMP) if abs(moves[i]) < 3 else math.inf
    return cost, outlying, _typical(left, weights) if leap or outlying >= 3 else 0.0


@kernel
def _typical(values: Floats, room: Floats) -> float:
    for r in range(len(values)):
        room[r] = abs(values[r])
    return median(room, len(values))
