"""Local volatility in Bass's form (Conze and Henry-Labordere, 2021), which needs no small steps.

Between two knots in time the level is a rising function of one Brownian motion, and a martingale.
At each knot it has the surface's own law, so the model reprices the vanillas however far out they
are. Dupire's volatility cannot be stepped through there: in a short tail it reaches hundreds of
percent. As the knots close up the two become one model, and on a flat smile both are Black's.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from volfeed.numerics.arrays import Floats, Ints
from volfeed.numerics.jit import kernel
from volfeed.numerics.normal import normal_cdfs, normal_densities, normal_quantiles
from volfeed.surface.term_structure import TermStructure
from volfeed.valuation.marginals import SCORES

_GROWTH, _QUARTER, _SLOWEST = 0.3, 0.25, 0.1  # from knot to knot: see `ladder`
_SPACING, _MOST_POINTS = 1 / 12, 4000  # in standard deviations of the motion over a period
_TURNS, _MEMORY, _SETTLED = 30, 8, 1e-4
_MARGIN = 5.0  # of the grid beyond the law at the start, in those standard deviations
_WIDENINGS, _FURTHEST_CUT = 3, 4.5  # of that law's room, while it is cut short of this normal score
_QUIETEST = 4.0  # how many times below its mean the local volatility is followed


class Period(NamedTuple):
    """From one knot to the next. Each table is over `places`, an even grid for the motion."""

    steps: range
    places: Floats
    logs: Floats  # of the level over its forward: at the start, then at the end of each step
    scores: Floats  # the normal score of the chance of ending lower
    onward: Floats  # the place in the next period with the same level


class LocalVol:
    """`variances` are the motion's, by step. It starts at 0. `knots` are the steps at whose ends
    the `marginals` hold, and the last step is one."""

    def __init__(self, variances: Floats, knots: Sequence[int], marginals: Iterable[Floats]):
        self.variances, self.periods = variances, list[Period]()
        early = None
        for (before, last), late in zip(pairwise([-1, *knots]), marginals, strict=True):
            steps = range(before + 1, last + 1)
            left = np.append(variances[steps][::-1].cumsum()[::-1], 0.0)
            places, starting, ending = _solved(early, late)
            logs = _expected(np.interp(ending, SCORES, late), places, left / left[0])
            places = places * math.sqrt(left[0])
            if self.periods:
                known = abs(starting) < SCORES[-1]
                onward = np.interp(self.periods[-1].scores, starting[known], places[known])
                self.periods[-1] = self.periods[-1]._replace(onward=onward)
            self.periods.append(Period(steps, places, logs, ending, places))
            early = late
        self._period_of = [own for own in self.periods for _ in own.steps]

    def start(self, places: Floats) -> Floats:
        """The log moves of today's level that start the motion there."""
        own = self.periods[0]
        logs = looked_up(np.append(0.0, places), own.places, own.logs[0])
        moves: Floats = logs[1:] - logs[0]
        return moves

    def logs(self, step: int, places: Floats) -> Floats:
        """Of the level over its forward, at the end of the step."""
        own = self._period_of[step]
        return looked_up(places, own.places, own.logs[step + 1 - own.steps.start])

    def places(self, step: int, logs: Floats) -> Floats:
        """The inverse of `logs`: infinite for a level that is out of reach."""
        own = self._period_of[step]
        row = own.logs[step + 1 - own.steps.start]
        found: Floats = np.interp(logs, row, own.places, -math.inf, math.inf)
        return found

    def onward(self, step: int, places: Floats) -> Floats:
        """Where the next step starts from, after this one has ended there."""
        own = self._period_of[step]
        return looked_up(places, own.places, own.onward) if step == own.steps[-1] else places


def ladder(times: Floats) -> Ints:
    """The steps that end some 30% later each, but at most a quarter apart or else 10%."""
    targets = [(1 + _GROWTH) ** -40 / 365]
    while (last := targets[-1]) < times[-1]:
        targets.append(last + min(_GROWTH * last, max(_QUARTER, _SLOWEST * last)))
    return np.unique(np.searchsorted(times, targets).clip(max=len(times) - 1))


def knots_for(times: Floats, dates: Iterable[int], earliest: float) -> list[int]:
    """The steps on which something is paid, and between them those of the ladder."""
    kept = [step for step in dates if times[step] >= earliest]
    apart = np.abs(np.log(times[:, None] / times[kept])).min(axis=1) > _SLOWEST / 2
    others = [step for step in ladder(times).tolist() if times[step] >= earliest and apart[step]]
    return sorted({*kept, *others})


def motion_variances(laws: Sequence[TermStructure], years: Floats) -> Floats:
    """The time to the last step's end, shared among the steps as the surfaces' variances are.

    `years` has a row for each surface, with the ends of the steps.
    """
    totals = [[*map(own.atm_variance, row.tolist())] for own, row in zip(laws, years, strict=True)]
    rises = np.diff(totals, prepend=0.0).clip(0) + 1e-6 * np.diff(years, prepend=0.0).clip(1e-9)
    variances: Floats = years.max() * (rises / rises.sum(axis=1, keepdims=True)).mean(axis=0)
    return variances


