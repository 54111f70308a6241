"""The quotes' part of the regression's cost and of its normal equations.

A price is the backbone's, plus a misfit that the call and the put of a strike share, plus noise.
Integrating out the misfit leaves three residuals at each strike: the call's, the put's and that of
their parity. So tight quotes give a precise forward, however roughly SSVI fits their smile.
"""

import math

import numpy as np

from volfeed.fitting.backbone.exercise import GEARINGS, MOVERS, Premiums, parameters_of
from volfeed.fitting.backbone.model import (
    CURVATURE,
    LOG_SD,
    OWN,
    PREPAID,
    RATE,
    SHARED,
    SKEW,
    Constants,
    Terms,
    misfit_scale,
    smile,
)
from volfeed.fitting.backbone.sample import HALF, HIGH, IN_COIN, LOW, MID, Sample
from volfeed.numerics.arrays import Floats
from volfeed.numerics.bordered_band import slot
from volfeed.numerics.jit import kernel, span
from volfeed.numerics.normal import ABSOLUTE
from volfeed.numerics.robust import median
from volfeed.pricing.black import black_legs, one_vega

_TYPICAL = 0.6745  # the median size of a standard normal
# An expiry's noise, as a multiple of the usual one. The least is higher where it also scales the
# error of a premium, and any more than the most would excuse a wrong forward.
_LEAST_SCATTER, _LEAST_AMERICAN, _MOST_SCATTER = 0.15, 0.5, 6.0
# An expiry's work has three columns for each strike: the put's, the call's and their parity's. Its
# rows are the residual's derivatives by the expiry's own and the shared parameters, and then these.
_SIZE = OWN + SHARED
_RESIDUAL, _NOISE, _MISFIT, _WEIGHT = range(_SIZE, _SIZE + 4)


@kernel
def add_quotes(
    matrix: Floats, gradient: Floats, sample: Sample, terms: Terms, params: Floats, held: Premiums,
    misfit: float, scatters: Floats, costed: bool, constants: Constants,
) -> Floats:  # fmt: skip
    """Estimate each expiry's noise into `scatters`, and add its residuals.

    Return their cost, if it is to be `costed`. Then their bounded squares and their number, each
    weighted by the share of its variance that is `misfit`.
    """
    most, run, totals = 0, OWN * len(terms.years), np.zeros(3)
    for j in range(len(terms.years)):
        most = max(most, sample.bounds[j + 1] - sample.bounds[j])
    work, weighted = np.zeros((_SIZE + 4, 3 * most)), np.empty(3 * most + 2)
    for j in range(len(terms.years)):
        count, american = 3 * (sample.bounds[j + 1] - sample.bounds[j]), held.sizes[j] > 0
        if not count:
            continue
        _residuals(work, sample, j, terms.years[j], parameters_of(params, j), held, constants)
        least = _LEAST_AMERICAN if american else _LEAST_SCATTER
        scatters[j] = min(max(_scatter(work, count, weighted), least), _MOST_SCATTER)
        _weigh(work, count, scatters[j], misfit, constants.degrees, costed, totals)
        for a in range(_SIZE if american else OWN):
            i, total = OWN * j + a if a < OWN else run + a - OWN, 0.0
            for r in span(0, count):
                weighted[r] = work[_WEIGHT, r] * work[a, r]
                total += weighted[r] * work[_RESIDUAL, r]
            gradient[i] -= total
            for b in range(a, _SIZE if american else OWN):
                total = 0.0
                for r in span(0, count):
                    total += weighted[r] * work[b, r]
                matrix[i, slot(i, OWN * j + b if b < OWN else run + b - OWN, run)] += total
    return totals


@kernel
def _scatter(work: Floats, count: int, sizes: Floats) -> float:
    """Return the noise of the parity residuals, as a multiple of the usual one, by their median."""
    sizes[0], sizes[1], size = _TYPICAL, _TYPICAL, 2  # a few cannot vouch for their own noise
    for r in range(2, count, 3):
        sizes[size] = abs(work[_RESIDUAL, r]) / work[_NOISE, r]
        size += work[_NOISE, r] < math.inf
    for first in range(0, count * (size == 2), 3):  # with no pair, a misfit may hide the noise
        r = first + (work[_NOISE, first + 1] < work[_NOISE, first])
        sizes[size] = min(abs(work[_RESIDUAL, r]) / work[_NOISE, r], _TYPICAL)
        size += work[_NOISE, r] < math.inf
    return median(sizes, size) / _TYPICAL


