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
from typing import Any, NamedTuple

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Ints
from volfeed.numerics.jit import kernel
from volfeed.numerics.linear_algebra import backward, cholesky, combine, forward

# A row's limits, as the rows of a `limits` matrix.
LOWER, UPPER, SOFTNESS, CAP = range(4)

TOLERANCE = 1e-4  # in each row's own units
_BOUND_SCALE = 1e6  # the units of `z >= least`
_PIVOT = 1e-12  # keeps the active rows independent


@kernel
def _grow(factor: Floats, size: int, diagonal: float, least: float) -> None:
    """Finish row `size` of a Cholesky factor, which holds the matrix's own row on entry."""
    forward(factor, factor[size], size)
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


class Search(NamedTuple):
    """A solution in progress, which can go on after more rows have been added."""

    root: Floats  # of the Hessian
    u: Floats  # root' z, in which the objective is a plain distance
    normals: Floats  # of the active rows, each scaled to length 1
    gram: Floats
    held: Floats  # of each: limit, softness, cap, multiplier and signed scale
    places: Ints  # of each among the bounds and then the rows; the last entry is their count
    force: Floats  # on each bound and row: positive at an upper limit, negative at a lower
    active: Bools


@kernel
def begin(hessian: Floats, gradient: Floats) -> Search:
    n, root, u = len(gradient), cholesky(hessian), gradient.copy()
    forward(root, u, n)
    room = 3 * n + 40
    normals, gram, held = np.empty((room, n)), np.empty((room, room)), np.empty((room, 5))
    places = np.zeros(room + 1, np.int64)
    return Search(root, u, normals, gram, held, places, np.zeros(n), np.zeros(n, np.bool_))


@kernel
def _most_violated(
    z: Floats, rows: Floats, numbers: Ints, limits: Floats, least: float, search: Search,
    gaps: Floats,
) -> tuple[int, float]:  # fmt: skip
    """The inactive bound or row furthest from its optimality condition, and the side that it
    presses. `rows` are those with these `numbers`, and each one's distance goes into `gaps`."""
    values, n = combine(z, rows), len(z)
    worst, place, side = TOLERANCE, -1, 0.0
    for c in range(len(values)):
        r = numbers[c]
        over, under = values[c] - limits[UPPER, r], limits[LOWER, r] - values[c]
        gap, towards, force = max(over, under), 1.0 if over > under else -1.0, search.force[n + r]
        if force != 0:  # at its cap: it returns once it is back in its quadratic range
            towards = 1.0 if force > 0 else -1.0
            gap = limits[SOFTNESS, r] * limits[CAP, r] - (over if force > 0 else under)
        gaps[c] = gap
        if gap > worst and not search.active[n + r]:
            worst, place, side = gap, n + r, towards
    for i in range(n):
        if (least - z[i]) * _BOUND_SCALE > worst and not search.active[i]:
            worst, place, side = (least - z[i]) * _BOUND_SCALE, i, -1.0
    return place, side


@kernel
def _shortlist(rows: Floats, gaps: Floats) -> tuple[Floats, Ints]:
    """The violated rows, which are worked off before all are looked at again."""
    numbers, count = np.empty(len(gaps) + 1, np.int64), 0
    for r in range(len(gaps)):
        numbers[count] = r
        count += gaps[r] > -TOLERANCE
    some = np.empty((len(rows), count))
    for i in range(len(rows)):
        for c in range(count):
            some[i, c] = rows[i, np.uint64(numbers[c])]
    return some, numbers[:count]


@kernel
def solve(search: Search, rows: Floats, limits: Floats, least: float) -> tuple[Floats, Search]:
    """Return z, and the search as it then stands. `rows` begin with any that it has had before."""
    n, m = rows.shape
    root, u, normals, gram, held, index = search[:6]
    force, active, room = np.zeros(n + m), np.zeros(n + m, np.bool_), len(normals)
    for r in range(len(search.force)):
        force[r], active[r] = search.force[r], search.active[r]
    search = Search(root, u, normals, gram, held, index, force, active)
    step, z, gaps, every, size = np.empty(room), np.empty(n), np.empty(m), np.arange(m), index[-1]
    some, numbers, shortened = rows, every, False

    for remaining in range(20 * n + 4 * m, -1, -1):
        for i in range(n):
            z[i] = u[i]
        backward(root, z, n)
        place, side = _most_violated(z, some, numbers, limits, least, search, gaps)
        if place < 0 and shortened:
            place, side = _most_violated(z, rows, every, limits, least, search, gaps)
            some, numbers, shortened = rows, every, False
        if place < 0 or size == room or remaining == 0:
            break
        if size >= 2 and not shortened:  # until then the mass and the mean are still far off
            (some, numbers), shortened = _shortlist(rows, gaps), True
        normal, row = normals[size], place - n
        for i in range(n):
            normal[i] = rows[i, row] if row >= 0 else 1.0 * (i == place)
        forward(root, normal, n)
        length = 1e-300
        for i in range(n):
            length += normal[i] ** 2
        length = math.sqrt(length)
        for i in range(n):
            normal[i] *= side / length
        limit, softness, cap = least, 0.0, math.inf
        if row >= 0:
            limit = limits[UPPER, row] if side > 0 else limits[LOWER, row]
            softness, cap = limits[SOFTNESS, row], limits[CAP, row]
        held[size, 0], held[size, 1] = side * limit / length, softness / length**2 + _PIVOT
        held[size, 2], held[size, 3] = cap * length, abs(force[place]) * length
        held[size, 4], index[size], active[place] = side / length, place, True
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
            forward(gram, step, size)
            backward(gram, step, size)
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
    index[-1] = size
    return z, search
