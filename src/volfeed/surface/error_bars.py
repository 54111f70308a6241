"""How far a surface's volatility may be from the one that the market would quote."""

import math
from bisect import bisect_left

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.surface.term_structure import TermStructure

# All are standard errors, measured by hiding quotes of real chains from the fit.
_WING = 0.021  # of the volatility at the money, for each standard deviation past the last quote
_TREND = 0.06  # of forward variance between two expiries, for each factor of e in their times
_BEYOND = 0.07  # of the volatility, for each factor of e in time past the last slice
_SKEW = 0.35  # how much more, a standard deviation from the money, where no expiry is quoted
FRONT = 4 / 365  # years: forward variance changes as fast within this as at it


def day_scatter(scatter: float, years: Floats | float) -> Floats:
    """The variance of log forward variance over so long. Busy days come in runs."""
    return scatter**2 / np.maximum(365 * years, 0.5) ** 0.7


def in_time(laws: TermStructure, years: float) -> float:
    """What lying between the slices, or outside them, adds: as a share of the volatility."""
    after = bisect_left(laws.years, years)
    if after == len(laws.years):
        return _BEYOND * math.log(years / laws.years[-1])
    clock, ((start, early), (end, late)) = laws.clock, laws.ends(after)
    share = clock.share(start, years, end, 0.0, 0.0)
    steady = max(late - early - np.ptp(clock.event_variance(np.array([start, end]))), 0.0)
    doubt = day_scatter(clock.scatter, np.array([years - start, end - years])).sum()
    doubt += (_TREND * math.log((end + FRONT) / (start + FRONT))) ** 2
    doubt *= (steady * share * (1 - share)) ** 2
    for first, last, variance, error in clock.pending.tolist():
        if first < years < last:
            chance = clock.share(max(first, 0.0), years, last, 0.0, 0.0)
            doubt += variance**2 * chance * (1 - chance)
        elif first == last and start <= last < end:
            doubt += (error * ((years > last) - share)) ** 2
    return math.sqrt(doubt) / (2 * laws.atm_variance(years))


def at_strikes(places: Floats, quoted: Floats, unquoted: float) -> Floats:
    """As a share of that at the money, at `places` in standard deviations from the forward.

    `quoted` are the places of the outermost quotes, and `unquoted` is the error of the time.
    """
    past = np.maximum(np.maximum(quoted[0] - places, places - quoted[1]), 0.0)
    wing = np.tanh(_WING * past)
    error: Floats = np.hypot(wing, unquoted * np.hypot(1, _SKEW * np.minimum(abs(places), 4)))
    return error
