"""Each model that can be fitted, behind one interface: its parameters, bounds and price."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.pricing import black, heston, smiles

Ranges = list[tuple[float, float, float]]  # of each parameter: the least, a start, the most
Limit = tuple[float, float, str]  # the least, the most, and the two in words

POSITIVE, VOLATILITY = (1e-12, 1e12, "above 0"), (1e-6, 10.0, "a fraction above 0, up to 10")
_PACE, _SHIFT = (0.0, 1e4, "from 0 to 10,000"), (-100.0, 100.0, "from -100 to 100")
_CORRELATION, _SPEED = (-0.9999, 0.9999, "between -1 and 1"), (1e-6, 1e3, "above 0, up to 1,000")


class Family(NamedTuple):
    parameters: tuple[str, ...]
    per_expiry: bool
    ranges: Callable[[float, float], Ranges]  # given the at-the-money volatility and the years
    price: Callable[[Floats, float, Floats], Floats]  # out of the money, at the years and x
    variance: Callable[[Floats], float] | None = None  # of returns, a year, in the long run
    decaying: tuple[str, ...] = ()  # parameters in total variance, which shrink with the time left
    limits: Mapping[str, Limit] = {}  # on a user's parameters; any other must only be finite


def _regime_price(params: Floats, years: float, x: Floats) -> Floats:
    own, other = (0, 1) if params[4] == 1 else (1, 0)
    law = smiles.regime_switching(
        params[own], params[other], params[2 + own], params[2 + other], years
    )
    return law.time_value(x)


def _svi_ranges(vol: float, years: float) -> Ranges:
    sd = vol * math.sqrt(years)
    return [
        (-4 * sd**2, 0.4 * sd**2, 2 * sd**2),
        (1e-3 * sd, 0.5 * sd, 10 * sd),
        (-0.999, -0.4, 0.999),
        (-5 * sd, 0.3 * sd, 5 * sd),
        (0.02 * sd, sd, 10 * sd),
    ]


FAMILIES = {
    "black-scholes": Family(
        ("sigma",),
        False,
        lambda vol, _: [(0.005, vol, 5.0)],
        lambda p, years, x: black.time_value(x, p[0] * math.sqrt(years)),
        lambda p: p[0] ** 2,
        limits={"sigma": VOLATILITY},
    ),
    "leptokurtic": Family(
        ("sigma", "kurtosis"),
        True,
        lambda vol, _: [(0.005, vol, 5.0), (3.0, 4.0, 50.0)],
        lambda p, years, x: smiles.leptokurtic(p[0], p[1], years).time_value(x),
        limits={"sigma": VOLATILITY, "kurtosis": (3.0, 1e3, "from 3 to 1,000")},
    ),
    # A fit calls the present regime 1.
    "regime-switching": Family(
        ("sigma1", "sigma2", "lambda1", "lambda2", "regime"),
        False,
        lambda vol, _: [
            *((0.005, factor * vol, 5.0) for factor in (0.8, 2.0)),
            *((0.01, rate, 200.0) for rate in (2.0, 4.0)),
            (1, 1, 1),
        ],
        _regime_price,
        lambda p: (p[0] ** 2 * p[3] + p[1] ** 2 * p[2]) / (p[2] + p[3]),
        limits={"sigma1": VOLATILITY, "sigma2": VOLATILITY, "lambda1": _PACE, "lambda2": _PACE}
        | {"regime": (1, 2, "1 or 2")},
    ),
    # One smile cannot tell beta from rho, so a fit holds it at 1.
    "sabr": Family(
        ("alpha", "beta", "nu", "rho"),
        True,
        lambda vol, years: [
            (0.2 * vol, vol, 3 * vol),
            (1, 1, 1),
            (1e-3, 0.7 / math.sqrt(years), 4 / math.sqrt(years)),
            (-0.999, -0.4, 0.999),
        ],
        lambda p, years, x: smiles.priced(x, smiles.sabr_vols(p, years, x) * math.sqrt(years)),
        limits={
            "alpha": POSITIVE,
            "beta": (0.0, 1.0, "from 0 to 1"),
            "nu": _PACE,
            "rho": _CORRELATION,
        },
    ),
    "svi": Family(
        ("a", "b", "rho", "m", "sigma"),
        True,
        _svi_ranges,
        lambda p, _, x: smiles.priced(x, np.sqrt(np.maximum(smiles.svi_variances(p, x), 0))),
        decaying=("a", "b"),
        limits={"a": _SHIFT, "b": _PACE, "rho": _CORRELATION, "m": _SHIFT, "sigma": VOLATILITY},
    ),
    "heston": Family(
        heston.PARAMETERS,
        False,
        lambda vol, _: [
            (1e-4, vol**2, 9.0),
            (0.01, 2.0, 50.0),
            (1e-4, vol**2, 9.0),
            (0.001, 3 * vol, 15.0),
            (-0.99, -0.5, 0.99),
        ],
        lambda p, years, x: heston.time_value(p, years, x),
        lambda p: p[2],
        limits={"v0": (0.0, 100.0, "a variance from 0 to 100"), "theta": VOLATILITY}
        | {"kappa": _SPEED, "xi": _SPEED, "rho": _CORRELATION},
    ),
}
