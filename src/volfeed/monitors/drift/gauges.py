"""The figures that the drift monitor follows."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from datetime import timedelta
from statistics import NormalDist

import numpy as np

from volfeed.calibration.parametric.heston_fit import (
    COLD_ITERATIONS,
    Box,
    ModelFit,
    descend,
    vector,
)
from volfeed.calibration.parametric.heston_objective import HestonProblem
from volfeed.calibration.surface.expiry_fit import ExpiryFit
from volfeed.config.calibration import HestonSettings
from volfeed.market.arrays import Floats
from volfeed.models import heston
from volfeed.models.historical_vol import History
from volfeed.models.implied_vol import implied_sd
from volfeed.models.surface import VolSurface

_MONTH, _QUARTER = 30 / 365, 91 / 365
_PROBES = np.array([-1.5, 0.0, 1.0])  # standard deviations


def market_gauges(surface: VolSurface) -> dict[str, float]:
    """Constant-maturity volatilities, with deltas by the forward."""
    listed = surface.expiries
    after = bisect_left(listed, surface.as_of + timedelta(days=30))
    around = listed[after - 1 : after + 1] if 0 < after < len(listed) else []
    years = [(expiry - surface.as_of) / timedelta(days=365) for expiry in around] or [_MONTH]
    # A variance swap pays minus twice the log return. As in the VIX, that is linear in time.
    swaps = [-2 * surface.moments(at)["mean"] for at in around or years]
    forward, root = surface.forward(_MONTH), math.sqrt(_MONTH)
    atm = surface.implied_vol(forward, _MONTH)
    wings, d1 = np.array([atm, atm]), np.array(NormalDist().quantiles(4)[::2])
    for _ in range(3):
        sd = wings * root
        wings = surface.implied_vol(forward * np.exp(sd * (sd / 2 - d1)), _MONTH)
    call, put = wings.tolist()
    return {
        "atm_30d": atm,
        "atm_91d": surface.implied_vol(surface.forward(_QUARTER), _QUARTER),
        "risk_reversal_30d": call - put,
        "butterfly_30d": (call + put) / 2 - atm,
        "index_30d": math.sqrt(max(np.interp(_MONTH, years, swaps), 0.0) / _MONTH),
    }


def fit_gauges(fits: Mapping[int, ExpiryFit]) -> dict[str, float]:
    """The share of fitted quotes that are priced outside their spread, and of all set aside."""
    fitted = np.concatenate([fit.evidence.bands.fitted for fit in fits.values()])
    far = np.concatenate([fit.far for fit in fits.values()])
    # One quote in a thin chain is a large share, and no sign of anything.
    return {
        "outside_share": sum(fit.missed for fit in fits.values()) / (int(fitted.sum()) + 20),
        "rejected_share": int(far.sum()) / (len(far) + 20),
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
