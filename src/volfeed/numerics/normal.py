"""The standard normal distribution: for one number inside a kernel, and for arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike

from volfeed.numerics.arrays import Floats
from volfeed.numerics.bumped import base
from volfeed.numerics.jit import inlined, kernel

ROOT_TWO_PI = math.sqrt(2 * math.pi)

# How precise the distribution function must be, from the quickest to the slowest.
ROUGH = 0  # to 3e-7, and to 4e-4 of a tail, for z within 8
ABSOLUTE = 1  # to 1e-14
RELATIVE = 2  # to 1e-14, and to 1e-9 of itself however small it is
EXACT = 3  # to the last digits

_STEPS = 32  # table entries for each unit of z


def _taylor_table() -> Floats:
    """Return six Taylor coefficients of the distribution function at each entry from -8 to 8."""
    z = np.arange(-8 * _STEPS, 8 * _STEPS + 1) / _STEPS
    hermite = (np.ones_like(z), -z, z**2 - 1, 3 * z - z**3, z**4 - 6 * z**2 + 3)
    terms: list[Floats] = [
        np.array([*map(exact_cdf, z)]),
        *(normal_densities(z) * h / math.factorial(n + 1) for n, h in enumerate(hermite)),
    ]
    return np.ascontiguousarray(np.array(terms).T)


def exact_cdf(z: float) -> float:
    """Evaluate the distribution function in plain Python, for tables that are built at import."""
    return math.erfc(-z * math.sqrt(0.5)) / 2


def normal_densities(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / ROOT_TWO_PI


def normal_cdfs(z: Floats) -> Floats:
    """Evaluate the distribution function. scipy's takes longer to import than a whole fit."""
    return _cdfs(np.array(z, float).ravel()).reshape(np.shape(z))


def normal_quantiles(probability: ArrayLike) -> Floats:
    from scipy.special import ndtri  # slow to import, and a fit does without

    return np.asarray(ndtri(np.asarray(probability, float)))


_TABLE, _compiled_exact_cdf = _taylor_table(), inlined(exact_cdf)


@inlined
def normal_density(z: float) -> float:
    return math.exp(-z * z / 2) / ROOT_TWO_PI


@inlined
def normal_cdf(z: float, precision: int) -> float:
    """Evaluate the distribution function. A constant `precision` costs no branch."""
    if precision == EXACT or (precision == RELATIVE and not z > -6):
        return _compiled_exact_cdf(z)
    z = min(z, 8.0) + 8.0 if z > -8.0 else 0.0  # NaN must not become an index
    entry = np.uint32(np.int32(base(z) * _STEPS + 0.5))
    h, c = z - np.int32(entry) * (1 / _STEPS), _TABLE
    rough: float = c[entry, 0] + h * (c[entry, 1] + h * c[entry, 2])
    if precision == ROUGH:
        return rough
    rest = c[entry, 2] + h * c[entry, 3] + h * h * (c[entry, 4] + h * c[entry, 5])
    value: float = c[entry, 0] + h * c[entry, 1] + h * h * rest
    return value


@kernel
def _cdfs(z: Floats) -> Floats:
    for i in range(len(z)):
        z[i] = normal_cdf(z[i], EXACT)
    return z
