"""Compile the chain's kernels once, so that its first reader need not wait for that."""

import numpy as np

from volfeed.market.instants import YEAR
from volfeed.market.quotes import blank_records
from volfeed.numerics.jit import is_stored
from volfeed.pricing import american
from volfeed.pricing.mixture import lognormal
from volfeed.surface import smile_response
from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.surface import Slice, VolSurface
from volfeed.surface.vol_clock import VolClock
from volfeed.valuation.option_chain import chain_of


def plain_surface() -> VolSurface:
    curve = CarryCurve(np.array([1.0]), np.array([1.0]), np.array([0.95]), 0.95)
    piece = Slice(YEAR, lognormal(0.2), "quotes", None, dict)  # type: ignore[arg-type]
    return VolSurface("PLAIN", VolClock(0), curve, [piece])


def compile_chain() -> None:
    surface, book = plain_surface(), blank_records(2)
    book["expiry"], book["strike"], book["kind"], book["american"] = YEAR, 1.0, (0, 1), (0, 1)
    chain_of(surface, book)
    surface.greeks(1.0, 0.5, "put")


def is_compiled() -> bool:
    return is_stored(american) and is_stored(smile_response)
