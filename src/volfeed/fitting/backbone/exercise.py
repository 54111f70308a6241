"""Early-exercise premiums within the regression: linear in its parameters, and renewed as they
move."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.model import (
    AMOUNT,
    CURVATURE,
    DATE,
    LOG_SD,
    OWN,
    PREPAID,
    RATE,
    SHARED,
    SKEW,
    SPOT,
    Schedule,
    Terms,
    dividends_of,
    smile,
)
from volfeed.fitting.backbone.sample import AMERICAN, HALF, Sample
from volfeed.fitting.carry.premium_table import NODES, lay_out
from volfeed.numerics.arrays import Floats
from volfeed.numerics.bumped import BUMPED, COPIES, Bumps, base, bumped, change
from volfeed.numerics.jit import kernel
from volfeed.pricing.early_exercise import Stock, premiums

# The parameters that move a premium, by their place among an expiry's own and then the shared ones.
MOVERS = PREPAID, RATE, LOG_SD, OWN + SPOT, OWN + AMOUNT, OWN + DATE
# The range of an American option's vega over the European one's. One that is nearly exercised says
# little of its volatility, but not nothing.
GEARINGS = 0.3, 1000.0
STRETCH = 1.03  # of the volatility, for the premium's slope by it

_BUMP = 1e-7  # of each mover, for its difference
_LINEAR = 0.3  # how far a tangent holds, in standard deviations or as a share of a usual value
_USUAL_RATE = 0.04
_MATTERS = 6.0  # half-spreads: a larger premium is solved more finely, as the root of its size
_FINEST = 3.0


class Premiums(NamedTuple):
    """In money, at each strike of a sample and for each side."""

    values: Floats
    slopes: Floats  # by each of the `MOVERS`
    anchors: Floats  # for each expiry, the parameters at which both were found
    sizes: Floats  # for each expiry, by `_size`; 0 if it is European, or yet to be solved


@kernel
def no_premiums(sample: Sample) -> Premiums:
    count, expiries = sample.bounds[-1], len(sample.bounds) - 1
    slopes, anchors = np.zeros((count, 2, len(MOVERS))), np.zeros((expiries, OWN + SHARED))
    return Premiums(np.zeros((count, 2)), slopes, anchors, np.zeros(expiries))


@kernel
def parameters_of(params: Floats, j: int) -> Floats:
    """Return an expiry's own parameters, followed by the shared ones."""
    both = np.empty(OWN + SHARED)
    for n in range(OWN + SHARED):
        both[n] = params[OWN * j + n if n < OWN else len(params) - OWN - SHARED + n]
    return both


@kernel
def renew(
    held: Premiums, sample: Sample, terms: Terms, schedule: Schedule, params: Floats, finely: bool
) -> bool:
    """Solve again the expiries whose parameters have left their tangents; or, `finely`, those whose
    premiums matter. Return whether there were any."""
    renewed = False
    for j in range(len(terms.years)):
        start, stop, american = sample.bounds[j], sample.bounds[j + 1], False
        for s in range(start, stop):
            for side in range(2):
                american |= (
                    sample.quotes[s, side, HALF] > 0 and sample.quotes[s, side, AMERICAN] > 0
                )
        if not american:
            continue
        both, size = parameters_of(params, j), held.sizes[j]
        moved = _distance(both, held.anchors[j], terms.years[j]) * math.sqrt(min(size, 9.0))
        if size < _MATTERS if finely else size > 0 and moved < _LINEAR:
            continue
        renewed, strikes = True, sample.log_strikes[start:stop]
        fineness = fineness_of(held, j) if finely else 1.0
        for side in range(2):
            for first in range(0, len(MOVERS) if terms.stock and not finely else 1, COPIES):
                values = _premiums(terms, schedule, j, both, first, side == 1, strikes, fineness)
                for s in range(start, stop):
                    value = values[s - start] * (sample.quotes[s, side, AMERICAN] == 1)
                    held.values[s, side] = base(value)
                    for copy in range(COPIES):
                        held.slopes[s, side, first + copy] = change(value, copy) / _BUMP
        for n in range(len(both)):
            held.anchors[j, n] = both[n]
        held.sizes[j] = size if finely else _size(held, sample, j, both)
    return renewed


@kernel
def fineness_of(held: Premiums, j: int) -> float:
    return min(math.sqrt(max(held.sizes[j] / _MATTERS, 1.0)), _FINEST)


