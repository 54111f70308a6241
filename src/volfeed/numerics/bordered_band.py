"""Normal equations whose matrix is a band with a border, solved in time linear in their size.

The unknowns are a long run in which each is tied only to the next few, followed by a few shared
ones that are tied to all. Row i of a `matrix` holds its entries with the unknowns i, i + 1, ...,
i + BAND - 1 of the run, and then those with the shared unknowns.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel

BAND = 6


@inlined
def slot(i: int, k: int, run: int) -> int:
    """Return the column of row i that holds its entry with the unknown k, for k >= i."""
    return k - i if k < run else BAND + k - run


@inlined
def _unknown(i: int, column: int, run: int) -> int:
    """Return the unknown after i that a column of row i stands for, or -1 if there is none."""
    k = i + column if column < BAND else run + column - BAND
    return k if k > i and (column >= BAND or k < run) else -1


@kernel
def factorise(matrix: Floats, run: int) -> None:
    """Replace a positive definite matrix by its Cholesky factor."""
    for i in range(len(matrix)):
        own = slot(i, i, run)
        pivot = matrix[i, own] = math.sqrt(max(matrix[i, own], 1e-12))
        for a in range(own + 1, matrix.shape[1]):
            matrix[i, a] /= pivot
        for a in range(own + 1, matrix.shape[1]):
            k, entry = _unknown(i, a, run), matrix[i, a]
            if k < 0 or not entry:
                continue
            for b in range(a, BAND):
                matrix[k, b - a] -= entry * matrix[i, b]
            for b in range(max(a, BAND), matrix.shape[1]):
                matrix[k, b] -= entry * matrix[i, b]


@kernel
def solve(factor: Floats, vector: Floats, run: int) -> None:
    """Divide a vector by the factored matrix, in place."""
    for i in range(len(vector)):
        vector[i] /= factor[i, slot(i, i, run)]
        for a in range(factor.shape[1]):
            k = _unknown(i, a, run)
            if k >= 0:
                vector[k] -= factor[i, a] * vector[i]
    for i in range(len(vector) - 1, -1, -1):
        for a in range(factor.shape[1]):
            k = _unknown(i, a, run)
            if k >= 0:
                vector[i] -= factor[i, a] * vector[k]
        vector[i] /= factor[i, slot(i, i, run)]


@kernel
def inverse(factor: Floats, run: int) -> Floats:
    """Return the inverse's entries within the band and the border, by Takahashi's recursion."""
    found = np.zeros_like(factor)
    for i in range(len(factor) - 1, -1, -1):
        own = slot(i, i, run)
        for b in range(factor.shape[1] - 1, own - 1, -1):
            j = i if b == own else _unknown(i, b, run)
            if j < 0:
                continue
            total = (j == i) / factor[i, own]
            for a in range(own + 1, factor.shape[1]):
                k = _unknown(i, a, run)
                if k >= 0:
                    total -= factor[i, a] * found[min(j, k), slot(min(j, k), max(j, k), run)]
            found[i, b] = total / factor[i, own]
    return found