@kernel
def looked_up(at: Floats, places: Floats, table: Floats) -> Floats:
    found = np.empty(len(at))
    first, inverse = places[0], 1 / (places[1] - places[0])
    for n in range(len(at)):
        index = min(max((at[n] - first) * inverse, 0.0), len(table) - 1.000001)
        low = int(index)
        found[n] = table[low] + (index - low) * (table[low + 1] - table[low])
    return found


def _solved(early: Floats | None, late: Floats) -> tuple[Floats, Floats, Floats]:
    """A grid for a motion of variance 1, and its normal scores at the start and at the end.

    The law at the start must be such that the mean of the late level, seen from there, has the
    early law. That is a fixed point. Short of it the laws at the knots still hold exactly.
    """
    if early is None:
        places = np.arange(-9.0, 9.0, _SPACING / 3)
        return places, places, places
    known, scores = _first_guess(early, late), SCORES
    ends = 1.1 * known[[0, -1]]
    for _ in range(_WIDENINGS):
        places, starting, ending = _solved_within(ends, known, scores, early, late)
        # Where two laws almost touch, a tail hardly moves, and its places lie far apart.
        cut = abs(np.interp(ends + np.array([1.0, -1.0]), places, starting)) < _FURTHEST_CUT
        if not cut.any():
            break
        known, scores, ends = places, starting, ends * (1 + 0.6 * cut)
    return places, starting, ending


def _solved_within(
    ends: Floats, known: Floats, scores: Floats, early: Floats, late: Floats
) -> tuple[Floats, Floats, Floats]:
    """With the whole law at the start between those ends, from a guess at the scores."""
    low, high = ends[0] - _MARGIN, ends[1] + _MARGIN
    spacing = max(_SPACING, (high - low) / _MOST_POINTS)
    places, reach = np.arange(low, high, spacing), math.ceil(7.5 / spacing)
    weights = normal_densities(np.arange(-reach, reach + 1, dtype=float) * spacing)
    padded, weights = np.arange(-reach, len(places) + reach), weights / weights.sum()
    least, most = (np.where(places > end, SCORES[-1], SCORES[0]) for end in ends[::-1])

    def blurred(values: Floats) -> Floats:
        return np.convolve(values.take(padded, mode="clip"), weights, "valid")

    def ending(starting: Floats) -> Floats:
        scores: Floats = normal_quantiles(blurred(normal_cdfs(starting)))
        return scores

    def implied(starting: Floats) -> Floats:
        means = blurred(np.exp(np.interp(ending(starting), SCORES, late)))
        scores: Floats = np.interp(np.log(means), early, SCORES).clip(least, most)
        return scores

    starting = _fixed_point(implied, np.interp(places, known, scores))
    return places, starting, np.maximum.accumulate(ending(starting))


def _fixed_point(implied: Callable[[Floats], Floats], scores: Floats) -> Floats:
    """By Anderson's mixing, as plain turns gain only the period's share of the variance each."""
    images, misses = deque[Floats](maxlen=_MEMORY), deque[Floats](maxlen=_MEMORY)
    weights, best = np.exp(-scores * scores / 6), (math.inf, scores)
    for _ in range(_TURNS):
        images.append(implied(scores))
        misses.append(weights * (images[-1] - scores))
        if (miss := float(abs(misses[-1]).max())) < best[0]:
            best = miss, images[-1]
        if miss < _SETTLED:
            break
        products = (recent := np.array(misses)) @ recent.T
        products += 1e-8 * np.diag(products.diagonal())
        shares = np.linalg.solve(products, np.ones(len(recent)))
        scores = np.sort(shares / shares.sum() @ np.array(images)).clip(SCORES[0], SCORES[-1])
    return best[1]


def _first_guess(early: Floats, late: Floats) -> Floats:
    """The places of the quantiles, from Dupire's volatility in the middle of the period."""
    first, second, density = np.exp(early), np.exp(late), normal_densities(SCORES)
    step, gaps = SCORES[1] - SCORES[0], (first - second) * density
    below, above = gaps.cumsum() - gaps / 2, gaps / 2 - gaps[::-1].cumsum()[::-1]
    spreads = step * np.where(SCORES < 0, below, above).clip(1e-300)  # calendar spreads' prices
    slopes = np.sqrt(np.gradient(first + second, step).clip(0) * density / (4 * spreads))
    usual = min(float(np.median(slopes[abs(SCORES) < 1])), 100.0)
    slopes = slopes.clip(1e-3, _QUIETEST * usual) * math.sqrt(max(1 - 0.5 / usual**2, 0.01))
    places: Floats = step * (slopes.cumsum() - slopes[SCORES < 0].sum())
    return places


def _expected(ending: Floats, places: Floats, variances: Floats) -> Floats:
    """The logarithm of the mean level, with each of these variances of the motion to come."""
    count, levels = len(places), np.exp(ending.clip(-15, 10))
    rates = (1 - np.cos(np.pi * np.arange(count) / count)) / (places[1] - places[0]) ** 2
    means = idct(dct(levels) * np.exp(-np.outer(variances[:-1], rates)))
    logs = np.vstack([np.log(means.clip(levels[0])), ending])
    return np.maximum.accumulate(logs, axis=1)
