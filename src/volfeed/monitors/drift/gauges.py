"""The figures that the drift monitor follows."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import HestonSettings
from volfeed.engine import Engine
from volfeed.estimation.historical_vol import History
from volfeed.market.instants import DAY, YEAR
from volfeed.market.key_figures import is_within_reach
from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.parametric.heston_fit import COLD_ITERATIONS, Optimiser, vector
from volfeed.parametric.heston_objective import HestonProblem
from volfeed.pricing import heston
from volfeed.pricing.components import LOG_MEAN, WEIGHT, WIDTH, atm_sd, value_and_slope
from volfeed.pricing.implied_vol import implied_sd, one_implied_sd
from volfeed.surface.calibration import ModelFit
from volfeed.surface.surface import VolSurface

_QUARTILE = 0.6745  # of the normal distribution
_INDEX_REACH = (-1.8, 1.2)  # standard deviations
_PROBES = np.array([-1.5, 0.0, 1.0])  # standard deviations


class Gauge(NamedTuple):
    value: float
    error: float
    steady: float  # the value with the events taken out


def market_gauges(engine: Engine) -> dict[str, Gauge]:
    """Those constant-maturity volatilities that the quotes determine. Deltas are by the forward."""
    gauges = {}
    if month := _at_maturity(engine, 30 * DAY):
        (atm, call, put, index), error, low, high = month
        vols = {"atm_30d": atm}
        if low < -_QUARTILE and high > _QUARTILE:
            vols |= {"risk_reversal_30d": call - put, "butterfly_30d": (call + put) / 2 - atm}
        if low < _INDEX_REACH[0] and high > _INDEX_REACH[1]:
            vols["index_30d"] = index
        gauges = {name: Gauge(float(own[0]), error, float(own[1])) for name, own in vols.items()}
    if quarter := _at_maturity(engine, 91 * DAY):
        value, steady = quarter[0][0].tolist()
        gauges["atm_91d"] = Gauge(value, quarter[1], steady)
    return gauges


def _at_maturity(engine: Engine, ahead: int) -> tuple[Floats, float, float, float] | None:
    """The volatilities of `_variances`, each with and without the events; their error; and how many
    standard deviations the quotes reach each way. Total variance is linear on the clock."""
    now = engine.book.now
    listed = [at for at, own in engine.solutions.items() if not own.fit.interpolated]
    if not (listed and is_within_reach(ahead, listed[0] - now, listed[-1] - now)):
        return None
    after, clock = bisect_left(listed, now + ahead), engine.term.clock(now)
    around = listed[max(after - 1, 0) : after + 1]
    laws, times = [engine.mixture(at) for at in around], [(at - now) / YEAR for at in around]
    years, share = min(max(ahead / YEAR, times[0]), times[-1]), 0.0
    if len(around) > 1:
        rise = laws[1].atm_sd ** 2 - laws[0].atm_sd ** 2
        share = clock.share(times[0], years, times[1], rise, clock.tilts.get(around[1], 0.0))
    variances, error, reach = np.zeros(4), 0.0, np.zeros(2)
    for at, law, weight in zip(around, laws, (1 - share, share), strict=False):
        solution = engine.solutions[at]
        variances += weight * _variances(law.table)
        error += weight * solution.precision.error_bar
        reach += weight / law.atm_sd * np.log(solution.support[1] or (1.0, 1.0))
    steady = clock.without_events(np.full(len(variances), years), variances)
    vols = np.sqrt(np.array([variances, steady]).T / years)
    return vols, float(error * vols[0, 0]), reach[0], reach[1]


@kernel
def _variances(law: Floats) -> Floats:
    """Total variance at the money, of the 25-delta call and put, and of a variance swap."""
    variances = np.zeros(4)
    for n, d1 in enumerate((0.0, -_QUARTILE, _QUARTILE)):
        sd = atm_sd(law)
        for _ in range(3 if n else 0):
            k = sd * (sd / 2 - d1)
            sd = one_implied_sd(math.exp(k), value_and_slope(law, math.exp(k), k)[0])
        variances[n] = sd * sd
    for i in range(len(law)):  # a variance swap pays minus twice the log return
        variances[3] += law[i, WEIGHT] * (law[i, WIDTH] ** 2 - 2 * law[i, LOG_MEAN])
    return variances


def fit_gauges(engine: Engine) -> dict[str, float]:
    """The share of fitted quotes that are priced outside their spread, and of all set aside."""
    assert engine.snapshot is not None
    findings, (_, _, fitted, inside) = (
        engine.snapshot.findings,
        map(sum, zip(*engine.snapshot.tallies.values(), strict=True)),
    )
    # One quote in a thin chain is a large share, and no sign of anything.
    return {
        "outside_share": (fitted - inside) / (fitted + 20),
        "rejected_share": findings.rejected / (findings.priced + 20),
    }


def history_gaps(history: History, atm: float, fits: Mapping[str, ModelFit]) -> dict[str, float]:
    """Each volatility that the options imply, less history's."""
    gaps = {"volatility": atm - history.volatility}
    if fit := fits.get("black-scholes"):
        gaps["black-scholes.sigma"] = fit.params["sigma"] - history.volatility
    if fit := fits.get("regime-switching"):
        calm, volatile = sorted((fit.params["sigma1"], fit.params["sigma2"]))
        gaps["regime-switching.calm"] = calm - history.sigma1
        gaps["regime-switching.volatile"] = volatile - history.sigma2
    if fit := fits.get("heston"):
        gaps["heston.v0"] = math.sqrt(fit.params["v0"]) - math.sqrt(history.heston.params["v0"])
    return gaps


def shape_gaps(history: History, fits: Mapping[str, ModelFit]) -> dict[str, float]:
    """The same for Heston's other parameters that a change of measure leaves alone. They are not
    volatilities, so no limit in volatility applies to them."""
    if (fit := fits.get("heston")) is None:
        return {}
    return {f"heston.{n}": fit.params[n] - history.heston.params[n] for n in ("xi", "rho")}


def probe_vols(
    surface: VolSurface, fit: ModelFit, years: Floats, level: float
) -> list[list[float]]:
    """The surface's volatilities and Heston's, at a few strikes of each of these maturities."""
    log_x = np.outer(level * np.sqrt(years), _PROBES)
    market = [
        surface.implied_vol(surface.forward(at) * np.exp(own), at)
        for at, own in zip(years.tolist(), log_x, strict=True)
    ]
    bounds = np.arange(len(years) + 1) * len(_PROBES)
    values = heston.time_values(vector(fit), years, bounds, log_x.ravel(), 1e-7, 1500, False)[0]
    sds = np.nan_to_num(implied_sd(np.exp(log_x.ravel()), np.maximum(values, 1e-14)))
    return [np.concatenate(market).tolist(), (sds / np.sqrt(years).repeat(len(_PROBES))).tolist()]


def cost_of_bounds(problem: HestonProblem, fit: ModelFit, settings: HestonSettings) -> float:
    """The share of the error that would go if the bounds at which the fit sits were lifted."""
    wider = {
        name: (-0.999, 0.999) if name == "rho" else (low / 10, high * 10)
        for name, (low, high) in settings.limits.items()
        if name in fit.at_bounds
    }
    unbound = settings.model_copy(update={"bounds": settings.bounds | wider})
    _, freed, bound = Optimiser(problem, unbound).descend(vector(fit), COLD_ITERATIONS // 4)
    return 1 - math.sqrt(freed / bound) if bound else 0.0
