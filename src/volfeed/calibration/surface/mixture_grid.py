"""The fixed means and widths of an expiry's mixture: dense at the money, sparse in the wings."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from volfeed.market.arrays import Floats
from volfeed.models import black
from volfeed.models.mixture import Mixture, time_value_basis
from volfeed.models.qp_solver import combine

STEP = 0.13
_SCALE = 1.2  # of the sinh, in standard deviations
_WIDTH = 0.8  # of the spacing
_LEAST_REACH = (-6.0, 4.5)  # standard deviations
_PAST_QUOTES = (4, 3)  # components: a flat run of minimum ticks needs mass well beyond it
_TAIL = 2.5
_BODY = (-4.4, 2.9)  # standard deviations within which a second mode needs the quotes' support
_FURTHEST = 14.0  # in log-moneyness


class Grid(NamedTuple):
    means: Floats
    widths: Floats
    mass: Floats  # a heavy-tailed law on the components, by which their weights are scaled
    roughness: Floats  # the quadratic form of the third differences
    checks: Floats  # the moneyness at which calendar order is first imposed
    check_basis: Floats
    rises: Floats  # of each component's density from point to point of the body, relative
    densities: Floats  # at those points


def grid_for(sd: float, lowest: float, highest: float, floor: Mixture | None) -> Grid:
    """A grid past the quoted moneyness, and as wide as the previous expiry's.

    Its scale is a whole number of steps, so that far from the money all expiries share their
    components, and one can lie just above another.
    """
    notch = round(math.log(_SCALE * min(max(sd, 1e-5), 4.0)) / STEP)
    scale = math.exp(notch * STEP)

    def index(log_x: float) -> float:
        return math.asinh(min(max(log_x, -_FURTHEST), _FURTHEST) / scale) / STEP

    first = min(index(math.log(lowest)) - _PAST_QUOTES[0], index(_LEAST_REACH[0] * sd))
    last = max(index(math.log(highest)) + _PAST_QUOTES[1], index(_LEAST_REACH[1] * sd))
    if floor is not None:
        first = min(first, index(math.log(floor.means[0])))
        last = max(last, index(math.log(floor.means[-1])))
    return _grid(notch, round(first), round(last))


@lru_cache(maxsize=1024)
def _grid(notch: int, first: int, last: int) -> Grid:
    scale = math.exp(notch * STEP)
    u = np.arange(first, last + 1) * STEP
    means, spacing = np.exp(scale * np.sinh(u)), scale * STEP * np.cosh(u)
    widths = _WIDTH * spacing
    mass = np.cosh(u) ** -_TAIL / (1 + means)
    third = np.diff(np.eye(len(u)), 3, axis=0)
    halves = np.arange(2 * first - 6, 2 * last + 7) * (STEP / 2)
    checks = np.exp(scale * np.sinh(halves))
    roughness = np.einsum("ki,kj->ij", third, third)
    mass /= mass.sum()
    body = checks[(np.sinh(halves) > _BODY[0] / _SCALE) & (np.sinh(halves) < _BODY[1] / _SCALE)]
    z = np.log(body / means[:, None]) / widths[:, None] + widths[:, None] / 2
    densities = black.normal_density(z) / np.outer(widths, body)
    rises = np.diff(densities) / combine(mass, densities)[1:]
    basis = time_value_basis(checks, means, widths)
    return Grid(means, widths, mass, roughness, checks, basis, rises, densities)
