"""Finding the backbone's posterior mode and covariance, by reweighted Gauss-Newton steps."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.exercise import Premiums, renew
from volfeed.fitting.backbone.likelihood import add_quotes
from volfeed.fitting.backbone.model import (
    AMOUNT,
    CURVATURE,
    CURVATURES,
    DATE,
    LOG_SD,
    OWN,
    PREPAID,
    RATE,
    SHARED,
    SKEW,
    STEEPEST,
    Constants,
    Schedule,
    Terms,
)
from volfeed.fitting.backbone.priors import add_priors
from volfeed.fitting.backbone.sample import Sample
from volfeed.numerics.arrays import Floats
from volfeed.numerics.bordered_band import BAND, factorise, solve
from volfeed.numerics.jit import kernel

# The smile's misfit starts at this share of the volatility, and may fall by this factor in a step.
# So the first steps see every quote, and the outliers are shed only once the rest are fitted.
FIRST_MISFIT, _ANNEALING = 0.25, 0.35
MOST_STEPS = 20
_SETTLED = 0.05  # the squared length of a last step, in standard errors, for each expiry
_BOUNDED_SQUARE = 0.74  # the mean of min(z^2, 2) for a standard normal z


class Estimate(NamedTuple):
    """The regression's state, which `descend` changes in place."""

    params: Floats
    premiums: Premiums
    scatters: Floats  # each expiry's noise, as a multiple of the usual one
    misfit: Floats  # one number: that of the smile, as a share of the volatility
    factor: Floats  # Cholesky's, of the last normal equations


@kernel
def descend(
    estimate: Estimate, sample: Sample, terms: Terms, schedule: Schedule, constants: Constants,
    steps: int,
    finely: bool,
) -> None:  # fmt: skip
    """Step until the parameters rest. The noises are estimated with them.

    `finely` ends with the fine early-exercise premiums."""
    params, premiums, scatters, misfit, matrix = estimate
    run, step, fine = OWN * len(terms.years), np.empty(len(params)), False
    for turn in range(steps):
        if not fine:
            renew(premiums, sample, terms, schedule, params, False)
        matrix[:], step[:] = 0.0, 0.0
        totals = add_quotes(
            matrix, step, sample, terms, params, premiums, misfit[0], scatters, False, constants
        )
        add_priors(matrix, step, terms, schedule, params, constants)
        if params[run + DATE] == (schedule.latest if step[run + DATE] > 0 else schedule.earliest):
            matrix[run + DATE, BAND + DATE] += 1e12  # it is held at the end of its range
        gradient, length = step.copy(), 0.0
        factorise(matrix, run)
        solve(matrix, step, run)
        for i in range(len(step)):
            length += gradient[i] * step[i]
        if not length < math.inf:
            break
        _take(params, step, terms, schedule)
        found = misfit[0] * math.sqrt((totals[1] / _BOUNDED_SQUARE + 0.25) / (totals[2] + 0.25))
        found = min(max(found, constants.least_misfit), constants.most_misfit)
        settled = length < _SETTLED * len(terms.years) and abs(found / misfit[0] - 1) < 0.15
        misfit[0] = max(found, _ANNEALING * misfit[0])
        if settled or (turn == steps - 4 and not fine and finely):
            if fine or not (finely and renew(premiums, sample, terms, schedule, params, True)):
                break
            fine = True


@kernel
def cost_of(
    estimate: Estimate, sample: Sample, terms: Terms, schedule: Schedule, constants: Constants,
    misfit: float,
) -> float:  # fmt: skip
    """Return the negative logarithm of the posterior, up to a constant that depends on `misfit`."""
    params, premiums, scatters = estimate.params, estimate.premiums, estimate.scatters
    matrix, unused = estimate.factor.copy(), params.copy()
    cost = add_quotes(
        matrix, unused, sample, terms, params, premiums, misfit, scatters, True, constants
    )[0]
    return float(cost + add_priors(matrix, unused, terms, schedule, params, constants))


@kernel
def _take(params: Floats, step: Floats, terms: Terms, schedule: Schedule) -> None:
    """Add a step, cut for each expiry to where its linearisation holds."""
    run = OWN * len(terms.years)
    for i in range(0, run, OWN):
        sd, years = math.exp(params[i + LOG_SD]), terms.years[i // OWN]
        size = max(
            abs(step[i + PREPAID] + years * step[i + RATE]) / sd, years * abs(step[i + RATE]) / 0.1
        )
        size = max(size, abs(step[i + LOG_SD]) / 0.5, 1.0)
        for n in (PREPAID, RATE, LOG_SD):
            params[i + n] += step[i + n] / size
        skew = params[i + SKEW] + min(max(step[i + SKEW], -0.3), 0.3)
        curvature = params[i + CURVATURE] + min(max(step[i + CURVATURE], -0.7), 0.4)
        params[i + SKEW] = min(max(skew, -STEEPEST), STEEPEST)
        params[i + CURVATURE] = min(
            max(curvature, math.log(CURVATURES[0])), math.log(CURVATURES[1])
        )
    for i in range(run, run + SHARED):
        params[i] += step[i]
    if schedule.period:
        params[run + AMOUNT] = min(max(params[run + AMOUNT], 1e-5), 0.5)
        params[run + DATE] = min(max(params[run + DATE], schedule.earliest), schedule.latest)
