"""Slices beyond the last quoted expiry, along Heston's term structure."""

import math

import numpy as np

from volfeed.calibration.surface.mixture_grid import grid_for
from volfeed.calibration.surface.quadratic_programme import programme_of, solve_run
from volfeed.calibration.surface.quote_bands import QuoteBands
from volfeed.market.arrays import Floats
from volfeed.market.instants import SECOND, YEAR
from volfeed.models import black, heston
from volfeed.models.implied_vol import implied_sd
from volfeed.models.mixture import Mixture, time_value_basis
from volfeed.models.surface import implied_sds

REACH = 3.0  # years
_TENORS = (0.1, 0.25, 0.5, 1.0, 1.5, 2.2, REACH + 0.1)
_PLACES = np.linspace(-4.5, 2.5, 29)  # standard deviations
_ROOM = 0.002  # of the volatility


def extend(params: Floats, last: Mixture, last_expiry: int, now: int) -> dict[int, Mixture]:
    """At each moneyness, add Heston's further total variance to the market's own."""
    start = (last_expiry - now) / YEAR
    tenors = [years for years in _TENORS if years > 1.3 * start or years > REACH > start]
    edges = np.exp(np.array([-3.5, 2.0]) * last.atm_sd)
    slices, floor, since = {}, last, start
    for years in tenors:
        added = heston.atm_variance(params, years) - heston.atm_variance(params, start)
        x = np.exp(_PLACES * math.sqrt(last.atm_sd**2 + added))
        near = np.clip(x, *edges)
        basis_risk = implied_sds(last, near) ** 2 - _variance(params, start, near)
        variance = _variance(params, years, x) + basis_risk
        x, variance = x[variance > 0], variance[variance > 0]
        if len(x) < 3:
            break
        sds = np.sqrt(variance)
        sd = float(np.interp(1.0, x, sds))
        mid, half = black.time_value(x, sds), _ROOM * sds * np.maximum(black.vega(x, sds), 0.01)
        every = np.ones(len(x), bool)
        bands = QuoteBands(x, mid - half, mid + half, half, half, every, ~every)
        grid = grid_for(sd, x[0], x[-1], floor)
        basis = time_value_basis(x, grid.means, grid.widths)
        margin = 0.02 * sd**2 * (years - since) / years
        solution = solve_run([programme_of(grid, basis, bands, every, margin, None)], floor, None)
        if solution is None:
            break
        floor, since = solution.mixtures[0], years
        slices[(now + int(years * YEAR)) // SECOND * SECOND] = floor
    return slices


def _variance(params: Floats, years: float, x: Floats) -> Floats:
    """Heston's total implied variance; NaN where its price is lost in rounding."""
    value = heston.time_value(params, years, x, tolerance=1e-9)
    return np.where(value > 1e-8 * math.sqrt(years), implied_sd(x, value) ** 2, np.nan)
