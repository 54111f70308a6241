"""The most that an expiry's options can be worth, by the asks of the later expiries.

Expiries are solved in calendar order, each above the last. So one that followed a stale bid, or a
wide quote's mid, would push all the later ones out of their own spreads.

A ceiling is the lower convex hull of asks, as calls: a row of rising moneyness, and one of prices.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.components import seek

NO_CEILING = np.array([[0.0], [1.0]])


@kernel
def lowered(ceiling: Floats, bands: Records, out: Bools) -> Floats:
    """Add an expiry's asks to a ceiling. One below the backbone counts as the backbone's price."""
    hull, size, n, i = np.empty((2, ceiling.shape[1] + len(bands))), 0, 0, 0
    while n < ceiling.shape[1] or i < len(bands):
        if i == len(bands) or (n < ceiling.shape[1] and ceiling[0, n] <= bands[i]["x"]):
            x, call, n = ceiling[0, n], ceiling[1, n], n + 1
        else:
            band, x, usable, i = bands[i], bands[i]["x"], bands[i]["fitted"] and not out[i], i + 1
            call = max(band["high"], band["backbone"]) + max(1 - x, 0.0) if usable else math.inf
        if size and not call < hull[1, size - 1]:
            continue
        while size > 1 and (hull[1, size - 1] - hull[1, size - 2]) * (x - hull[0, size - 2]) >= (
            call - hull[1, size - 2]
        ) * (hull[0, size - 1] - hull[0, size - 2]):
            size -= 1
        hull[0, size], hull[1, size], size = x, call, size + 1
    return hull[:, :size].copy()


@inlined
def ceiling_at(ceiling: Floats, x: float, near: int) -> tuple[float, int]:
    """Return the most that the time value can be, and its place: looked for from one `near` it."""
    high = seek(ceiling[0], near, x)
    call, start = ceiling[1, high - 1], ceiling[0, high - 1]
    if high < ceiling.shape[1]:
        call += (ceiling[1, high] - call) * (x - start) / (ceiling[0, high] - start)
    return call - max(1 - x, 0.0), high


@kernel
def held_under(ceiling: Floats, bands: Records, out: Bools) -> None:
    """Hold each mid under the ceiling, and leave `out` any bid that is above it, in place.

    A bid that the backbone itself reaches stays, as it is then the later ask that is in doubt.
    """
    place = 0
    for i in range(len(bands)):
        band = bands[i]
        most, place = ceiling_at(ceiling, band["x"], place)
        most = max(most, band["backbone"]) if band["fitted"] else math.inf
        if band["low"] > most:
            out[i], band["arbitrage"] = True, True
        elif band["high"] > most:
            band["mid"] = min(band["mid"], (max(band["low"], 0.0) + most) / 2)
