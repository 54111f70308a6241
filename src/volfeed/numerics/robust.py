"""Estimates that bad data do not move."""

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.numerics.linear_algebra import cholesky, divide

OUTLYING = 9.0  # the squared error, in units of its noise, beyond which a reading counts no more
_JUMP = 2.5 * OUTLYING  # what it costs to deny a prior: three readings that agree will do it
_OPEN_TURNS = 5  # of a leap, before the moves that it does not need are drawn back to zero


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
def regress(design: Floats, residuals: Floats, variances: Floats, reaches: Floats) -> Floats:
    """Return the moves that explain the `residuals`, and leave the rest. Each has a noise of 1.

    `design` has a row for each move. A move's prior is zero, with one of `variances`. But if enough
    readings agree it may jump, by about as far as it `reaches`.
    """
    moves, left = np.zeros(len(variances)), residuals.copy()
    cost, outlying, typical = _refine(design, left, variances, moves, reaches, False)
    if outlying >= 3:
        jump, rest = np.zeros(len(moves)), residuals.copy()
        other, _, scatter = _refine(design, rest, variances, jump, reaches, True)
        if other < cost or (2 * outlying > len(residuals) and scatter < typical / 3):
            moves, left = jump, rest
    for r in range(len(residuals)):
        residuals[r] = left[r]
    return moves


@kernel
def _refine(
    design: Floats, left: Floats, variances: Floats, moves: Floats, reaches: Floats, leap: bool
) -> tuple[float, int, float]:
    """Reweighted least squares. A `leap` starts by doubting the prior, and takes the noise from the
    residuals, since no large move is quite linear.

    Return the cost, the number of outliers, and the median residual.
    """
    count, size = len(left), len(moves)
    weights, step, normal = np.empty(count), np.empty(size), np.empty((size, size))
    for turn in range(10 if leap else 3):
        precision = max(_typical(left, weights), 1.0) ** -2 if leap else 1.0
        for r in range(count):
            weights[r] = precision / (1 + (left[r] * left[r] * precision / OUTLYING) ** 2)
        for i in range(size):
            prior = variances[i] + (reaches[i] > 0) * moves[i] ** 2 / 4  # Student's
            prior += reaches[i] ** 2 * (leap and turn < _OPEN_TURNS)
            total = -moves[i] / prior
            for r in range(count):
                total += weights[r] * design[i, r] * left[r]
            step[i] = total
            for j in range(i + 1):
                total = (i == j) / prior
                for r in range(count):
                    total += weights[r] * design[i, r] * design[j, r]
                normal[i, j] = total
        divide(cholesky(normal), step)
        for i in range(size):
            moves[i] += step[i]
            for r in range(count):
                left[r] -= step[i] * design[i, r]
    cost, outlying = 0.0, 0
    for r in range(count):
        cost, outlying = cost + min(left[r] ** 2, OUTLYING), outlying + (left[r] ** 2 > OUTLYING)
    for i in range(size):
        cost += min(moves[i] ** 2 / variances[i], _JUMP)
    return cost, outlying, _typical(left, weights) if leap or outlying >= 3 else 0.0


@kernel
def _typical(values: Floats, room: Floats) -> float:
    for r in range(len(values)):
        room[r] = abs(values[r])
    return median(room, len(values))
