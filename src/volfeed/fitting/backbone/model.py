"""The backbone's parameters, its smile and its priors. docs/method.md states them as equations."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel

# Each expiry's parameters: the logarithm of its discounted forward, its zero rate, the logarithm
# of its total volatility at the money, its skew, and the logarithm of its curvature.
PREPAID, RATE, LOG_SD, SKEW, CURVATURE = range(OWN := 5)
# Those that all expiries share, which follow them: the logarithm of the spot, the borrow cost,
# and of implied dividends the amount, as a share of the spot, and the years to the first.
SPOT, BORROW, AMOUNT, DATE = range(SHARED := 4)


class Constants(NamedTuple):
    """Standard errors, unless a comment says otherwise. Logarithms are natural, and t is years."""

    degrees: float = 3.0  # of freedom, of Student's t: a residual of 1.7 has half its weight
    mid: float = 0.6  # half-spreads: that of a price that is uniform within its spread
    premium: float = 0.01  # of an early-exercise premium, which is only a model's figure
    settlement: float = 3e-4  # of intrinsic value: cash moves a day or so after the fixing
    least_misfit: float = 0.01  # of the volatility: the range of the smile's own error
    most_misfit: float = 0.05
    rate_walk: float = 0.005  # of the zero rate, for a step of 1 in sqrt(t)
    carry_walk: float = 0.002  # of the log forward about its carry, over a year
    borrow: float = 0.03  # a yield, with the dividends that are too small to tell apart
    rebate: float = 0.004  # a negative one, which a stock's holder cannot earn
    uneven: float = 0.4  # of the borrow cost, from one expiry to the next
    dividend: float = 0.2  # of its amount, up to 1% of the spot: no schedule is quite even
    future: float = 3e-4  # of the log forward about its future, which is seldom simultaneous
    vol_walk: float = 0.04  # of log volatility, for a step of 1 in the logarithm of the clock
    skew: float = 0.3  # about the usual one
    skew_walk: float = 0.05
    curvature: float = 0.8  # of its logarithm, about the usual one
    curvature_walk: float = 0.1


USUAL_SKEW, USUAL_CURVATURE = -0.15, 0.55  # the medians of liquid US stocks
STEEPEST, CURVATURES = 1.3, (0.02, 1.6)  # beyond which SSVI has no density, or is flat
_WING = 2.0  # standard deviations, at which SSVI's misfit is twice that at the money
USUAL_VOL = 0.25  # where nothing is quoted


class Schedule(NamedTuple):
    """Even dividends, of which the first is between two times: so each expiry has a set number."""

    period: float  # years between them; 0 for none
    earliest: float
    latest: float


ONCE = 1000.0  # years: the period of a special dividend
NO_SCHEDULE = Schedule(0.0, 0.0, 0.0)


class Terms(NamedTuple):
    """All that the regression knows beside the quotes. Arrays have an entry for each expiry."""

    years: Floats
    clock: Floats  # years on the volatility clock
    futures: Floats  # the price of the future that is its forward, or NaN
    means: Floats  # a prior for each parameter; in place of PREPAID, for the log forward
    errors: Floats  # its standard error: infinite if there is none, and 0 if the mean is given
    dividends: Floats  # those that are known: rows of years and amount
    expected: Schedule  # an earlier fit's, whose amount is among the `means`
    default_rate: float
    rate_error: float
    stock: bool  # the options are American, and exercise delivers the spot
    ordered: bool  # one underlying runs through all the expiries


@inlined
def smile(place: float, skew: float, curvature: float) -> tuple[float, float]:
    """Return SSVI's variance over that at the money, and the root in its formula.

    `place` is the log-moneyness in standard deviations.
    """
    line, bend = 1 + skew * place, curvature * place
    root = math.sqrt(line * line + bend * bend)
    return max((line + root) / 2, 1e-4), root


@inlined
def misfit_scale(place: float, sd: float, vega: float, value: float) -> float:
    """Return the change in a time value for a misfit of 1, which is a share of the volatility.

    Far out, the backbone's vega may be lost while the quoted `value` is not.
    """
    return (1 + (place / _WING) ** 2) * max(vega * sd, value * min(place * place, 30.0))


@kernel
def dividends_of(terms: Terms, schedule: Schedule, shared: Floats) -> Floats:
    """Return the known dividends, or else those of the schedule up to the last expiry."""
    known, period = terms.dividends, schedule.period
    count = int((terms.years[-1] - shared[DATE]) / period) + 1 if period else len(known)
    dividends, amount = np.empty((count, 2), shared.dtype), shared[AMOUNT] * math.exp(shared[SPOT])
    for n in range(count):
        dividends[n, 0] = shared[DATE] + n * period if period else known[n, 0]
        dividends[n, 1] = amount if period else known[n, 1]
    return dividends
