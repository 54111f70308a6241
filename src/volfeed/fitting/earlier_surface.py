"""An earlier surface, such as yesterday's, as the prior of a fit."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from volfeed.errors import InputError
from volfeed.fitting.backbone.model import CURVATURE, OWN, RATE, SKEW
from volfeed.fitting.backbone.posterior import Prior
from volfeed.fitting.backbone.shape import shape_of
from volfeed.fitting.carry.stock import StockCarry
from volfeed.market.instants import YEAR, to_iso
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calibration import Calibration
from volfeed.surface.term_structure import TermStructure

# The standard errors of what is carried over a day. They grow as the root of the days, plus one.
_RATE, _SKEW, _CURVATURE = 5e-4, 0.02, 0.05


def prior_from(earlier: Calibration, expiries: Sequence[int], now: int) -> Prior:
    """Take its rates and the shapes of its smiles at the same maturities, and its dividends.

    Forwards and levels of volatility move too much in a day to be worth carrying over.
    """
    if earlier.now > now:
        raise InputError(f"the prior is of {to_iso(earlier.now)}, after the quotes, {to_iso(now)}")
    curve, laws = earlier.curve, _laws(earlier)
    means, errors = np.zeros((len(expiries), OWN)), np.full((len(expiries), OWN), math.inf)
    for row, expiry in zip(means, expiries, strict=True):
        law = laws.mixture_at(years := (expiry - now) / YEAR)
        row[RATE] = -math.log(curve.discount(years)) / years
        row[SKEW], row[CURVATURE] = shape_of(law.table, law.atm_sd)
    # The expiries err together, so between them they count once.
    age = math.sqrt((1 + 365 * (now - earlier.now) / YEAR) * len(expiries))
    errors[:, [RATE, SKEW, CURVATURE]] = age * np.array([_RATE, _SKEW, _CURVATURE])
    dividends = tuple((earlier.now + int(at * YEAR), amount) for at, amount in curve.dividends)
    stock = None if curve.borrow is None else StockCarry(earlier.now, curve.borrow, dividends, 1.0)
    return Prior(np.array(expiries, np.int64), means, errors, stock)


def laws_from(earlier: Calibration, sds: Mapping[int, float], now: int) -> dict[int, Mixture]:
    """Return its laws at the maturities of these expiries, scaled to their total volatilities."""
    laws = _laws(earlier)
    found = {at: laws.mixture_at((at - now) / YEAR) for at in sds}
    return {at: law.scaled(sds[at] / law.atm_sd) for at, law in found.items()}


def _laws(earlier: Calibration) -> TermStructure:
    slices = earlier.slices
    return TermStructure([s.expiry for s in slices], [s.mixture for s in slices], earlier.clock)
