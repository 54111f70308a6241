"""Processes that turn normal draws (steps by paths) into log levels over the forward, in place."""

import math
from collections.abc import Callable

import numpy as np

from volfeed.jit import kernel
from volfeed.market.arrays import Floats
from volfeed.valuation.local_vols import LocalVols

Process = Callable[[Floats, np.random.Generator], None]


def local_vol(table: LocalVols, dt: float, start: float = 0.0) -> Process:
    return lambda draws, _: _local_vol(draws, table.vols, table.first, table.spacing, dt, start)


def heston(params: Floats, dt: float) -> Process:
    return lambda draws, random: _heston(draws, random.standard_normal(draws.shape), params, dt)


def regime_switching(params: Floats, dt: float) -> Process:
    return lambda draws, random: _regimes(draws, random, params, dt)


@kernel
def _local_vol(
    draws: Floats, vols: Floats, first: Floats, spacing: Floats, dt: float, start: float
) -> None:
    logs, root = np.full(draws.shape[1], start), math.sqrt(dt)
    for step in range(len(draws)):
        row, own, origin, inverse = draws[step], vols[step], first[step], 1 / spacing[step]
        for path in range(len(logs)):
            place = min(max((logs[path] - origin) * inverse, 0.0), len(own) - 1.001)
            at = int(place)
            sd = root * (own[at] + (place - at) * (own[at + 1] - own[at]))
            logs[path] += sd * (row[path] - sd / 2)
            row[path] = logs[path]


@kernel
def _heston(draws: Floats, others: Floats, params: Floats, dt: float) -> None:
    """Euler's scheme with full truncation (Lord, Koekkoek and van Dijk)."""
    v0, kappa, theta, xi, rho = params
    logs, variances = np.zeros(draws.shape[1]), np.full(draws.shape[1], v0)
    rest, pull = math.sqrt(1 - rho * rho), -math.expm1(-kappa * dt)
    for step in range(len(draws)):
        for path in range(len(logs)):
            variance, z = max(variances[path], 0.0), draws[step, path]
            sd = math.sqrt(variance * dt)
            variances[path] += pull * (theta - variance) + xi * sd * (
                rho * z + rest * others[step, path]
            )
            logs[path] += sd * (z - sd / 2)
            draws[step, path] = logs[path]


@kernel
def _regimes(draws: Floats, random: np.random.Generator, params: Floats, dt: float) -> None:
    """Switches come at their exact times, so the steps bring no error."""
    for path in range(draws.shape[1]):
        regime, log = int(params[4]) - 1, 0.0
        stay = random.standard_exponential() / params[2 + regime]
        for step in range(len(draws)):
            left, variance = dt, 0.0
            while stay < left:
                variance, left, regime = (
                    variance + params[regime] ** 2 * stay,
                    left - stay,
                    1 - regime,
                )
                stay = random.standard_exponential() / params[2 + regime]
            variance, stay = variance + params[regime] ** 2 * left, stay - left
            log += math.sqrt(variance) * draws[step, path] - variance / 2
            draws[step, path] = log
