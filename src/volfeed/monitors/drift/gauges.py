"""The figures that the drift monitor follows."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from volfeed.calibration.engine import Engine
from volfeed.calibration.parametric.heston_fit import (
    COLD_ITERATIONS,
    Box,
    ModelFit,
    descend,
    vector,
)
from volfeed.calibration.parametric.heston_objective import HestonProblem
from volfeed.calibration.tracking.marks import Marks
from volfeed.calibration.tracking.state import COUNTED, INSIDE
from volfeed.config.calibration import HestonSettings
from volfeed.jit import kernel
from volfeed.market.arrays import Floats
from volfeed.market.instants import DAY, YEAR
from volfeed.market.rejection_reasons import Reason
from volfeed.models import heston
from volfeed.models.components import LOG_MEAN, WEIGHT, WIDTH, atm_sd, value_and_slope
from volfeed.models.historical_vol import History
from volfeed.models.implied_vol import implied_sd, one_implied_sd
from volfeed.models.surface import VolSurface

_QUARTILE = 0.6745  # of the normal distribution
_REACH = (0.5, 4.0)  # times a maturity, within which one expiry alone can stand for it
_INDEX_REACH = (-1.8, 1.2)  # standard deviations
_PROBES = np.array([-1.5, 0.0, 1.0])  # standard deviations


class Gauge(NamedTuple):
    value: float
    error: float


def market_gauges(engine: Engine) -> dict[str, Gauge]:
    """Those constant-maturity volatilities that the quotes determine. Deltas are by the forward."""
    gauges = {}
    if month := _at_maturity(engine, 30 * DAY):
        (atm, call, put, index), error, low, high = month
        gauges["atm_30d"] = Gauge(atm, error)
        if low < -_QUARTILE and high > _QUARTILE:
            gauges["risk_reversal_30d"] = Gauge(call - put, error)
            gauges["butterfly_30d"] = Gauge((call + put) / 2 - atm, error)
        if low < _INDEX_REACH[0] and high > _INDEX_REACH[1]:
            gauges["index_30d"] = Gauge(index, error)
    if quarter := _at_maturity(engine, 91 * DAY):
        gauges["atm_91d"] = Gauge(quarter[0][0], quarter[1])
    return gauges


def _at_maturity(engine: Engine, ahead: int) -> tuple[list[float], float, float, float] | None:
    """The volatilities of `_variances`, their error, and how many standard deviations the quotes
    reach each way. As in the VIX, total variance is linear in time."""
    now = engine.book.now
    listed = [at for at, own in engine.solutions.items() if not own.fit.interpolated]
    after = bisect_left(listed, now + ahead)
    around = listed[max(after - 1, 0) : after + 1]
    if len(around) < 2 and not (around and _REACH[0] <= (around[0] - now) / ahead <= _REACH[1]):
        return None
    times = [(at - now) / YEAR for at in around]
    years = min(max(ahead / YEAR, times[0]), times[-1])
    share = (years - times[0]) / (times[-1] - times[0]) if len(around) > 1 else 0.0
    variances, error, reach = np.zeros(4), 0.0, np.zeros(2)
    for at, weight in zip(around, (1 - share, share), strict=False):
        law, solution = engine.mixture(at), engine.solutions[at]
        variances += weight * _variances(law.table)
        error += weight * solution.precision.error_bar
        reach += weight / law.atm_sd * np.log(solution.support[1] or (1.0, 1.0))
    vols = np.sqrt(variances / years).tolist()
    return vols, error * vols[0], reach[0], reach[1]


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


def fit_gauges(marks: Marks) -> dict[str, float]:
    """The share of fitted quotes that are priced outside their spread, and of all set aside."""
    fitted = marks.flags & COUNTED > 0
    outside, rejected = (
        fitted & (marks.flags & INSIDE == 0),
        marks.verdicts >= Reason.ARBITRAGE.value,
    )
    # One quote in a thin chain is a large share, and no sign of anything.
    return {
        "outside_share": np.count_nonzero(outside) / (np.count_nonzero(fitted) + 20),
        "rejected_share": np.count_nonzero(rejected) / (np.count_nonzero(marks.flags) + 20),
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
        rise = history.in_regime2 * (history.sigma2**2 - history.sigma1**2)
        gaps["heston.v0"] = math.sqrt(fit.params["v0"]) - math.sqrt(history.sigma1**2 + rise)
    return gaps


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
    box = Box(settings.model_copy(update={"bounds": settings.bounds | wider}))
    _, freed, bound = descend(problem, vector(fit), box, COLD_ITERATIONS // 4)
    return 1 - math.sqrt(freed / bound) if bound else 0.0
