"""A surface's local volatility, tabulated for the steps of a simulation or a grid."""

import math
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from volfeed.market.arrays import Floats
from volfeed.models.surface import VolSurface, mean_local_vol

_POINTS, _KNOTS = 161, 60
_MOST = 6.0  # times the volatility at the money
_REACH = (-9.0, 5.0)  # standard deviations


class LocalVols(NamedTuple):
    """For each step, volatilities evenly spaced in the logarithm of the level over its forward."""

    vols: Floats
    first: Floats
    spacing: Floats

    def at(self, step: int, logs: Floats) -> Floats:
        places = self.first[step] + self.spacing[step] * np.arange(_POINTS)
        vols: Floats = np.interp(logs, places, self.vols[step])
        return vols


def constant(vol: float, steps: int) -> LocalVols:
    return LocalVols(np.full((steps, _POINTS), vol), np.zeros(steps), np.ones(steps))


def tabulate(surface: VolSurface, times: Floats) -> LocalVols:
    """Local variance jumps at each listed expiry, so each step gets its mean over the step."""
    end = float(times[-1])
    listed = [(expiry - surface.as_of) / timedelta(days=365) for expiry in surface.expiries]
    knots = np.union1d(end * np.linspace(0, 1, _KNOTS + 1) ** 2, [at for at in listed if at < end])
    places, variances = [], []
    for early, late in pairwise(knots.tolist()):
        middle = (early + late) / 2
        forward = surface.forward(middle)
        sd = surface.implied_vol(forward, middle) * math.sqrt(middle)
        places.append(sd * np.linspace(*_REACH, _POINTS))
        vols = mean_local_vol(surface, np.exp(places[-1]), early, late)
        # Far out in a short tail Dupire's ratio soars. A day's step there would become a crash.
        most = _MOST * max(float(np.interp(0, places[-1], vols)), sd / math.sqrt(middle))
        variances.append(np.minimum(vols, most) ** 2)
    table = constant(0.0, len(times) - 1)
    for step in range(len(times) - 1):
        shares = np.diff(np.clip(knots, *times[step : step + 2])) / (times[step + 1] - times[step])
        within = np.flatnonzero(shares)
        own = places[within[-1]]
        table.vols[step] = np.sqrt(
            sum(shares[n] * np.interp(own, places[n], variances[n]) for n in within)
        )
        table.first[step], table.spacing[step] = own[0], own[1] - own[0]
    return table
