"""The law of the level over its forward at one time, as a table of its quantiles' logarithms."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import normal_cdfs, normal_densities, normal_quantiles
from volfeed.pricing.implied_vol import implied_sd
from volfeed.pricing.mixture import Mixture
from volfeed.surface.term_structure import Law

SCORES: Floats = np.linspace(-7.0, 7.0, 561)  # the normal scores of the quantiles

_PROBES = 400


def of_law(law: Law) -> Floats:
    if isinstance(law, Mixture):
        return _of_mixture(law)
    early, late = np.exp(_of_mixture(law.early)), np.exp(_of_mixture(law.late))
    logs: Floats = np.log(early + law.share * (late - early))
    return logs


def lognormal(sd: float) -> Floats:
    return sd * (SCORES - sd / 2)


def widened(logs: Floats, by: float) -> Floats:
    """The law whose total implied volatility is so much higher at every strike."""
    x, side = np.exp(logs), np.where(logs < 0, -1.0, 1.0)
    areas = np.diff(x) * normal_cdfs(np.outer([1, -1], SCORES[1:] + SCORES[:-1]) / 2)
    puts, calls = np.append(0, areas[0].cumsum()), np.append(areas[1, ::-1].cumsum()[::-1], 0)
    prices = np.where(side < 0, puts, calls).clip(1e-30, np.minimum(x, 1) * (1 - 1e-12))
    sds = implied_sd(x, prices)
    before, after = (-side * (logs / sd + sd / 2) for sd in (sds, sds + by))
    # A tail's chance is Black's, and a term in the smile's slope, which stays as it is.
    growth = np.exp((before**2 - after**2) / 2)
    tails = normal_cdfs(after) + growth * (normal_cdfs(-side * SCORES) - normal_cdfs(before))
    scores = -side * normal_quantiles(tails.clip(1e-300, 1 - 1e-16))
    inner = slice(20, -20)  # as the table's ends cut the prices short
    logs = _at_scores(scores[inner], logs[inner])
    return logs - math.log(np.average(np.exp(logs), weights=normal_densities(SCORES)))  # mean 1


def _of_mixture(law: Mixture) -> Floats:
    ends = np.arcsinh(np.log(law.reach(7.5).clip(1e-100, 1e100)) / law.atm_sd)
    logs = law.atm_sd * np.sinh(np.linspace(ends[0], ends[1], _PROBES))
    rough = _at_scores(scores := _scores(law, logs), logs)
    order = np.argsort(both := np.append(logs, rough))
    return _at_scores(np.append(scores, _scores(law, rough))[order], both[order])


def _scores(law: Mixture, logs: Floats) -> Floats:
    low, x = logs < 0, np.exp(logs)
    scores = np.empty(len(logs))
    scores[low] = normal_quantiles(law.probability(x[low]).clip(1e-300, 1 - 1e-16))
    scores[~low] = -normal_quantiles(law.survival(x[~low]).clip(1e-300, 1 - 1e-16))
    return scores


def _at_scores(scores: Floats, logs: Floats) -> Floats:
    """Beyond the last given, each tail goes on at the law's mean slope."""
    middle = int(np.argmin(abs(scores)))
    lower = np.minimum.accumulate(scores[middle::-1])[:0:-1]
    rising = np.append(lower, np.maximum.accumulate(scores[middle:]))
    slope = (logs[-1] - logs[0]) / (rising[-1] - rising[0])
    beyond = SCORES - SCORES.clip(rising[0], rising[-1])
    found: Floats = np.interp(SCORES, rising, logs) + slope * beyond
    return found
