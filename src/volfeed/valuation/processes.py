"""Processes that turn normal draws (steps by paths) into log levels over the forward, in place."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.pricing.families import FAMILIES
from volfeed.valuation.local_vol import LocalVol

Process = Callable[[Floats, np.random.Generator], None]


def family_of(params: Mapping[str, float]) -> str:
    """A process is told by its parameters."""
    if "v0" in params:
        return "heston"
    return "regime-switching" if "sigma1" in params else "black-scholes"


def of_params(params: Mapping[str, float], dts: Floats, years: float = 0.0) -> Process:
    """Changes of regime are drawn for `years` at least, so that shorter runs share them."""
    family = family_of(params)
    vector = np.array([params[name] for name in FAMILIES[family].parameters], float)
    if family == "heston":
        return lambda draws, random: _heston(
            draws, random.standard_normal(draws.shape), vector, dts
        )
    if family == "regime-switching":
        return lambda draws, random: _regimes(draws, random, vector, dts, years)
    return lambda draws, _: _lognormal(draws, vector[0] * np.sqrt(dts)[:, None])


def local_vol(model: LocalVol, start: float = 0.0) -> Process:
    def process(draws: Floats, _: np.random.Generator) -> None:
        places = np.full(draws.shape[1], start)
        for step, sd in enumerate(np.sqrt(model.variances).tolist()):
            places += sd * draws[step]
            draws[step], places = model.logs(step, places), model.onward(step, places)

    return process


def _lognormal(draws: Floats, sds: Floats) -> None:
    draws -= sds / 2
    draws *= sds
    for step in range(1, len(draws)):
        draws[step] += draws[step - 1]


@kernel
def _heston(draws: Floats, others: Floats, params: Floats, dts: Floats) -> None:
    """Euler's scheme with full truncation (Lord, Koekkoek and van Dijk)."""
    v0, kappa, theta, xi, rho = params
    logs, variances = np.zeros(draws.shape[1]), np.full(draws.shape[1], v0)
    rest = math.sqrt(1 - rho * rho)
    for step in range(len(draws)):
        dt, pull = dts[step], -math.expm1(-kappa * dts[step])
        for path in range(len(logs)):
            variance, z = max(variances[path], 0.0), draws[step, path]
            sd = math.sqrt(variance * dt)
            variances[path] += pull * (theta - variance) + xi * sd * (
                rho * z + rest * others[step, path]
            )
            logs[path] += sd * (z - sd / 2)
            draws[step, path] = logs[path]


@kernel
def _regimes(
    draws: Floats, random: np.random.Generator, params: Floats, dts: Floats, years: float
) -> None:
    """Switches come at their exact times, so the steps bring no error."""
    for path in range(draws.shape[1]):
        regime, log, now = int(params[4]) - 1, 0.0, 0.0
        switch = random.standard_exponential() / params[2 + regime]
        for step in range(len(draws)):
            variance, end = 0.0, now + dts[step]
            while switch < end:
                variance += params[regime] ** 2 * (switch - now)
                now, regime = switch, 1 - regime
                switch += random.standard_exponential() / params[2 + regime]
            variance, now = variance + params[regime] ** 2 * (end - now), end
            log += math.sqrt(variance) * draws[step, path] - variance / 2
            draws[step, path] = log
        while switch < years:
            regime = 1 - regime
            switch += random.standard_exponential() / params[2 + regime]
