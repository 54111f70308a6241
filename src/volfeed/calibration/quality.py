"""How well an expiry is known."""

import math

import numpy as np

from volfeed.calibration.expiry_fit import ExpiryFit
from volfeed.market.arrays import Floats
from volfeed.models import black
from volfeed.models.surface import Quality

_PROBES = np.linspace(-2.0, 1.5, 8)[:, None]  # standard deviations
_DRIFT = 0.05  # of the volatility: what a quote leaves unknown one standard deviation away
_UNQUOTED = 0.15  # of the volatility: the error of a smile taken from the neighbours


def assess(fit: ExpiryFit, years: float, rejected: int) -> Quality:
    """The error bar treats each quote as a reading of the smile that blurs with distance."""
    targets, sd, root = fit.evidence.targets, fit.mixture.atm_sd, math.sqrt(years)
    two_sided = targets.fitted & np.isfinite(targets.high - targets.low)
    inside = (fit.value >= targets.low - 1e-12) & (fit.value <= targets.high + 1e-12)
    sound = two_sided & ~fit.far
    x, mid = targets.x[sound], (targets.low[sound] + targets.high[sound]) / 2
    vega = np.maximum(black.vega(x, np.nan_to_num(black.implied_sd(x, mid), nan=sd)), 1e-12)
    errors = (fit.value[sound] - mid) / vega

    places, blurs = [np.log(x)], [np.hypot(targets.half[sound] / vega, errors)]
    for quote in fit.structures:
        legs = quote.legs[fit.evidence.expiry]
        places.append(np.log(legs.x))
        exposure = abs(legs.amounts) * np.maximum(black.vega(legs.x, sd), 1e-12)
        blurs.append(len(quote.structure.legs) * quote.half / exposure)
    return Quality(
        quotes=int(np.count_nonzero(~fit.far)) + len(fit.structures),
        rejected=rejected,
        two_sided=int(two_sided.sum()),
        inside=float(inside[two_sided].mean()) if two_sided.any() else None,
        rms_vol_error=_rms(errors, vega) / root if len(x) else None,
        vol_error_bar=_error_bar(np.concatenate(places) / sd, np.concatenate(blurs), sd) / root,
    )


def unquoted(vol: float) -> Quality:
    return Quality(
        quotes=0, rejected=0, two_sided=0, inside=None, rms_vol_error=None,
        vol_error_bar=_UNQUOTED * vol,
    )  # fmt: skip


def _rms(errors: Floats, weights: Floats) -> float:
    return math.sqrt(np.average(errors**2, weights=weights))


def _error_bar(places: Floats, blurs: Floats, sd: float) -> float:
    variances = blurs**2 + (_DRIFT * sd) ** 2 * ((_PROBES - places) ** 2 + 1e-3)
    precision = (1 / variances).sum(axis=1) + 1 / (_UNQUOTED * sd) ** 2
    return math.sqrt(np.mean(1 / precision))
