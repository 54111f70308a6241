"""What level 2 takes from an expiry's backbone: its density and level, and its outliers."""

import math

import numpy as np

from volfeed.fitting.backbone.exercise import GEARINGS, STRETCH
from volfeed.fitting.backbone.model import CURVATURE, LOG_SD, SKEW, misfit_scale, smile
from volfeed.fitting.carry.premium_table import premium_at
from volfeed.fitting.smile.quote_bands import BAND
from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.normal import ROUGH, normal_density
from volfeed.pricing.black import black_price, one_time_value, one_vega
from volfeed.pricing.components import LOG_MEAN, WEIGHT, WIDTH

_SHARPER = 0.987  # the grid's components add so much width that the density must be this narrower
_OUTLYING = 3.0  # standard errors, beyond which a quote is left out of the first solution
_ANCHORS = -1.0, 0.0, 1.0  # standard deviations, at which the backbone's prices hold the level
_HOLD = 0.014  # of the volatility, as their standard error: what SSVI misses there on liquid chains
_EDGE = 0.1  # half-spreads: the standard error of a bid or an ask
_NEGLIGIBLE = 0.01  # half-spreads of premium. In a far wing the true one may be ten times as much
_LEAST_SHAPE = 0.05  # of a lognormal's density: where SSVI has arbitrage, its own would be negative


@kernel
def relative_masses(grid: Floats, own: Floats) -> Floats:
    """Return the weights that give the backbone's density, each over the grid's own.

    The density is Gatheral's formula for that of a smile of total variance w(k).
    """
    sd, skew, curvature = _SHARPER * math.exp(own[LOG_SD]), own[SKEW], math.exp(own[CURVATURE])
    masses, total = np.empty(len(grid)), 0.0
    for i in range(len(grid)):
        k = grid[i, LOG_MEAN]
        variance, root = smile(k / sd, skew, curvature)
        w, bend = sd * sd * variance, curvature**2 / (2 * root**3)
        slope = sd * (skew + (skew + (skew**2 + curvature**2) * k / sd) / root) / 2
        shape = (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + bend / 2
        density = (
            max(shape, _LEAST_SHAPE) * normal_density((k + w / 2) / math.sqrt(w)) / math.sqrt(w)
        )
        masses[i] = density * grid[i, WIDTH]
        total += masses[i]
    for i in range(len(grid)):
        masses[i] /= total * grid[i, WEIGHT]
    return masses


@kernel
def anchors(own: Floats, error: float) -> Records:
    """Return soft bands at the backbone's prices near the money, which hold the smile's level.

    Without them, wide quotes let one stale bid in a wing drag the whole expiry from its neighbours.
    They fade as the `error` of the backbone's level falls, since the quotes then hold it alone.
    """
    bands, pull = np.zeros(len(_ANCHORS) if len(own) else 0, BAND), 1 / (1 + (_HOLD / error) ** 4)
    if not len(own):
        return bands
    sd, skew, curvature = math.exp(own[LOG_SD]), own[SKEW], math.exp(own[CURVATURE])
    for n, place in enumerate(_ANCHORS):
        band, k, total = bands[n], place * sd, sd * math.sqrt(smile(place, skew, curvature)[0])
        band["x"], band["log_x"], band["pull"], band["fitted"] = math.exp(k), k, pull, True
        band["mid"] = one_time_value(band["x"], k, total)
        band["half"] = _HOLD * misfit_scale(place, total, one_vega(k, total), 0.0)
    return bands


@kernel
def allow_for_exercise(bands: Records, chain: Records, own: Floats, premiums: Floats) -> None:
    """Rescale each American quote's band, as its premium also changes with the volatility.

    Near the backbone's time value v, a price is v + premium + gearing (value - v).
    """
    sd, skew, curvature = math.exp(own[LOG_SD]), own[SKEW], math.exp(own[CURVATURE])
    for i in range(len(bands)):
        band, k = bands[i], bands[i]["log_x"]
        if not chain[i]["premium"] > _NEGLIGIBLE * band["half"] / band["unit"]:
            continue
        rise = premium_at(premiums[1], k, band["is_call"]) - premium_at(
            premiums[0], k, band["is_call"]
        )
        total = sd * math.sqrt(smile(k / sd, skew, curvature)[0])
        value = one_time_value(band["x"], k, total)
        gearing = 1 + rise / (one_time_value(band["x"], k, STRETCH * total) - value + 1e-300)
        scale = 1 / min(max(gearing, GEARINGS[0]), GEARINGS[1])
        shift = value * (1 - scale)
        band["low"], band["high"] = scale * band["low"] + shift, scale * band["high"] + shift
        band["mid"] = scale * band["mid"] + shift
        band["expected"] = scale * band["expected"] + shift
        band["unit"], band["base"] = scale * band["unit"], scale * band["base"] - shift
        band["half"], band["tolerance"] = scale * band["half"], scale * band["tolerance"]


@kernel
def backbone_outliers(bands: Records, own: Floats, error: float) -> Bools:
    """Set each fitted band's `distrust`, and mark those that it rules out.

    `error` is that of the backbone's volatility, as a share of itself.
    """
    sd, skew, curvature = math.exp(own[LOG_SD]), own[SKEW], math.exp(own[CURVATURE])
    outliers = np.zeros(len(bands), np.bool_)
    for i in range(len(bands)):
        band, k = bands[i], bands[i]["log_x"]
        if not band["fitted"]:
            continue
        total = sd * math.sqrt(smile(k / sd, skew, curvature)[0])
        value = black_price(1.0, band["x"], -k / total, total, 1.0 if k >= 0 else -1.0, ROUGH)
        distance = max(band["low"] - value, value - band["high"])
        if distance > 0:
            quoted = max(band["low"], 0.0) * (band["is_call"] == (k >= 0))
            scale = error * misfit_scale(k / sd, total, one_vega(k, total), quoted)
            square = distance**2 / (scale**2 + (_EDGE * band["half"]) ** 2)
            band["distrust"], outliers[i] = square / (1 + square), square > _OUTLYING**2
            if outliers[i]:  # a wide spread is no reason to let it back in
                band["tolerance"] = min(band["tolerance"], scale + _EDGE * band["half"])
    return outliers
