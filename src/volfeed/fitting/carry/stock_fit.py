"""A stock's rate, borrow cost and dividends, from all of its American pairs at once.

No expiry tells them apart alone. Dividends show as steps between expiries and in the calls that
would be exercised before them, the rate in the puts that would be exercised, and the borrow cost in
what is left.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from volfeed.fitting.carry.american_pairs import HALF, Pairs, misses
from volfeed.fitting.carry.implied_forward import PREMIUM_ERROR
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.stock import StockCarry, bend
from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Floats

SPOT, RATE, SLOPE, BORROW, AMOUNT, GROWTH, FIRST = range(7)  # the spot and the amount are relative

_RATE_ERROR, _SLOPE_ERROR, _GROWTH_ERROR = 0.03, 0.01, 0.08
_SPOT_ERROR = 1e-3  # the usual sizes of three things that are at times far greater
_BORROW, _YIELD = 0.005, 0.05
_OWN_FORWARD = 1e-4, 1e-3  # how far an expiry may be from the model: at once, and more a year
_NOISE = 0.5  # of a pair, as a share of its half-spread
_PERIODS = {0.25: 2.0, 0.5: 7.0, 1.0: 7.0, math.inf: 9.0}  # years apart, and what that must gain
_KEPT = 3.0  # what another schedule must gain on the last one
_ITERATIONS, _ROUNDS, _TRIED = 12, 4, 3  # of a solution; of the search; and schedules in each
_GOOD = 0.4  # the cost for each pair at which the search may end early
_AMOUNTS = 3e-4, 0.01  # the least to start from, and the one in its place
_NUDGE = np.array([1e-4, 1e-3, 1e-3, 1e-3, 1e-4, 1e-2, 0.03])
_MOST_STEP = np.array([0.05, 0.03, 0.03, 0.3, 0.05, 0.1, 0.1])
_LOWEST = np.array([0.5, -0.02, -0.05, -0.1, 0.0, -0.3, 0.0])
_HIGHEST = np.array([2.0, 0.6, 0.05, 5.0, 0.4, 0.3, 0.0])


class _Schedule(NamedTuple):
    """Even dividends, of which the first is between two times: so each expiry has a set number."""

    period: float
    earliest: float
    latest: float

    @property
    def cost(self) -> float:
        """What it must gain on having none. A date that just slips between two expiries is rare."""
        share = (self.latest - self.earliest) / min(self.period, 1.0)
        return _PERIODS[self.period] - math.log(min(share, 1.0))


class _Trial(NamedTuple):
    cost: float
    schedule: _Schedule | None
    params: Floats
    premiums: Floats
    rate_error: float


def fit_stock(pairs: Pairs, inputs: CarryInputs) -> StockCarry:
    """Afresh, though a schedule like that of the last fit, in `inputs`, is kept in a close call."""
    last, problem = inputs.stock, _Problem(pairs, inputs._replace(stock=None))
    start = np.array([1.0, inputs.default_rate, 0.0, 0.0, 0.0, 0.0, 0.0])
    best = problem.solved(None, start, np.zeros((2, pairs.table.shape[1])))
    tried, expected = set[_Schedule](), last.ahead(inputs.now) if last else ()
    for _ in range(0 if inputs.settings.dividends else _ROUNDS):
        incumbent = best
        for schedule, own in problem.likeliest(incumbent, tried):
            tried.add(schedule)
            trial = problem.solved(schedule, own, incumbent.premiums)
            if expected and schedule.earliest <= expected[0][0] <= schedule.latest:
                trial = trial._replace(cost=trial.cost - _KEPT)
            best = min(best, trial, key=lambda own: own.cost)
        if best is incumbent and best.cost < _GOOD * pairs.table.shape[1]:
            break
    params, dividends = best.params, problem.dividends(best.schedule, best.params)
    implied = dividends.tolist() if best.schedule else []
    dated = tuple((inputs.now + int(at * YEAR), amount) for at, amount in implied if amount > 0)
    rate, slope, borrow = params[[RATE, SLOPE, BORROW]].tolist()
    return StockCarry(
        inputs.now,
        float(params[SPOT] * pairs.levels[0]),
        rate,
        slope,
        borrow,
        best.rate_error,
        dated,
    )


class _Problem:
    def __init__(self, pairs: Pairs, inputs: CarryInputs) -> None:
        self._pairs, self._inputs, years = pairs, inputs, pairs.years
        self._level = float(pairs.levels[0])
        self._owners = np.arange(len(years)).repeat(np.diff(pairs.bounds))  # each pair's expiry
        self._configured = np.array(inputs.dividends(), float).reshape(-1, 2)
        self._rates = inputs.given_rates(years)
        self._own = self._level * (_OWN_FORWARD[0] + _OWN_FORWARD[1] * years)

    def dividends(self, schedule: _Schedule | None, params: Floats) -> Floats:
        if schedule is None:
            return self._configured
        last = self._pairs.years[-1]
        times = np.arange(params[FIRST], last, min(schedule.period, last))
        amounts = self._level * params[AMOUNT] * np.exp(params[GROWTH] * (times - params[FIRST]))
        return np.column_stack([times, amounts])

    def solved(self, schedule: _Schedule | None, start: Floats, premiums: Floats) -> _Trial:
        """By Gauss and Newton, with steps halved until they gain, and bad pairs weighed down."""
        free = [SPOT, BORROW] + [RATE, SLOPE] * (self._rates is None)
        low, high = _LOWEST.copy(), _HIGHEST.copy()
        if schedule:
            free += [AMOUNT, GROWTH, FIRST]
            low[FIRST], high[FIRST] = schedule[1:]
        params, inverse = np.clip(start, low, high), np.zeros((len(free), len(free)))
        for iteration in range(_ITERATIONS):
            found, premiums = self._settled(schedule, params, premiums)
            weights = self._weights(found, premiums, 3.0 if iteration > 1 else 30.0)[0]
            errors, slopes = self._errors(schedule, params, found, weights), []
            for n in free:
                moved = params.copy()
                room = high[n] - params[n], low[n] - params[n]
                moved[n] += (nudge := np.clip(max(room, key=abs), -_NUDGE[n], _NUDGE[n]))
                own = self._misses(schedule, moved, premiums)[0]
                slopes.append((self._errors(schedule, moved, own, weights) - errors) / nudge)
            design = np.array(slopes)
            normal, pull = design @ design.T + np.diag(_MOST_STEP[free] ** -2.0), -design @ errors
            held = np.where(pull > 0, params[free] >= high[free], params[free] <= low[free])
            inverse, step = np.linalg.inv(normal), np.zeros(len(params))
            step[free] = np.linalg.solve(normal * (1 + 1e9 * np.diag(held)), pull)
            step /= max(abs(step / _MOST_STEP).max(), 1.0)
            for share in (1.0, 0.4, 0.1):
                moved = np.clip(params + share * step, low, high)
                own = self._errors(
                    schedule, moved, self._misses(schedule, moved, premiums)[0], weights
                )
                if (gain := float(errors @ errors - own @ own)) > 0:
                    params = moved
                    break
            if gain < 0.05 + 0.002 * (errors @ errors) and iteration > 1:
                break
        found, premiums = self._settled(schedule, params, premiums)
        weights, excess = self._weights(found, premiums, 3.0)
        errors = self._errors(schedule, params, found, weights)
        cost = errors @ errors + excess + (schedule.cost if schedule else 0.0)
        rate_error = math.sqrt(inverse[2, 2]) if self._rates is None else 0.0
        return _Trial(float(cost), schedule, params, premiums, rate_error)

    def likeliest(self, trial: _Trial, tried: set[_Schedule]) -> list[tuple[_Schedule, Floats]]:
        """Schedules whose steps suit the expiries' levels, each with parameters to start from."""
        years, params = self._pairs.years, trial.params
        found = self._misses(trial.schedule, params, trial.premiums)[0]
        weights = self._weights(found, trial.premiums, 3.0)[0]
        total = np.bincount(self._owners, weights)
        times, amounts = self.dividends(trial.schedule, params).T
        # What the forwards lack, as a share of the spot, with no dividend or borrow cost.
        lack = (
            (times <= years[:, None]) @ amounts - np.bincount(self._owners, weights * found) / total
        ) / self._level
        lack += params[BORROW] * years
        scale = self._level / np.sqrt(1 / total + self._own**2)
        known = 1 / (3 * _SPOT_ERROR) if self._inputs.spot else 1 / _YIELD
        priors = np.diag([known, 1 / (10 * _BORROW), 1 / _YIELD])
        wanted, scored = np.append(lack * scale, np.zeros(3)), []
        for schedule in set(_schedules(years)) - tried:
            since = years - sum(schedule[1:]) / 2
            counts = np.where(since > 0, since // min(schedule.period, 1e3) + 1, 0.0)
            design = np.vstack([(np.array([np.ones(len(years)), years, counts]) * scale).T, priors])
            fitted = np.linalg.solve(design.T @ design, design.T @ wanted)
            if fitted[2] < _AMOUNTS[0]:  # which no call would be exercised for, and so show
                fitted[2], rest = _AMOUNTS[1], design[:, :2]
                fitted[:2] = np.linalg.lstsq(rest, wanted - fitted[2] * design[:, 2])[0]
            cost = np.square(design @ fitted - wanted).sum() + schedule.cost
            spot, borrow, first = params[SPOT] - fitted[0], max(fitted[1], 0), sum(schedule[1:]) / 2
            start = np.array([spot, max(params[RATE], 0), 0, borrow, fitted[2], 0, first])
            scored.append((cost, schedule, start))
        return [own[1:] for own in sorted(scored, key=lambda own: own[:2])[:_TRIED]]

    def _settled(
        self, schedule: _Schedule | None, params: Floats, premiums: Floats
    ) -> tuple[Floats, Floats]:
        """The misses, with the premiums by which they were found, once these have come to rest."""
        found, following = self._misses(schedule, params, premiums)
        for _ in range(_ITERATIONS):
            if (abs(following - premiums) < 0.05 * self._pairs.table[HALF]).all():
                break
            premiums = following
            found, following = self._misses(schedule, params, premiums)
        return found, premiums

    def _misses(
        self, schedule: _Schedule | None, params: Floats, premiums: Floats
    ) -> tuple[Floats, Floats]:
        years = self._pairs.years
        rates = params[RATE] + params[SLOPE] * bend(years) if self._rates is None else self._rates
        carry = params[BORROW], np.exp(-rates * years), self.dividends(schedule, params)
        return misses(self._pairs, params[SPOT] * self._level, *carry, premiums)

    def _weights(self, found: Floats, premiums: Floats, tail: float) -> tuple[Floats, float]:
        """Cauchy's, and what the pairs that they weigh down add to the cost."""
        noise = _NOISE * self._pairs.table[HALF] + PREMIUM_ERROR * premiums.sum(axis=0)
        plain = (noise + 1e-5 * self._level) ** -2.0
        squares = plain * (found - self._shifts(found, plain)[self._owners]) ** 2 / tail**2
        return plain / (1 + squares), tail**2 * float(
            (np.log1p(squares) - squares / (1 + squares)).sum()
        )

    def _shifts(self, found: Floats, weights: Floats) -> Floats:
        """Each expiry's own part of its misses."""
        total = np.bincount(self._owners, weights) + self._own**-2.0
        return np.bincount(self._owners, weights * found) / total

    def _errors(
        self, schedule: _Schedule | None, params: Floats, found: Floats, weights: Floats
    ) -> Floats:
        """In standard errors: of the pairs, of the expiries, and of what was believed before."""
        inputs, shifts = self._inputs, self._shifts(found, weights)
        borrow, spot = params[BORROW], params[SPOT] * self._level
        priors = [
            math.asinh((spot / inputs.spot - 1) / _SPOT_ERROR) if inputs.spot else 0.0,
            (params[RATE] - inputs.default_rate) / _RATE_ERROR * (self._rates is None),
            params[SLOPE] / _SLOPE_ERROR,
            math.asinh(borrow / _BORROW) if borrow > 0 else borrow / _BORROW,
            math.asinh(params[AMOUNT] / min(schedule.period, 1.0) / _YIELD) if schedule else 0.0,
            params[GROWTH] / _GROWTH_ERROR,
        ]
        pairs = (found - shifts[self._owners]) * np.sqrt(weights)
        return np.concatenate([pairs, shifts / self._own, priors])


def _schedules(years: Floats) -> Iterator[_Schedule]:
    hour = 1 / (24 * 365)
    for period in _PERIODS:
        if period > 2 * years[-1] and 0.25 < period < math.inf:
            continue
        length = min(period, years[-1])
        for earliest, latest in pairwise(np.unique([0.0, length, *years % period]).tolist()):
            if latest - earliest > 3 * hour and latest <= length:
                yield _Schedule(period, earliest + hour, latest - hour)
