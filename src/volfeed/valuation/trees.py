"""The Cox-Ross-Rubinstein tree, and Bollen's pentanomial tree for two regimes."""

import math
from collections.abc import Callable

import numpy as np

from volfeed.errors import InputError
from volfeed.numerics.arrays import Floats
from volfeed.valuation.market import Market

Payoff = Callable[[Floats], Floats]


def binomial(
    market: Market, payoff: Payoff, years: float, sigma: float, steps: int, american: bool
) -> float:
    dt = years / steps
    jump = sigma * math.sqrt(dt)
    growth = math.exp((market.rate - market.dividend_yield) * dt)
    up = (growth - math.exp(-jump)) / (2 * math.sinh(jump))
    _require_chances(np.array([up, 1 - up]), steps)
    exercise = _exercise(market, payoff, years, steps, jump, 1)
    values = exercise(steps)[::2]
    for step in range(steps - 1, -1, -1):
        values = math.exp(-market.rate * dt) * (up * values[1:] + (1 - up) * values[:-1])
        values = np.maximum(values, exercise(step)[::2]) if american else values
    return float(values[0])


def pentanomial(
    market: Market, payoff: Payoff, years: float, params: Floats, steps: int, american: bool
) -> float:
    """The volatile regime's step is twice the calm one's, so that nodes recombine."""
    dt, sigmas = years / steps, params[:2]
    first = (market.rate - market.dividend_yield - sigmas**2 / 2) * dt
    second = sigmas**2 * dt + first**2
    reach = np.array([1, 2] if sigmas[0] <= sigmas[1] else [2, 1])
    jump = float((np.sqrt(second) / reach).max())
    up, down = ((second / (reach * jump) ** 2 + s * first / (reach * jump)) / 2 for s in (1, -1))
    _require_chances(np.append(up, down), steps)
    # Each regime's chance of having changed, also where it may change twice within a step.
    pace = params[2] + params[3] + 1e-300
    switch = (-params[2:4] / pace * math.expm1(-pace * dt / 2))[:, None]
    exercise = _exercise(market, payoff, years, steps, jump, 2)
    values = np.tile(exercise(steps), (2, 1))
    for step in range(steps - 1, -1, -1):
        values += switch * (values[::-1] - values)
        moved = [
            own[2:-2]
            + up[r] * (np.roll(own, -reach[r]) - own)[2:-2]
            + down[r] * (np.roll(own, reach[r]) - own)[2:-2]
            for r, own in enumerate(values)
        ]
        values = math.exp(-market.rate * dt) * np.array(moved)
        values += switch * (values[::-1] - values)
        values = np.maximum(values, exercise(step)) if american else values
    return float(values[int(params[4]) - 1, 0])


def _exercise(
    market: Market, payoff: Payoff, years: float, steps: int, jump: float, reach: int
) -> Callable[[int], Floats]:
    """The payoff at each level that a step can have reached."""
    escrow, top = market.escrow(np.linspace(0, years, steps + 1)), reach * steps
    logs = np.minimum(jump * np.arange(-top, top + 1), 300)
    levels = market.forwards(np.zeros(1)) * np.exp(logs)
    return lambda step: payoff(levels[top - reach * step : top + reach * step + 1] + escrow[step])


def _require_chances(chances: Floats, steps: int) -> None:
    if chances.min() < 0:
        raise InputError(
            f"with {steps} steps a branch has the chance {chances.min():.3g}, as the drift "
            "outruns the volatility: use more steps"
        )
