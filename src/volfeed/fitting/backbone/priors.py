"""The priors' part of the regression's cost and of its normal equations."""

import math

from volfeed.fitting.backbone.model import (
    AMOUNT,
    BORROW,
    CURVATURE,
    DATE,
    LOG_SD,
    OWN,
    PREPAID,
    RATE,
    SKEW,
    SPOT,
    USUAL_CURVATURE,
    USUAL_SKEW,
    Constants,
    Schedule,
    Terms,
    dividends_of,
)
from volfeed.numerics.arrays import Floats
from volfeed.numerics.bordered_band import slot
from volfeed.numerics.jit import kernel

_GIVEN = 1e-8  # the standard error of a parameter that is given
_VAGUE = 3.0  # that of any parameter about its present value, which keeps the equations solvable
_SOONEST = 1e-4  # of the log forward about its carry, however near the expiry before
_OWN_FUTURE = 0.1  # of the log forward, and of log volatility, where each expiry has its own future
_ORDER = 0.01  # of log total volatility: by which it may fall from one expiry to the next
_YIELD = 0.05  # of the amount of the dividends in a year, as a share of the spot

Term = tuple[int, float]  # a parameter, and the residual's derivative by it


@kernel
def add_priors(
    matrix: Floats, gradient: Floats, terms: Terms, schedule: Schedule, params: Floats,
    constants: Constants,
) -> float:  # fmt: skip
    """Add them all, and return their cost."""
    c, years, run, none = constants, terms.years, OWN * len(terms.years), (0, 0.0)
    heavy, light, cost = c.degrees, math.inf, 0.0

    def add(residual: float, error: float, degrees: float, a: Term, b: Term) -> float:
        return _add(matrix, gradient, run, residual, error, degrees, (a, b, none, none))

    def walk(i: int, drift: float, error: float, degrees: float) -> float:
        residual = params[i] - params[i - OWN] - drift
        return add(residual, error, degrees, (i, 1.0), (i - OWN, -1.0))

    for i in range(len(params)):
        matrix[i, slot(i, i, run)] += 1 / _VAGUE**2
        error = terms.errors[i]
        if error < math.inf:
            rate = (i + RATE, years[i // OWN]) if i < run and i % OWN == PREPAID else none
            residual = params[i] + rate[1] * params[rate[0]] - terms.means[i]
            tails = heavy if error and not (i < run and i % OWN == RATE) else light
            cost += add(residual, max(error, _GIVEN), tails, (i, 1.0), rate)

    last, borrow = run - OWN, params[run + BORROW]
    if terms.errors[last + RATE]:
        residual = params[last + RATE] - terms.default_rate
        cost += add(residual, terms.rate_error, light, (last + RATE, 1.0), none)
    dividends = dividends_of(terms, schedule, params[run:])
    hidden = not (terms.stock and (borrow < 0 or len(dividends)))  # whether it holds dividends
    error, tails = c.borrow if hidden else c.rebate, light if terms.stock and borrow < 0 else heavy
    cost += add(borrow, error, tails, (run + BORROW, 1.0), none)
    cost += add(params[SKEW] - USUAL_SKEW, c.skew, heavy, (SKEW, 1.0), none)
    residual = params[CURVATURE] - math.log(USUAL_CURVATURE)
    cost += add(residual, c.curvature, heavy, (CURVATURE, 1.0), none)
    if schedule.period:
        error, width = _YIELD * min(schedule.period, 1.0), schedule.latest - schedule.earliest
        cost += add(params[run + AMOUNT], error, heavy, (run + AMOUNT, 1.0), none)
        residual = params[run + DATE] - (schedule.earliest + schedule.latest) / 2
        cost += add(residual, width / 3, light, (run + DATE, 1.0), none)

    for j in range(len(years)):
        i, before = OWN * j, OWN * (j - 1)
        if terms.futures[j] > 0:
            residual = (
                params[i + PREPAID] + params[i + RATE] * years[j] - math.log(terms.futures[j])
            )
            cost += add(residual, c.future, heavy, (i + PREPAID, 1.0), (i + RATE, years[j]))

        # A forward may fall below its carry by any amount, for a dividend. It cannot rise above it.
        earlier, since = (before + PREPAID, years[j - 1]) if j else (run + SPOT, 0.0)
        gap, paid = years[j] - since, 0.0
        for d in range(len(dividends)):
            if since < dividends[d, 0] <= years[j]:
                paid += dividends[d, 1] * math.exp(-params[i + RATE] * dividends[d, 0])
        total = math.exp(params[i + PREPAID]) + paid
        residual = math.log(total) - params[earlier] + borrow * gap
        by_amount = paid / total / params[run + AMOUNT] if schedule.period else 0.0
        slopes = (
            (i + PREPAID, 1 - paid / total),
            (earlier, -1.0),
            (run + BORROW, gap),
            (run + AMOUNT, by_amount),
        )
        error = carry_error(gap, borrow, c) if terms.ordered else _OWN_FUTURE
        error = math.hypot(error, c.dividend * min(paid / total, 0.01))
        tails = light if residual > 0 and terms.ordered else heavy
        cost += _add(matrix, gradient, run, residual, error, tails, slopes)
        if not j:
            continue

        if terms.errors[i + RATE] or terms.errors[before + RATE]:
            step = math.sqrt(years[j]) - math.sqrt(since)
            cost += walk(i + RATE, 0.0, c.rate_walk * math.sqrt(step) + 1e-6, light)
        step = math.log(terms.clock[j] / terms.clock[j - 1]) + 1e-9
        error = c.vol_walk * math.sqrt(step) + (not terms.ordered) * _OWN_FUTURE
        cost += walk(i + LOG_SD, step / 2, error, heavy)
        if terms.ordered and params[i + LOG_SD] < params[before + LOG_SD]:
            cost += walk(i + LOG_SD, 0.0, _ORDER, light)
        cost += walk(i + SKEW, 0.0, c.skew_walk * math.sqrt(step), heavy)
        cost += walk(i + CURVATURE, 0.0, c.curvature_walk * math.sqrt(step), heavy)
    return cost


@kernel
def carry_error(gap: float, borrow: float, constants: Constants) -> float:
    """Return the standard error of a log forward about its carry from an expiry `gap` earlier."""
    return math.sqrt(
        _SOONEST**2 + constants.carry_walk**2 * gap + (constants.uneven * borrow * gap) ** 2
    )


@kernel
def _add(
    matrix: Floats, gradient: Floats, run: int, residual: float, error: float, degrees: float,
    slopes: tuple[Term, Term, Term, Term],
) -> float:  # fmt: skip
    """Add one residual of Student's t, or with infinite `degrees` a normal one. Return its cost."""
    square = (residual / error) ** 2
    weight = 1 / (error * error * (1 + square / degrees))
    for i, slope in slopes:
        gradient[i] -= weight * residual * slope
        for k, other in slopes:
            if k >= i and slope and other:
                matrix[i, slot(i, k, run)] += weight * slope * other
    return degrees / 2 * math.log1p(square / degrees) if degrees < math.inf else square / 2