@kernel
def _weigh(
    work: Floats, count: int, scatter: float, misfit: float, degrees: float, costed: bool,
    totals: Floats,
) -> None:  # fmt: skip
    """Give each residual Student's weight, and add to the `totals` of `add_quotes`.

    Whether a residual is outlying goes by its variance `alone`. How much it then counts goes by a
    larger one, so that the three of a strike together hold what its two quotes say, once.
    """
    for first in range(0, count, 3):
        put, call = (scatter * work[_NOISE, first]) ** 2, (scatter * work[_NOISE, first + 1]) ** 2
        shared = (misfit * work[_MISFIT, first]) ** 2 + 1e-300
        paired = work[_NOISE, first + 2] < math.inf
        for r in range(first, first + 3):
            own, other = (put, call) if r == first else (call, put)
            alone, variance = own + shared, own + shared + (shared * own / other if paired else 0.0)
            if r == first + 2:
                own = alone = put + call
                variance = alone + put * call / shared
            work[_WEIGHT, r] = 0.0
            if work[_NOISE, r] < math.inf:
                square = work[_RESIDUAL, r] ** 2 / alone
                work[_WEIGHT, r] = 1 / (variance * (1 + square / degrees))
                totals[1] += (1 - own / alone) * min(square, 2.0)
                totals[2] += 1 - own / alone
                if costed:
                    totals[0] += degrees / 2 * math.log1p(square / degrees) * alone / variance
                    totals[0] += math.log(scatter) * (r == first + 2)


@kernel
def _residuals(
    work: Floats, sample: Sample, j: int, years: float, both: Floats, held: Premiums,
    constants: Constants,
) -> None:  # fmt: skip
    """Fill in the work, in units of the discounted forward. A residual that says nothing, as that
    of a lone ask above the price, has an infinite noise."""
    quotes, prepaid, sd = sample.quotes, math.exp(both[PREPAID]), math.exp(both[LOG_SD])
    log_forward, skew = both[PREPAID] + both[RATE] * years, both[SKEW]
    forward, curvature = math.exp(log_forward), math.exp(both[CURVATURE])
    for s in range(sample.bounds[j], sample.bounds[j + 1]):
        k, x = sample.log_strikes[s] - log_forward, sample.strikes[s] / forward
        place, outside, first = k / sd, int(k >= 0), 3 * (s - sample.bounds[j])
        variance, root = smile(place, skew, curvature)
        ratio, sign = math.sqrt(variance), 2.0 * outside - 1
        asset, cash = black_legs(-place / ratio, sd * ratio, sign, ABSOLUTE)
        value, vega = sign * (asset - x * cash), one_vega(k, sd * ratio)
        by_variance, line = vega * sd / (2 * ratio), 1 + (1 + skew * place) / root
        by_place = by_variance * (skew * line + curvature**2 * place / root) / 2
        by_level = vega * sd * ratio - by_place * place
        quoted = quotes[s, outside, MID] * (1.0 if quotes[s, outside, IN_COIN] else 1 / prepaid)
        work[_MISFIT, first] = misfit_scale(place, sd * ratio, vega, quoted if quoted > 0 else 0.0)
        for side in range(2):
            r, inside, coin = first + side, side != outside, quotes[s, side, IN_COIN] > 0
            unit, price = 1.0 if coin else 1 / prepaid, value + inside * abs(1 - x)
            by_k = by_place / sd - sign * x * (cash - inside)
            work[PREPAID, r], work[RATE, r] = (not coin) * price - by_k, -years * by_k
            work[LOG_SD, r], work[SKEW, r] = by_level, by_variance * place * line / 2
            work[CURVATURE, r] = by_variance * (curvature * place) ** 2 / (2 * root)
            for a in range(OWN, _SIZE):
                work[a, r] = 0.0
            premium = held.values[s, side]
            for m in range(len(MOVERS) if premium > 0 else 0):
                premium += held.slopes[s, side, m] * (both[MOVERS[m]] - held.anchors[j, MOVERS[m]])
                work[MOVERS[m], r] += held.slopes[s, side, m] * unit
            price, mid = price + premium * unit, quotes[s, side, MID] * unit
            nearest = min(max(price, quotes[s, side, LOW] * unit), quotes[s, side, HIGH] * unit)
            noise = constants.mid * quotes[s, side, HALF] + constants.premium * abs(premium)
            noise = noise * unit + constants.settlement * inside * abs(1 - x)
            if quotes[s, side, HALF] > 0 and (mid > 0 or nearest != price):
                work[_RESIDUAL, r], work[_NOISE, r] = price - (mid if mid > 0 else nearest), noise
            else:
                work[_RESIDUAL, r], work[_NOISE, r] = 0.0, math.inf
            if premium > 0 and by_level > 0:  # so that a misfit moves both sides alike
                gearing = min(max(work[LOG_SD, r] / by_level, GEARINGS[0]), GEARINGS[1])
                for a in range(_NOISE + 1):
                    work[a, r] /= gearing
        for a in range(_RESIDUAL + 1):
            work[a, first + 2] = work[a, first + 1] - work[a, first]
        paired = quotes[s, 0, MID] > 0 and quotes[s, 1, MID] > 0
        noise = math.sqrt(work[_NOISE, first] ** 2 + work[_NOISE, first + 1] ** 2)
        work[_NOISE, first + 2] = noise if paired else math.inf
