"""What the tracker hands to a fit, and what it takes back."""

import math

import numpy as np

from volfeed.fitting.backbone.model import CURVATURE, LOG_SD, OWN, PREPAID, RATE, SKEW
from volfeed.fitting.backbone.shape import shape_of
from volfeed.fitting.carry.premium_table import premium_at
from volfeed.fitting.smile.outliers import outlier_reasons
from volfeed.fitting.smile.quote_bands import BAND
from volfeed.market.chain import CHAIN, set_prices
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.components import atm_sd, sensitivities
from volfeed.tracking.kalman import SKEW as COMMON_SKEW
from volfeed.tracking.kalman import SLIDE, forward_at, reset, vol_at
from volfeed.tracking.tables import (
    COUNTED,
    INSIDE,
    USABLE,
    USUAL_SKEW,
    Laws,
    Quotes,
    anchor,
    bias_of,
    discount_of,
    may_hold,
    move_error,
    price_of,
    prices_of,
)

_PROBES = np.array([-3.5, -2.5, -1.6, -0.8, 0.0, 0.7, 1.4, 2.2])  # standard deviations
_VAGUE = 0.2  # of the volatility: a surface that is less sure than this is no prior
_READ_AGAIN = 2.0  # times a forward's standard error, as the quotes that gave it are read again
_SMILE_ERRORS = 0.008, 0.1, 0.3  # of a backbone that is read off a mixture: level, skew, curvature


@kernel
def chain_of(laws: Laws, quotes: Quotes, j: int, keeping_up: bool) -> Records:
    """Bring an expiry's quotes to the present.

    Each is either still true or not yet refreshed. So its range takes in both the quote as it
    stands and the quote moved with the surface, unless the feed is `keeping_up` and it may hold.
    """
    track, states = laws.tracks[j], quotes.states
    places = track["start"] + (quotes.flags[track["start"] : track["stop"]] & USABLE).nonzero()[0]
    chain, known = np.zeros(len(places), CHAIN), track["known"]
    values, prices = prices_of(track, laws.components, states, places[: len(places) * known])
    log_forward, cash = math.log(track["forward"]), discount_of(track) * track["forward"]
    for n in range(len(places)):
        own, quote = chain[n], states[places[n]]
        bid, ask, unit = quote["bid"], quote["ask"], 1.0 if quote["coin"] else cash
        own["place"], own["time"], own["strike"] = quote["row"], quote["time"], quote["strike"]
        own["log_strike"], own["is_call"] = quote["log_strike"], quote["is_call"]
        own["firm"], own["coin"], own["american"] = quote["firm"], quote["coin"], quote["american"]
        set_prices(own, bid, ask)
        if not known:
            own["lag"] = quote["lag"]
            continue
        price, log_x = prices[n], quote["log_strike"] - log_forward
        if quote["american"] and not quote["coin"]:
            own["premium"] = unit * premium_at(track["premiums"], log_x, quote["is_call"])
        move, error = price - quote["then"], unit * move_error(track, quote, log_forward, values[n])
        if (keeping_up and may_hold(quote, price)) or move != move:
            move = error = 0.0
        own["bid"], own["ask"] = bid + min(move - error, 0.0), ask + max(move + error, 0.0)
        own["mid"], own["doubt"], own["expected"] = own["mid"] + move, error / 3, price
        # Within so wide a range a bad quote could not be caught, and its mid would pull.
        wide = abs(move) + 2 * error > ask - bid
        if wide and abs(own["mid"] - price) > ask - bid + error + quote["tolerance"]:
            own["mid"] = math.nan
    return chain


@kernel
def backbone_of(laws: Laws, places: Ints) -> tuple[Floats, Floats]:
    """Read a backbone off these expiries, with its standard errors. Their rates are held."""
    means, errors = np.empty((len(places), OWN)), np.zeros((len(places), OWN))
    for n, j in enumerate(places):
        track, f, v = laws.tracks[j], forward_at(j), vol_at(j)
        means[n, PREPAID], means[n, RATE] = math.log(track["forward"]), track["rate"]
        means[n, LOG_SD] = math.log(track["sd"])
        law = laws.components[track["first"] : track["last"]]
        means[n, SKEW], means[n, CURVATURE] = shape_of(law, track["sd"])
        errors[n, PREPAID] = _READ_AGAIN * math.sqrt(laws.covariance[f, f])
        errors[n, LOG_SD] = math.sqrt(laws.covariance[v, v] + _SMILE_ERRORS[0] ** 2)
        errors[n, SKEW], errors[n, CURVATURE] = _SMILE_ERRORS[1], _SMILE_ERRORS[2]
    return means, errors


