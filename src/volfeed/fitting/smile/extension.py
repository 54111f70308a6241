"""Slices beyond the last quoted expiry, at the forecast level."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from volfeed.fitting.smile.arbitrage_gate import fault_of
from volfeed.fitting.smile.mixture_grid import grid_for
from volfeed.fitting.smile.quadratic_programme import NO_BACKBONE, Hints, programme_of, solve_run
from volfeed.fitting.smile.quality import unquoted
from volfeed.fitting.smile.quote_bands import NO_BANDS, plain_bands
from volfeed.fitting.term.term_fit import Forecast, TermFit
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.numerics.arrays import Floats
from volfeed.pricing import black, heston
from volfeed.pricing.implied_vol import implied_sd
from volfeed.pricing.mixture import Mixture
from volfeed.surface.surface import Slice, implied_sds

REACH = 3.0  # years
_TENORS = (0.04, 0.1, 0.25, 0.5, 1.0, 1.5, 2.2, REACH + 0.1)
_PLACES = np.linspace(-4.5, 2.5, 29)  # standard deviations
_MONEY = int(abs(_PLACES).argmin())
_KEPT = 1e-3  # of each figure
_ROOM = 0.002  # of the volatility
# Heston's own variance is out by so many times its misfit, times its tenor over the quotes' reach.
_GEARING, _LEAST_MISFIT = 6.0, 1e-3
_HESTON = 0.25  # its least share in the smile's shape
_FELLER = 6.0  # xi^2 over 2 kappa theta: whole chains have about 5, and short expiries ask for more


class Extension:
    """It is kept while the forecast, Heston and the last expiry have hardly moved."""

    def __init__(self, term: TermFit) -> None:
        self._term = term
        self._made_for: Floats = np.zeros(0)
        self._last: Mixture | None = None
        self._made: tuple[list[Slice], dict[int, float]] = [], {}

    def slices(
        self, params: Floats, misfit: float, last: Mixture, expiry: int, now: int
    ) -> tuple[list[Slice], dict[int, float]]:
        """With their tilts. `misfit` is Heston's error, as a share of the volatility."""
        start, slices = (expiry - now) / YEAR, self._made[0]
        tenors = [years for years in _TENORS if years > 1.3 * start or years > REACH > start]
        if not tenors:
            return [], {}
        terms = np.array([*params, last.atm_sd, self._term.count, expiry // DAY, now // DAY])
        same = len(self._made_for) and (abs(terms - self._made_for) <= _KEPT * abs(terms)).all()
        same = same and (terms[-3:] == self._made_for[-3:]).all()
        if same and last is not self._last and slices:
            same = not fault_of(slices[0].mixture.table, last.table)
        if not same:
            expiries = [(now + int(years * YEAR)) // SECOND * SECOND for years in tenors]
            forecast = self._term.forecast([expiry, *expiries])
            steps = zip(tenors, *_levels(forecast, params, misfit, start, tenors), strict=True)
            laws, errors, slices = _extend(params, last, start, steps), forecast.errors.tolist(), []
            for at, years, error, law in zip(expiries, tenors, errors, laws, strict=False):
                bar = error / (2 * law.atm_sd * math.sqrt(years))
                slices.append(Slice(at, law, "heston", None, partial(unquoted, bar)))
            tilts = dict(zip(expiries, forecast.tilts.round(4).tolist(), strict=True))
            self._made_for, self._made = terms, (slices, tilts)
        self._last = last
        return self._made


def _levels(
    forecast: Forecast, params: Floats, misfit: float, start: float, tenors: Sequence[float]
) -> tuple[list[float], list[float]]:
    """The variance that is added at the money by each tenor, and the trust in Heston there.

    Heston counts as far as it fits the quotes, and as far as they reach.
    """
    own = np.array([_variance(params, years, np.ones(1))[0] for years in (start, *tenors)])
    doubt = _GEARING * max(misfit, _LEAST_MISFIT) * np.array(tenors) / start * forecast.steady
    trust = np.where(own[1:] > own[0], forecast.errors**2 / (forecast.errors**2 + doubt**2), 0.0)
    steady = forecast.steady + trust * np.nan_to_num(own[1:] - own[0] - forecast.steady)
    return (steady + forecast.lumps).tolist(), trust.tolist()


def _extend(
    params: Floats, last: Mixture, start: float, steps: Iterable[tuple[float, float, float]]
) -> Iterator[Mixture]:
    """Each step is a tenor with its two `_levels`. Its smile blends two guesses: the last one,
    which in standard deviations changes little with time; and that with Heston's further variance.
    """
    edges = np.exp(np.array([-3.5, 2.0]) * last.atm_sd)
    shape = (implied_sds(last, np.exp(_PLACES * last.atm_sd)) / last.atm_sd) ** 2
    floor, since = last, start
    for years, added, trust in steps:
        level, own = last.atm_sd**2 + added, params.copy()
        own[3] = min(own[3], math.sqrt(2 * _FELLER * own[1] * own[2]) / (1 - trust + 1e-9))
        x = np.exp(_PLACES * math.sqrt(level))
        near = np.clip(x, *edges)
        further = _variance(own, years, x) - _variance(own, start, near)
        gap = implied_sds(last, near) ** 2 + further * added / further[_MONEY] - level * shape
        variance = level * shape + (_HESTON + (1 - _HESTON) * trust) * gap
        variance = variance if np.isfinite(gap).sum() > 2 else level * shape
        x, variance = x[variance > 0], variance[variance > 0]
        if len(x) < 3:
            break
        sds = np.sqrt(variance)
        sd = float(np.interp(1.0, x, sds))
        mid, half = black.time_value(x, sds), _ROOM * sds * np.maximum(black.vega(x, sds), 0.01)
        bands = plain_bands(x, mid - half, mid + half, half, firm=False)
        grid, margin = grid_for(sd, x[0], x[-1], floor.table), 0.02 * sd**2 * (1 - since / years)
        hints = Hints(NO_BANDS, NO_BACKBONE, sd)
        programme = programme_of(grid, bands, np.zeros(len(x), bool), hints, margin)
        solution = solve_run([programme], floor, None)
        if solution is None or fault_of(solution.mixtures[0].table, floor.table):
            break
        floor, since = solution.mixtures[0], years
        yield floor


def _variance(params: Floats, years: float, x: Floats) -> Floats:
    """Heston's total implied variance; NaN where its price is lost in rounding."""
    value = heston.time_value(params, years, x, tolerance=1e-9)
    return np.where(value > 1e-8 * math.sqrt(years), implied_sd(x, value) ** 2, np.nan)
