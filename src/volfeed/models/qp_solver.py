"""A quadratic programme whose rows may give way.

    minimise  z'Hz / 2 - g'z + sum_i penalty_i(distance of a_i'z from [lower_i, upper_i])
    over      z >= least

A row's penalty is quadratic, distance^2 / (2 softness), until its slope reaches the row's cap, and
linear after that (Huber's loss), so that one bad quote has a bounded pull. In the dual that is
only a box on each multiplier. General QP libraries lack that box, and would need a slack variable
a quote or several reweighted solves; this dual active-set method needs one pass, and transforms
only the rows that it finds violated.

Matrices hold one row of the programme in each column, so that the long loops are contiguous.
"""

import math
from typing import Any

import numpy as np

from volfeed.market.arrays import Floats
from volfeed.models.jit import kernel

# A row's limits, as the rows of a `limits` matrix.
LOWER, UPPER, SOFTNESS, CAP = range(4)

TOLERANCE = 1e-4  # in each row's own units
_BOUND_SCALE = 1e6  # the units of `z >= least`
_PIVOT = 1e-12  # keeps the active rows independent


@kernel
def add_squares(
    hessian: Floats, gradient: Floats, rows: Floats, targets: Floats, weights: Floats
) -> None:
    """Add sum_i weights_i (a_i'z - targets_i)^2 / 2 to the objective's lower triangle."""
    weighted = np.empty(rows.shape[1])
    for i in range(len(rows)):
        total = 0.0
        for r in range(len(weighted)):
            weighted[r] = rows[i, r] * weights[r]
            total += weighted[r] * targets[r]
        gradient[i] += total
        for j in range(i + 1):
            total = 0.0
            for r in range(len(weighted)):
                total += weighted[r] * rows[j, r]
            hessian[i, j] += total


@kernel
def combine(weights: Floats, rows: Floats) -> Floats:
    """`weights @ rows`, without waking a pool of BLAS threads."""
    out = np.zeros(rows.shape[1])
    for i in range(len(weights)):
        for r in range(len(out)):
            out[r] += weights[i] * rows[i, r]
    return out