@kernel
def fill_tables(
    tables: Floats, terms: Terms, schedule: Schedule, j: int, both: Floats,
    ends: tuple[float, float], fineness: float,
) -> None:  # fmt: skip
    """Fill one table on the backbone's smile, and one with every volatility `STRETCH` times that.

    `ends` are the lowest and the highest log strike.
    """
    log_forward, stretched = both[PREPAID] + both[RATE] * terms.years[j], both.copy()
    strikes = lay_out(tables[0], log_forward, math.exp(both[LOG_SD]), ends)
    lay_out(tables[1], log_forward, math.exp(both[LOG_SD]), ends)
    # The smile's shape is in standard deviations, so it must steepen to stay with the strikes.
    stretched[SKEW] *= STRETCH
    stretched[LOG_SD] += math.log(STRETCH)
    stretched[CURVATURE] += math.log(STRETCH)
    unit = math.exp(-both[PREPAID])
    for side in range(2):
        options = side == 1, strikes
        values = higher = coarse = _premiums(terms, schedule, j, both, 0, *options, fineness)
        if fineness > 1:
            coarse = _premiums(terms, schedule, j, both, 0, *options, 1.0)
            higher = _premiums(terms, schedule, j, stretched, 0, *options, 1.0)
        for n in range(NODES):
            tables[0, side * NODES + n] = base(values[n]) * unit
            tables[1, side * NODES + n] = base(values[n] + higher[n] - coarse[n]) * unit


@kernel
def _premiums(
    terms: Terms, schedule: Schedule, j: int, params: Floats, first: int, is_call: bool,
    log_strikes: Floats, fineness: float,
) -> Bumps:  # fmt: skip
    """Return one expiry's premiums in money, on the backbone's smile. The copies are bumped by
    three of the `MOVERS`, from the `first` on."""
    a, b, c = MOVERS[first], MOVERS[first + 1], MOVERS[first + 2]
    both = np.empty(len(params), BUMPED)
    for n in range(len(params)):
        both[n] = bumped(params[n], _BUMP * (n == a), _BUMP * (n == b), _BUMP * (n == c))
    years, sd, curvature = terms.years[j], math.exp(both[LOG_SD]), math.exp(both[CURVATURE])
    log_forward, prepaid = both[PREPAID] + both[RATE] * years, math.exp(both[PREPAID])
    log_x, sds = np.empty(len(log_strikes), BUMPED), np.empty(len(log_strikes), BUMPED)
    for n in range(len(log_x)):
        log_x[n] = log_strikes[n] - log_forward
        sds[n] = sd * math.sqrt(smile(log_x[n] / sd, both[SKEW], curvature)[0])
    spot = terms.stock * math.exp(both[OWN + SPOT])
    dividends = dividends_of(terms, schedule, both[OWN:])
    stock = Stock(spot, math.exp(log_forward), years, both[RATE], dividends)
    found = premiums(stock, is_call, log_x, sds, fineness)
    for n in range(len(found)):
        found[n] *= prepaid
    return found


@kernel
def _distance(both: Floats, anchor: Floats, years: float) -> float:
    """Return how far the parameters have moved, in the unit of `_LINEAR`."""
    level = both[PREPAID] - anchor[PREPAID]
    payout = abs(both[OWN + SPOT] - anchor[OWN + SPOT] - level)
    payout += abs(both[OWN + AMOUNT] - anchor[OWN + AMOUNT])
    moved = abs(level) / math.exp(both[LOG_SD]) + abs(both[LOG_SD] - anchor[LOG_SD])
    moved += abs(both[RATE] - anchor[RATE]) / _USUAL_RATE + payout / (_USUAL_RATE * years + 1e-3)
    return float(moved + 12 * abs(both[OWN + DATE] - anchor[OWN + DATE]))


@kernel
def _size(held: Premiums, sample: Sample, j: int, both: Floats) -> float:
    """Return the largest premium in half-spreads, weighted by how wrong a coarse one may be.

    Deep in the money it is mostly exact. Out of the money its error is ten times the usual one.
    """
    size, sd = 1e-3, math.exp(both[LOG_SD])
    for s in range(sample.bounds[j], sample.bounds[j + 1]):
        for side in range(2):
            outside = (2 * side - 1) * (sample.log_strikes[s] - both[PREPAID]) / sd
            if sample.quotes[s, side, HALF] > 0 and outside > -1.5:
                weight = min(max(10 * outside, 1.0), 10.0)
                size = max(size, weight * held.values[s, side] / sample.quotes[s, side, HALF])
    return size
