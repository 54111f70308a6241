"""Small dense matrices inside kernels, where BLAS would wake a pool of threads."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel, span


@kernel
def add_squares(
    hessian: Floats, gradient: Floats, rows: Floats, targets: Floats, weights: Floats
) -> None:
    """Add sum_r weights_r (a_r'z - targets_r)^2 / 2 to an objective's lower triangle.

    Each a_r is a column of `rows`. Zeros at either end of a row cost nothing.
    """
    n, m = rows.shape
    first, last, weighted = np.zeros(n, np.int64), np.full(n, m), np.empty(m)
    for i in range(n):
        while first[i] < m and rows[i, first[i]] == 0:
            first[i] += 1
        while last[i] > first[i] and rows[i, last[i] - 1] == 0:
            last[i] -= 1
    for i in range(n):
        total = 0.0
        for r in span(first[i], last[i]):
            weighted[r] = rows[i, r] * weights[r]
            total += weighted[r] * targets[r]
        gradient[i] += total
        for j in range(0, i + 1, 4):  # four at once; past the diagonal they repeat it
            k, p, q = min(j + 1, i), min(j + 2, i), min(j + 3, i)
            start = max(first[i], min(first[j], first[k], first[p], first[q]))
            stop = min(last[i], max(last[j], last[k], last[p], last[q]))
            a = b = c = d = 0.0
            for r in span(start, stop):
                a, b = a + weighted[r] * rows[j, r], b + weighted[r] * rows[k, r]
                c, d = c + weighted[r] * rows[p, r], d + weighted[r] * rows[q, r]
            hessian[i, j] += a
            hessian[i, k] += b * (k > j)
            hessian[i, p] += c * (p > k)
            hessian[i, q] += d * (q > p)


@kernel
def combine(weights: Floats, rows: Floats) -> Floats:
    """`weights @ rows`."""
    out, whole = np.zeros(rows.shape[1]), len(weights) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for r in range(len(out)):
            out[r] += a * rows[i, r] + b * rows[i + 1, r] + c * rows[i + 2, r] + d * rows[i + 3, r]
    for i in range(whole, len(weights)):
        for r in range(len(out)):
            out[r] += weights[i] * rows[i, r]
    return out


@kernel
def cholesky(lower: Floats) -> Floats:
    """The factor of the matrix with this lower triangle. A pivot that is lost stays positive."""
    n = len(lower)
    factor, columns = np.zeros((n, n)), np.zeros((n, n))  # its transpose, which is contiguous
    for j in range(n):
        column = columns[j]
        for i in range(j, n):
            column[i] = lower[i, j]
        first = 0
        while first < j and factor[j, first] == 0:
            first += 1
        for k in range(first, j, 4):
            a, b = factor[j, k], factor[j, k + 1] if k + 1 < j else 0.0
            c, d = factor[j, k + 2] if k + 2 < j else 0.0, factor[j, k + 3] if k + 3 < j else 0.0
            p, q, r = min(k + 1, j - 1), min(k + 2, j - 1), min(k + 3, j - 1)
            for i in span(j, n):
                column[i] -= (
                    a * columns[k, i] + b * columns[p, i] + c * columns[q, i] + d * columns[r, i]
                )
        pivot = math.sqrt(max(column[j], 1e-15 * lower[j, j]))
        for i in span(j + 1, n):
            column[i] *= 1 / pivot
            factor[i, j] = column[i]
        factor[j, j] = pivot
    return factor


@kernel
def forward(factor: Floats, vector: Floats, size: int) -> None:
    """Divide by the factor, in place."""
    for i in range(size):
        total, inverse = vector[i], 1 / factor[i, i]
        for j in range(i):
            total -= factor[i, j] * vector[j]
        vector[i] = total * inverse


@kernel
def backward(factor: Floats, vector: Floats, size: int) -> None:
    """Divide by the factor's transpose, in place."""
    for i in range(size - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for j in range(i):
            vector[j] -= factor[i, j] * value


@kernel
def divide(factor: Floats, vector: Floats) -> None:
    """Divide by the factored matrix, in place."""
    forward(factor, vector, len(vector))
    backward(factor, vector, len(vector))


@kernel
def beside(left: Floats, right: Floats) -> Floats:
    both = np.empty((len(left), left.shape[1] + right.shape[1]))
    for i in range(len(left)):
        row, rest = both[i], both[i, left.shape[1] :]
        for r in range(left.shape[1]):
            row[r] = left[i, r]
        for r in range(right.shape[1]):
            rest[r] = right[i, r]
    return both