@kernel
def _forward(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(size):
        total = vector[i]
        for j in range(i):
            total -= factor[i, j] * vector[j]
        vector[i] = total / factor[i, i]


@kernel
def _backward(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(size - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for j in range(i):
            vector[j] -= factor[i, j] * value


@kernel
def _grow(factor: Floats, size: int, diagonal: float, least: float) -> None:
    """Finish row `size` of a Cholesky factor, which holds the matrix's own row on entry."""
    _forward(factor, factor[size], size)
    for j in range(size):
        diagonal -= factor[size, j] ** 2
    factor[size, size] = math.sqrt(max(diagonal, least))


@kernel
def _shrink(factor: Floats, size: int, gone: int) -> None:
    """Remove a row and its column from the factored matrix, by Givens rotations."""
    for i in range(gone, size - 1):
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(gone, size - 1):
        length = math.hypot(factor[j, j], factor[j, j + 1])
        cos, sin = factor[j, j] / length, factor[j, j + 1] / length
        for i in range(j, size - 1):
            left, right = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cos * left + sin * right, cos * right - sin * left


@kernel
def _most_violated(
    z: Floats, rows: Floats, limits: Floats, least: float, force: Floats, active: np.ndarray
) -> tuple[int, float]:
    """The inactive row furthest from its optimality condition, and the side that it presses."""
    values = combine(z, rows)
    worst, row, side = TOLERANCE, -1, 0.0
    for r in range(len(values)):
        over, under = values[r] - limits[UPPER, r], limits[LOWER, r] - values[r]
        gap, towards = max(over, under), 1.0 if over > under else -1.0
        if force[r] != 0:  # at its cap: it returns once it is back in its quadratic range
            towards = 1.0 if force[r] > 0 else -1.0
            gap = limits[SOFTNESS, r] * limits[CAP, r] - (over if force[r] > 0 else under)
        if gap > worst and not active[r]:
            worst, row, side = gap, r, towards
    for i in range(len(z)):
        if (least - z[i]) * _BOUND_SCALE > worst and not active[len(values) + i]:
            worst, row, side = (least - z[i]) * _BOUND_SCALE, len(values) + i, -1.0
    return row, side


@kernel
def solve(
    hessian: Floats, gradient: Floats, rows: Floats, limits: Floats, least: float
) -> tuple[Floats, Floats]:
    """Return z, and each row's multiplier: positive at its upper limit, negative at its lower."""
    n, m = rows.shape
    root = np.empty((n, n))
    for i in range(n):
        for j in range(i):
            root[i, j] = hessian[i, j]
        _grow(root, i, hessian[i, i], 1e-15 * hessian[i, i])
    u = gradient.copy()  # root' z, in which the objective is a plain distance
    _forward(root, u, n)

    room = min(m + n, 3 * n + 40)
    normals, gram = np.empty((room, n)), np.empty((room, room))
    # Of each active row, scaled to a unit normal: limit, softness, cap, multiplier, signed scale.
    held, index = np.empty((room, 5)), np.empty(room, np.int64)
    force, active = np.zeros(m + n), np.zeros(m + n, np.bool_)
    step, z = np.empty(room), np.empty(n)
    size: Any = np.int64(0)  # a plain 0 would compile each callee twice, once for the literal

    for remaining in range(20 * n + 4 * m, -1, -1):
        for i in range(n):
            z[i] = u[i]
        _backward(root, z, n)
        row, side = _most_violated(z, rows, limits, least, force, active)
        if row < 0 or size == room or remaining == 0:
            break
        normal = normals[size]
        for i in range(n):
            normal[i] = rows[i, row] if row < m else 1.0 * (i == row - m)
        _forward(root, normal, n)
        length = 1e-300
        for i in range(n):
            length += normal[i] ** 2
        length = math.sqrt(length)
        for i in range(n):
            normal[i] *= side / length
        limit, softness, cap = least, 0.0, math.inf
        if row < m:
            limit = limits[UPPER, row] if side > 0 else limits[LOWER, row]
            softness, cap = limits[SOFTNESS, row], limits[CAP, row]
        held[size, 0], held[size, 1] = side * limit / length, softness / length**2 + _PIVOT
        held[size, 2], held[size, 3] = cap * length, abs(force[row]) * length
        held[size, 4], index[size], active[row] = side / length, row, True
        for a in range(size):
            total = 0.0
            for i in range(n):
                total += normals[a, i] * normal[i]
            gram[size, a] = total
        _grow(gram, size, 1 + held[size, 1], held[size, 1])
        size += 1

        while size:  # Newton's step on the active multipliers, cut short where one meets its box
            for a in range(size):
                total = -held[a, 0] - held[a, 1] * held[a, 3]
                for i in range(n):
                    total += normals[a, i] * u[i]
                step[a] = total
            _forward(gram, step, size)
            _backward(gram, step, size)
            share = 1.0
            blocked: Any = np.int64(-1)
            for a in range(size):
                space = held[a, 3] if step[a] < 0 else held[a, 2] - held[a, 3]
                if space < share * abs(step[a]):
                    share, blocked = max(space, 0.0) / abs(step[a]), a
            for a in range(size):
                move = share * step[a]
                held[a, 3] += move
                force[index[a]] = held[a, 3] * held[a, 4]
                for i in range(n):
                    u[i] -= move * normals[a, i]
            if blocked < 0:
                break
            active[index[blocked]] = False
            if step[blocked] < 0:
                force[index[blocked]] = 0.0
            _shrink(gram, size, blocked)
            size -= 1
            for a in range(blocked, size):
                index[a] = index[a + 1]
                for i in range(5):
                    held[a, i] = held[a + 1, i]
                for i in range(n):
                    normals[a, i] = normals[a + 1, i]
    return z, force[:m]
