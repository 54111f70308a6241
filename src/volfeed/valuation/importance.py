"""Importance sampling: moving the draws to where an option pays."""

import math
from collections.abc import Callable

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import normal_densities
from volfeed.valuation.local_vol import LocalVol, looked_up
from volfeed.valuation.marginals import SCORES

# It moves the draws (steps by paths) in place, and returns each path's likelihood ratio.
Guide = Callable[[Floats], Floats]

_REACH = 12.0  # standard deviations of a step


def likeliest_score(paid: Floats, side: float) -> float:
    """Where a payoff, given at `SCORES`, times the density peaks."""
    return float(
        SCORES[np.argmax(paid * normal_densities(SCORES))] if paid.any() else side * SCORES[-1]
    )


def shifted(shifts: Floats) -> Guide:
    def guide(draws: Floats) -> Floats:
        ratios: Floats = np.exp(-shifts @ draws - shifts @ shifts / 2)
        draws += shifts[:, None]
        return ratios

    return guide


def towards_value(model: LocalVol, paid: Floats) -> Guide:
    """Each step leans by the slope of the log of the option's value, from where the path is.

    One shift would not do: a fat tail is reached by a leap, which may come at any time. The model
    has one step to a period, and `paid` is given at the last period's places.
    """
    shifts, logs = list[Floats](), np.log(paid + 1e-250)
    for step, period in reversed([*enumerate(model.periods)]):
        if shifts:
            logs = np.interp(period.onward, model.periods[step + 1].places, logs)
        spacing = (period.places[1] - period.places[0]) / math.sqrt(model.variances[step])
        reach = math.ceil(_REACH / spacing)
        weights = spacing * normal_densities(spacing * np.arange(-reach, reach + 1))
        logs = np.log(np.convolve(np.pad(np.exp(logs), reach, "edge"), weights, "valid"))
        shifts.insert(0, np.gradient(logs, spacing).clip(-_REACH / 2, _REACH / 2))

    def guide(draws: Floats) -> Floats:
        places, log_ratios = np.zeros((2, draws.shape[1]))
        for step, (period, table) in enumerate(zip(model.periods, shifts, strict=True)):
            shift = looked_up(places, period.places, table)
            log_ratios -= shift * (draws[step] + shift / 2)
            draws[step] += shift
            places = model.onward(step, places + math.sqrt(model.variances[step]) * draws[step])
        ratios: Floats = np.exp(log_ratios)
        return ratios

    return guide