@kernel
def memory_of(laws: Laws, j: int, bands: Records, weight: float) -> Records:
    """Return the surface as soft bands, which are wider by as much as the mids disagree with it."""
    track, excess, information = laws.tracks[j], 0.0, 1e-300
    for band in bands:
        if band["fitted"] and band["pull"] and not (band["spiked"] or band["arbitrage"]):
            excess += band["pull"] * (((band["mid"] - band["expected"]) / band["half"]) ** 2 - 0.3)
            information += _information(band, band["expected"], track["sd"])
    variance = laws.covariance[vol_at(j), vol_at(j)] + max(excess, 0.0) / information
    memory = np.zeros(len(_PROBES) if variance < _VAGUE**2 else 0, BAND)
    law, error = laws.components[track["first"] : track["last"]], math.sqrt(variance / weight)
    for p in range(len(memory)):
        band = memory[p]
        band["log_x"] = _PROBES[p] * track["sd"]
        band["x"] = math.exp(band["log_x"])
        band["mid"], _, vega, _ = sensitivities(law, band["x"], band["log_x"])
        size = (vega + 0.004 * track["sd"]) * (1 + _PROBES[p] ** 2 / 4)
        band["half"], band["pull"], band["fitted"] = error * size * len(_PROBES) ** 0.5, 1.0, True
    return memory


@kernel
def adopt(
    laws: Laws, quotes: Quotes, places: Ints, j: int, chain: Records, bands: Records,
    values: Floats, far: Bools, interpolated: bool, moneyness: tuple[float, float],
    forward: float, discount: float, error: float,
) -> float:  # fmt: skip
    """Take in a fit at this carry, whose mixture is in place. Return its log forward's change."""
    track, reasons = laws.tracks[j], outlier_reasons(bands, values, far, interpolated)
    law, known = laws.components[track["first"] : track["last"]], track["known"]
    sd, log_forward, information, sharpest = atm_sd(law), math.log(forward), 0.0, 1.0
    moved, change = log_forward - math.log(track["forward"]), math.log(sd / track["sd"])
    track["forward"], track["rate"] = forward, -math.log(discount) / track["years"]
    states, flags, rejections, residuals = quotes
    rejections[track["start"] : track["stop"]] = residuals[track["start"] : track["stop"]] = 0
    for n in range(len(chain)):
        band, i = bands[n], places[chain[n]["place"]]
        quote, unit = states[i], band["unit"]
        price = price_of(track, quote, band["x"], band["log_x"], values[n])
        price *= 1.0 if quote["coin"] else discount
        quote["then"] += price - chain[n]["expected"]  # a fit's change is no move of the market
        quote["level"] += moved
        if not (known and quote["then"] == quote["then"]):
            quote["lag"] = quote["lag"] if known else chain[n]["lag"]
            anchor(laws, track, quote, log_forward, price)
        outside = max(band["low"] - values[n], values[n] - band["high"], 0.0)
        quote["settled"], quote["fitted"] = quote["then"], band["fitted"]
        quote["outside"] = outside / unit
        quote["half"], quote["tolerance"] = band["half"] / unit, band["tolerance"] / unit
        counted = band["fitted"] and band["high"] - band["low"] < math.inf
        flags[i] = USABLE | INSIDE * (outside <= 1e-12) | COUNTED * counted
        in_range = moneyness[0] <= band["x"] <= moneyness[1]
        rejections[i] = reasons[n] if in_range else Reason.OUT_OF_RANGE.value
        if band["fitted"] and band["pull"] and not rejections[i]:
            residual = band["pull"] * (band["mid"] - values[n]) / band["half"]
            residuals[i] = min(max(residual, -3.0), 3.0)
            own = _information(band, values[n], sd)
            # Moved quotes err together, so they tell no more than the filter knew.
            information, sharpest = information + own * (band["pull"] > 0.5), max(sharpest, own)
    variance, before = 1 / (information + 1 / _VAGUE**2), laws.covariance[vol_at(j), vol_at(j)]
    if known and change**2 < 9 * before:
        variance = min(variance, before + change**2)
    reset(laws.covariance, forward_at(j), error**2)
    reset(laws.covariance, vol_at(j), variance)
    # The fit has measured the shape, so what the filter did not know of it must not move it again.
    for i, most in ((COMMON_SKEW, variance), (SLIDE, variance * (sd / USUAL_SKEW) ** 2)):
        if laws.covariance[i, i] > most:
            reset(laws.covariance, i, most)
    track["sd"] = track["fitted_sd"] = sd
    track["grain"], track["fitted_years"] = min(sharpest**-0.5, 0.01), track["years"]
    track["fitted_bias"] = max(bias_of(residuals[track["start"] : track["stop"]]), 0.0)
    track["owed"][:] = track["strain"][:] = track["steepness"][:] = 0.0
    track["bias"], track["slid"], track["heard"] = 0.0, 0.0, 0
    track["known"], track["interpolated"], track["unchecked"] = True, interpolated, True
    track["quoted"] = track["relisted"] = track["violated"] = track["faulty"] = False
    return moved if known else 0.0


@inlined
def _information(band: Record, value: float, sd: float) -> float:
    """Return a quote's information on the logarithm of the volatility, with a rough vega."""
    vega = value * (1 + 0.5 * abs(band["log_x"]) / sd)
    return float(band["pull"] * (vega / band["half"]) ** 2)
