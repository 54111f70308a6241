"""Slices beyond the last quoted expiry, along Heston's term structure."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from volfeed.calibration.surface.arbitrage_gate import fault_of
from volfeed.calibration.surface.mixture_grid import grid_for
from volfeed.calibration.surface.quadratic_programme import programme_of, solve_run
from volfeed.calibration.surface.quality import unquoted
from volfeed.calibration.surface.quote_bands import NO_BANDS, plain_bands
from volfeed.market.arrays import Floats
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.models import black, heston
from volfeed.models.implied_vol import implied_sd
from volfeed.models.mixture import Mixture
from volfeed.models.surface import Slice, implied_sds

REACH = 3.0  # years
_TENORS = (0.1, 0.25, 0.5, 1.0, 1.5, 2.2, REACH + 0.1)
_PLACES = np.linspace(-4.5, 2.5, 29)  # standard deviations
_KEPT = 1e-3  # of each figure
_ROOM = 0.002  # of the volatility


class Extension:
    """It is kept while Heston's long end and the last expiry have hardly moved."""

    def __init__(self) -> None:
        self._made_for: Floats = np.zeros(0)
        self._last: Mixture | None = None
        self._slices: list[Slice] = []

    def slices(self, params: Floats, last: Mixture, expiry: int, now: int) -> Sequence[Slice]:
        terms = np.array([*params, last.atm_sd, expiry // DAY, now // DAY])
        same = len(self._made_for) and (abs(terms - self._made_for) <= _KEPT * abs(terms)).all()
        same = same and (terms[-2:] == self._made_for[-2:]).all()
        if same and last is not self._last and self._slices:
            same = not fault_of(self._slices[0].mixture.table, last.table)
        if not same:
            self._made_for, self._slices, before = terms, [], last
            for at, law in _extend(params, last, expiry, now).items():
                if fault_of(law.table, before.table):
                    break
                vol, before = law.atm_sd / math.sqrt((at - now) / YEAR), law
                self._slices.append(Slice(at, law, "heston", None, partial(unquoted, vol)))
        self._last = last
        return self._slices


def _extend(params: Floats, last: Mixture, last_expiry: int, now: int) -> dict[int, Mixture]:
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
        bands = plain_bands(x, mid - half, mid + half, half, firm=False)
        grid, margin = grid_for(sd, x[0], x[-1], floor.table), 0.02 * sd**2 * (1 - since / years)
        programme = programme_of(grid, bands, np.zeros(len(x), bool), NO_BANDS, margin, None)
        solution = solve_run([programme], floor, None)
        if solution is None:
            break
        floor, since = solution.mixtures[0], years
        slices[(now + int(years * YEAR)) // SECOND * SECOND] = floor
    return slices


def _variance(params: Floats, years: float, x: Floats) -> Floats:
    """Heston's total implied variance; NaN where its price is lost in rounding."""
    value = heston.time_value(params, years, x, tolerance=1e-9)
    return np.where(value > 1e-8 * math.sqrt(years), implied_sd(x, value) ** 2, np.nan)
