"""The whole of level 1, as one compiled call."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.dividends import with_dividends
from volfeed.fitting.backbone.exercise import (
    fill_tables,
    fineness_of,
    no_premiums,
    parameters_of,
)
from volfeed.fitting.backbone.model import (
    CURVATURE,
    LOG_SD,
    NO_SCHEDULE,
    OWN,
    PREPAID,
    RATE,
    SHARED,
    SKEW,
    Constants,
    Terms,
    dividends_of,
    smile,
)
from volfeed.fitting.backbone.regression import FIRST_MISFIT, MOST_STEPS, Estimate, descend
from volfeed.fitting.backbone.sample import Sample, start_of, thin
from volfeed.fitting.carry.premium_table import TABLE_SIZE
from volfeed.numerics.arrays import Floats
from volfeed.numerics.bordered_band import BAND, inverse, slot
from volfeed.numerics.jit import kernel

_PROBES = -1.0, 0.0, 1.0  # standard deviations, over which the volatility's variance is averaged


class Backbone(NamedTuple):
    """The posterior. All is NaN if nothing tells the level of the underlying."""

    params: Floats  # each expiry's own, and then the shared ones
    errors: Floats  # their standard errors; that of a discounted forward is the forward's own
    vol_errors: Floats  # of each expiry's log volatility, near the money
    misfit: float  # of SSVI, as a share of the volatility
    dividends: Floats  # rows of years and amount
    premiums: Floats  # each expiry's two tables of early-exercise premiums, as in `fill_tables`


@kernel
def fit_backbone(
    sample: Sample, terms: Terms, constants: Constants, find_dividends: bool
) -> Backbone:
    """Fit a sample that has the expiries of the `terms`. It is thinned in place."""
    count, schedule, ends = len(terms.years), NO_SCHEDULE, np.zeros((len(terms.years), 2))
    for j in range(count):
        for n, s in enumerate((sample.bounds[j], sample.bounds[j + 1] - 1)):
            ends[j, n] = sample.log_strikes[s] if 0 <= s < len(sample.log_strikes) else 0.0
    params, run = start_of(sample, terms), OWN * count
    thin(sample, terms, params)
    factor, misfit = np.zeros((len(params), BAND + SHARED)), np.full(1, FIRST_MISFIT)
    estimate = Estimate(params, no_premiums(sample), np.ones(count), misfit, factor)
    if find_dividends:
        descend(estimate, sample, terms, schedule, constants, MOST_STEPS, False)
        estimate, schedule = with_dividends(estimate, sample, terms, constants)
    descend(estimate, sample, terms, schedule, constants, MOST_STEPS, True)

    params, covariance = estimate.params, inverse(estimate.factor, run)
    errors, vol_errors = np.empty(len(params)), np.zeros(count)
    tables = np.zeros((count, 2, TABLE_SIZE))
    for i in range(len(params)):
        params[i] = params[i] if terms.errors[i] else terms.means[i]
        errors[i] = math.sqrt(covariance[i, slot(i, i, run)])
    for j in range(count):
        i, years, both = OWN * j, terms.years[j], parameters_of(params, j)
        mixed = 2 * years * covariance[i + PREPAID, RATE - PREPAID]
        errors[i + PREPAID] = math.sqrt(
            errors[i + PREPAID] ** 2 + mixed + (years * errors[i + RATE]) ** 2
        )
        vol_errors[j] = _vol_error(covariance[i : i + OWN], both)
        if estimate.premiums.sizes[j]:
            fineness = fineness_of(estimate.premiums, j)
            fill_tables(tables[j], terms, schedule, j, both, (ends[j, 0], ends[j, 1]), fineness)
    dividends = dividends_of(terms, schedule, params[run:])
    return Backbone(params, errors, vol_errors, estimate.misfit[0], dividends, tables)


@kernel
def _vol_error(covariance: Floats, own: Floats) -> float:
    """Return the standard error of log volatility, from one expiry's rows of the covariance."""
    total, curvature = 0.0, math.exp(own[CURVATURE])
    for place in _PROBES:
        variance, root = smile(place, own[SKEW], curvature)
        by_skew = place * (1 + (1 + own[SKEW] * place) / root) / (4 * variance)
        slopes = 1.0, by_skew, (curvature * place) ** 2 / (4 * root * variance)
        for a in range(3):
            for b in range(a, 3):
                total += (1 + (b > a)) * slopes[a] * slopes[b] * covariance[LOG_SD + a, b - a]
    return math.sqrt(total / len(_PROBES))
