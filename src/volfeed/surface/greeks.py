"""Prices and greeks of one expiry's options, at the surface's volatilities."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Bools, Floats
from volfeed.numerics.jit import kernel
from volfeed.pricing.partials import (
    BY_FORWARD,
    BY_FORWARD2,
    BY_FORWARD_SD,
    BY_FORWARD_TIME,
    BY_RATE,
    BY_SD,
    BY_SD2,
    BY_TIME,
    VALUE,
    european_partials,
)
from volfeed.surface.spot_carry import Motion

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "charm", "smile_delta")


class ExpiryTerms(NamedTuple):
    years: float
    forward: float
    discount: float
    ageing: float  # the yearly rate at which the logarithm of total volatility falls
    motion: Motion


def valued(
    expiry: ExpiryTerms, strikes: Floats, is_call: Bools, smile: Floats, american: Floats | None
) -> Floats:
    """Return rows of the price and the `GREEKS`. `smile` holds total volatilities, and their
    changes for a log move of the forward. `american` holds the partials of American options."""
    terms, partials = (expiry.forward, expiry.discount, expiry.years), american
    if partials is None:
        partials = european_partials(*terms, strikes, is_call, smile[0])
    return _by_chain_rule(
        partials, smile, expiry.years, expiry.forward, expiry.ageing, *expiry.motion
    )


@kernel
def _by_chain_rule(
    partials: Floats, smile: Floats, years: float, forward: float, ageing: float,
    ratio: float, drift: float, by_rate: float, carry: float, has_spot: bool,
) -> Floats:  # fmt: skip
    table, root = np.empty((1 + len(GREEKS), partials.shape[1])), math.sqrt(years)
    most = 1.0 if has_spot else math.inf  # noise in a forward may read as a negative yield
    for n in range(partials.shape[1]):
        slope, bend = partials[BY_FORWARD, n], partials[BY_FORWARD2, n]
        by_sd, mixed = partials[BY_SD, n], partials[BY_FORWARD_SD, n]
        decay = -ageing * smile[0, n]
        table[0, n] = partials[VALUE, n]
        table[1, n] = min(max(ratio * slope, -most), most)
        table[2, n] = ratio * ratio * bend
        table[3, n] = root * by_sd
        table[4, n] = partials[BY_TIME, n] + drift * slope + decay * by_sd
        table[5, n] = partials[BY_RATE, n] + by_rate * slope
        table[6, n] = ratio * root * mixed
        table[7, n] = years * partials[BY_SD2, n]
        table[8, n] = ratio * (
            partials[BY_FORWARD_TIME, n] + drift * bend + decay * mixed - carry * slope
        )
        table[9, n] = min(max(ratio * (slope + by_sd * smile[1, n] / forward), -most), most)
        if not by_sd and abs(abs(ratio * slope) - 1) < 1e-12 and abs(table[4, n]) < 1e-4 * forward:
            table[4, n] = table[8, n] = 0.0  # it is exercised: the rest is rounding
            table[5, n] *= abs(table[5, n]) > 1e-4 * forward
    return table
