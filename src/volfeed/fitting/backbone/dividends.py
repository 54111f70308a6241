"""Choosing a stock's schedule of dividends, where the quotes tell one from an even yield."""

import math

import numpy as np

from volfeed.fitting.backbone.exercise import no_premiums
from volfeed.fitting.backbone.model import (
    AMOUNT,
    BORROW,
    DATE,
    NO_SCHEDULE,
    ONCE,
    OWN,
    PREPAID,
    SPOT,
    Constants,
    Schedule,
    Terms,
)
from volfeed.fitting.backbone.priors import carry_error
from volfeed.fitting.backbone.regression import Estimate, cost_of, descend
from volfeed.fitting.backbone.sample import Sample
from volfeed.numerics.arrays import Floats
from volfeed.numerics.bordered_band import inverse
from volfeed.numerics.jit import kernel

_QUARTER = 91 / 365  # years: an ex-date keeps its weekday
# Each period, and the logarithm of the odds against a stock that pays so.
_PERIODS = (_QUARTER, 1.0), (1 / 12, 3.0), (182 / 365, 3.5), (364 / 365, 3.5), (ONCE, 4.0)
_EXPECTED = -3.0  # the same for the schedule of an earlier fit, which is kept in a close call
_TRIAL_STEPS = 8  # of Gauss-Newton, from the best estimate so far
_TRIED = 3  # schedules, by the whole regression
_VISIBLE = 3.0  # standard errors of a forward: a smaller dividend is left in the borrow cost
_USUAL_AMOUNT = 0.005  # of the spot
_HOUR = 1 / (24 * 365)  # years: a dividend keeps this far from an expiry


@kernel
def with_dividends(
    plain: Estimate, sample: Sample, terms: Terms, constants: Constants
) -> tuple[Estimate, Schedule]:
    """Return the schedule of least cost with its estimate. `plain` is that with no dividends."""
    best, chosen, least, run = plain, NO_SCHEDULE, math.nan, OWN * len(terms.years)
    tried, misfit = np.zeros((_TRIED, 2)), plain.misfit[0]
    for turn in range(_TRIED):
        schedule, amount, borrow, against = _likeliest(best, terms, constants, tried)
        if not turn and terms.expected.period:
            schedule, against = terms.expected, _EXPECTED
            amount, borrow = terms.means[run + AMOUNT], terms.means[run + BORROW]
        if not schedule.period:
            break
        if not turn:
            least = cost_of(plain, sample, terms, NO_SCHEDULE, constants, misfit)
        tried[turn, 0], tried[turn, 1] = schedule.period, schedule.earliest
        params = best.params.copy()
        params[run + AMOUNT], params[run + BORROW] = amount, borrow
        params[run + DATE] = (schedule.earliest + schedule.latest) / 2
        noises = best.scatters.copy(), 2 * best.misfit
        trial = Estimate(params, no_premiums(sample), noises[0], noises[1], best.factor.copy())
        descend(trial, sample, terms, schedule, constants, _TRIAL_STEPS, False)
        cost = cost_of(trial, sample, terms, schedule, constants, misfit) + against
        if cost < least:
            best, chosen, least = trial, schedule, cost
    return best, chosen


@kernel
def _likeliest(
    plain: Estimate, terms: Terms, constants: Constants, tried: Floats
) -> tuple[Schedule, float, float, float]:
    """Regress the forward's fall between expiries on each schedule's number of dividends there.

    Return the best that has not been `tried`: the schedule, its amount, the borrow cost that is
    left, and the logarithm of the odds against it.
    """
    years, params, run = terms.years, plain.params, OWN * len(terms.years)
    count, covariance = len(years), inverse(plain.factor, run)
    falls, gaps, weights, sharpest = np.empty(count), np.empty(count), np.empty(count), math.inf
    for j in range(count):
        i, earlier = OWN * j + PREPAID, OWN * (j - 1) + PREPAID if j else run + SPOT
        gaps[j] = years[j] - (years[j - 1] if j else 0.0)
        falls[j] = params[earlier] - params[i]
        variance = covariance[i, 0] + covariance[earlier, 0 if j else covariance.shape[1] - 4]
        weights[j] = 1 / (variance + carry_error(gaps[j], 0.0, constants) ** 2)
        sharpest = min(sharpest, math.sqrt(variance))
    least, best, numbers = math.inf, (NO_SCHEDULE, 0.0, 0.0, 0.0), np.empty(count)
    for period, odds in _PERIODS:
        ends = np.empty(count + 2)
        for j in range(count):
            ends[j] = years[j] % period
        ends[count], ends[count + 1] = 0.0, min(period, years[-1])
        # Where only one dividend falls within the quotes, all periods are alike.
        distinct = period < years[-1] or period == (ONCE if years[-1] > _QUARTER else _QUARTER)
        for start in ends[: len(ends) * distinct]:
            stop = math.inf
            for end in ends:
                stop = min(stop, end) if end > start else stop
            for n in range(len(tried)):
                stop = start if tried[n, 0] == period and tried[n, 1] == start + _HOUR else stop
            if not 3 * _HOUR < stop - start < math.inf:
                continue
            nn = ng = nf = gf = passed = 0.0
            gg = 1 / constants.borrow**2
            for j in range(count):
                since = years[j] - (start + stop) / 2
                numbers[j] = (since // period + 1 if since > 0 else 0.0) - passed
                passed, w = passed + numbers[j], weights[j]
                nn, ng = nn + w * numbers[j] ** 2, ng + w * numbers[j] * gaps[j]
                gg += w * gaps[j] ** 2
                nf, gf = nf + w * numbers[j] * falls[j], gf + w * gaps[j] * falls[j]
            # Dividends explain a yield as well as a borrow cost does, and are far commoner.
            gg += 1 / constants.rebate**2
            amount = (nf * gg - ng * gf) / (nn * gg - ng * ng)
            borrow = (gf - ng * amount) / gg
            if terms.errors[run + SPOT] == math.inf:  # then only the calls may show the first
                amount, borrow = max(amount, _USUAL_AMOUNT), 0.0
            elif not amount > _VISIBLE * sharpest:
                continue
            cost = against = odds - math.log((stop - start) / min(period, 1.0, years[-1]))
            for j in range(count):
                cost += weights[j] * (falls[j] - amount * numbers[j] - borrow * gaps[j]) ** 2 / 2
            if cost < least:
                schedule = Schedule(period, start + _HOUR, stop - _HOUR)
                least, best = cost, (schedule, -math.expm1(-amount), borrow, against)
    return best
