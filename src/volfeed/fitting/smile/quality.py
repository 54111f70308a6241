"""How well an expiry is known."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing import black
from volfeed.pricing.black import one_vega
from volfeed.pricing.implied_vol import one_implied_sd
from volfeed.surface.surface import Quality

_PROBES = np.linspace(-2.0, 1.5, 8)  # standard deviations
_DRIFT = 0.05  # of the volatility: what a quote leaves unknown one standard deviation away
_UNQUOTED = 0.15  # of the volatility: the error of a smile taken from the neighbours


class Precision(NamedTuple):
    """Of one solution, as shares of its volatility at the money."""

    error: float  # NaN with no two-sided quote
    error_bar: float


def precision_of(fit: ExpiryFit) -> Precision:
    """The error bar treats each quote as a reading of the smile that blurs with distance."""
    sd = fit.mixture.atm_sd
    error, places, blurs = _readings(fit.evidence.bands, fit.far, fit.value, sd)
    for quote in fit.structures:
        legs = quote.legs[fit.evidence.expiry]
        exposure = abs(legs.amounts) * np.maximum(black.vega(legs.x, sd), 1e-12)
        places = np.append(places, np.log(legs.x))
        blurs = np.append(blurs, len(quote.structure.legs) * quote.half / exposure)
    return Precision(error / sd, _error_bar(places, blurs, sd) / sd)


def unquoted(bar: float) -> Quality:
    return Quality(
        quotes=0, rejected=0, two_sided=0, inside=None, rms_vol_error=None, vol_error_bar=bar
    )


@kernel
def _readings(
    bands: Records, far: Bools, value: Floats, atm_sd: float
) -> tuple[float, Floats, Floats]:
    """The sound quotes' error in total volatility, weighted by vega; and where each reads the
    smile, and how roughly."""
    places, blurs = np.empty(len(bands)), np.empty(len(bands))
    count, squares, weight = 0, 0.0, 0.0
    for i in range(len(bands)):
        band = bands[i]
        if far[i] or not (band["fitted"] and band["pull"]):
            continue
        x, mid, place = band["x"], band["mid"], band["log_x"]
        sd = one_implied_sd(x, mid) if 0 < mid < min(x, 1.0) else atm_sd
        vega = max(one_vega(place, sd), 1e-12)
        error = (value[i] - mid) / vega
        squares, weight = squares + vega * error**2, weight + vega
        places[count], blurs[count] = place, math.hypot(band["half"] / vega, error)
        count += 1
    error = math.sqrt(squares / weight) if count else math.nan
    return error, places[:count], blurs[:count]


@kernel
def _error_bar(places: Floats, blurs: Floats, sd: float) -> float:
    total = 0.0
    for probe in _PROBES:
        precision = 1 / (_UNQUOTED * sd) ** 2
        for i in range(len(places)):
            apart = (probe * sd - places[i]) ** 2 + 1e-3 * sd**2
            precision += 1 / (blurs[i] ** 2 + _DRIFT**2 * apart)
        total += 1 / precision
    return math.sqrt(total / len(_PROBES))
