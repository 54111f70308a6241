"""How well an expiry is known."""

import math
from typing import NamedTuple

from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing import black
from volfeed.pricing.black import one_vega
from volfeed.pricing.implied_vol import one_implied_sd
from volfeed.surface.surface import Quality

_LONE_READING = 0.05  # of the volatility: what one exact price leaves unknown of a whole smile


class Precision(NamedTuple):
    """Of one solution, as shares of its volatility at the money."""

    error: float  # NaN with no two-sided quote
    error_bar: float


def precision_of(fit: ExpiryFit, contradicted: bool) -> Precision:
    """Take the error bar from the backbone, unless brokers' structures tell more.

    If most of the quotes contradict the fit, all of its departure from the backbone is in doubt.
    """
    sd, precision = fit.mixture.atm_sd, fit.evidence.backbone.error**-2
    for quote in fit.structures:
        legs = quote.legs[fit.evidence.expiry]
        exposure = sd * float(abs(legs.amounts) @ black.vega(legs.x, sd))
        noise = len(quote.structure.legs) * quote.half / (exposure + 1e-300)
        precision += 1 / (noise**2 + _LONE_READING**2)
    bar = math.hypot(precision**-0.5, contradicted * math.log(sd / fit.evidence.sd))
    return Precision(_rms_error(fit.evidence.bands, fit.far, fit.value, sd) / sd, bar)


def unquoted(bar: float) -> Quality:
    return Quality(
        quotes=0,
        rejected=0,
        two_sided=0,
        inside=None,
        rms_vol_error=None,
        vol_error_bar=bar,
        reliable=True,
    )


@kernel
def _rms_error(bands: Records, far: Bools, value: Floats, atm_sd: float) -> float:
    """Return the sound mids' error in total volatility, weighted by vega; NaN if there are none."""
    squares = weight = 0.0
    for i in range(len(bands)):
        band = bands[i]
        if band["fitted"] and band["pull"] and not far[i]:
            x, mid = band["x"], band["mid"]
            sd = one_implied_sd(x, mid) if 0 < mid < min(x, 1.0) else atm_sd
            vega = max(one_vega(band["log_x"], sd), 1e-12)
            squares, weight = squares + (value[i] - mid) ** 2 / vega, weight + vega
    return math.sqrt(squares / weight)
