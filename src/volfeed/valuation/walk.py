"""Correlated paths of several underlyings, in many scenarios that share their draws.

A path goes from one knot or date to the next in a single leg. The closes within a leg are drawn,
from a Brownian bridge, only if a barrier is within reach.

A path whose start is bumped is steered back onto the unbumped one by the horizon, and weighted by
the likelihood ratio of that steering. So the two fall on the same side of each barrier, and delta
and gamma do not hang on the few paths that would straddle one. A further path, the anchor, stands
still until the horizon. Its payoff owes nothing to the steering, and so is a control for its noise.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from itertools import pairwise

import numpy as np

from volfeed.numerics.arrays import Bools, Codes, Floats, Ints
from volfeed.numerics.jit import kernel
from volfeed.valuation.estimates import Estimate, Progress, of_batches
from volfeed.valuation.sampler import BATCHES, Sampler
from volfeed.valuation.scenarios import BASE, Name, Scenario, Scenarios

_PILOTS, _PILOT = 2, 3072  # runs that aim the sampler, and their paths
_MAIN_DATES = 12
_REACH = 7.0  # a bridge touches a barrier that far off with the chance exp(-2 x this)
_HARDEST = 3.0  # times the even pull
_STIFFEST = 25.0  # one over the variance that the others leave of a motion: beyond, no steering

# It walks the paths. It returns a row of discounted amounts for each of the walk's `scenarios`,
# and a row for each event whose chance is wanted.
Payoff = Callable[["Paths"], tuple[Floats, Bools]]


class Walk:
    """`dates` are the steps at which the paths are looked at, the weightiest first. `watched` has
    a row of falling log levels for each step, and the paths count how many they close below."""

    def __init__(
        self, market: Scenarios, scenarios: Mapping[Name, Scenario], dates: Sequence[int],
        watched: Floats,
    ) -> None:  # fmt: skip
        self.names, self.market = [*scenarios], market
        anchor = market.base._replace(tracks=tuple(map(copy, market.base.tracks)))
        self.scenarios = [*scenarios.values(), anchor]
        self.rates = np.array([[own.rate] for own in self.scenarios])
        walkers = [[*zip(s.tracks, s.starts, strict=True)] for s in self.scenarios]
        distinct = {own: n for members in walkers for n, own in enumerate(members)}
        rows = {own: row for row, own in enumerate(distinct)}
        # Each distinct pair of a track and a start is a row of the paths.
        self.members: Ints = np.array([[rows[own] for own in members] for members in walkers])
        self.tracks, self.assets = [own for own, _ in rows], np.array([*distinct.values()])
        self.starts = np.array([start for _, start in rows])
        ends = sorted({*market.knots, *dates, market.horizon})
        self.legs = [range(before + 1, last + 1) for before, last in pairwise([-1, *ends])]
        self.variances = np.array([market.variances[leg].sum() for leg in self.legs])
        limits = {t: [*map(t.places, range(len(watched)), watched)] for t in {*self.tracks}}
        self.limits: Floats = np.array([limits[track] for track in self.tracks])
        values, vectors = np.linalg.eigh(market.correlation)
        scales = np.copysign(np.sqrt(values), vectors.sum(axis=0))
        self.mixing = np.ascontiguousarray((vectors * scales)[:, ::-1])
        self.precision = np.linalg.inv(market.correlation)
        self.steered = (self.starts != 0) & (self.precision.diagonal() < _STIFFEST)[self.assets]
        main = [*dict.fromkeys([market.horizon, *dates])][:_MAIN_DATES]
        sums = (np.array(ends)[:, None] <= main) * np.sqrt(self.variances)[:, None]
        self._main: Floats = np.linalg.qr(sums)[0]

    def values(
        self, payoff: Payoff, paths: int, seed: int, progress: Progress
    ) -> tuple[dict[Name, Estimate], Floats]:
        """Each scenario's value, and the chance of each of the payoff's events."""
        sampler = Sampler(self._main, len(self.mixing), np.random.default_rng(seed))
        base, chances = self.names.index(BASE), np.zeros(1)
        for _ in range(_PILOTS):
            sample = next(sampler.samples(_PILOT))
            sampler.aim(sample, payoff(Paths(self, sample.draws, sampler.random))[0][base])
        sums, products, done = np.zeros((3, len(self.scenarios), BATCHES)), np.zeros((3, 3)), 0
        for sample in sampler.samples(paths):
            amounts, events = payoff(chunk := Paths(self, sample.draws, sampler.random))
            ratios = np.exp(chunk.log_weights) * sample.weights
            terms = ratios, ratios * amounts, ratios * amounts[-1]
            for own, term in zip(sums, terms, strict=True):
                own += term.reshape(*own.shape, -1).sum(axis=2)
            three = np.array([np.ones(chunk.count), amounts[base], amounts[-1]])
            products += three * sample.weights @ three.T
            chances, done = chances + events @ sample.weights, done + chunk.count
            if progress:
                progress(min(done / paths, 1.0))
        (weights, paid, anchored), moments = sums * BATCHES / done, products / products[0, 0]
        covariances = moments - np.outer(moments[0], moments[0])
        slope = np.clip(covariances[1, 2] / (covariances[2, 2] + 1e-12), 0, 1)
        # The weights' mean is 1, and the steering leaves the anchor's mean as it is.
        anchored -= moments[0, 2] * weights
        means = paid - moments[0, 1] * (weights - 1) - slope * (anchored - anchored[base])
        values = dict(zip(self.names, map(of_batches, means[:-1]), strict=True))
        return values, chances / products[0, 0]


class Paths:
    """`places` and `breached` have a row for each of the walk's tracks, and a column for each path
    that is still `going`."""

    def __init__(self, walk: Walk, draws: Floats, random: np.random.Generator) -> None:
        self.count, self._walk, self._draws, self._random = draws.shape[2], walk, draws, random
        self.going: Ints = np.arange(self.count)
        self.places: Floats = np.repeat(walk.starts[:, None], self.count, axis=1)
        self.breached: Codes = np.zeros(self.places.shape, np.uint8)
        self.log_weights = np.zeros((len(walk.scenarios), self.count))

    def steps(self) -> Iterator[int]:
        """Moves the paths, and yields the step at whose end they then stand."""
        walk = self._walk
        drifts = np.array([track.drifts for track in walk.tracks])
        for n, (leg, variance) in enumerate(zip(walk.legs, walk.variances.tolist(), strict=True)):
            for row, track in zip(self.places, walk.tracks if n else (), strict=False):
                row[:] = track.model.onward(leg.start - 1, row)
            shocks = math.sqrt(variance) * walk.mixing @ self._draws[n].take(self.going, axis=1)
            before, self.places = self.places, self.places + shocks[walk.assets]
            self.places += drifts[:, leg].sum(axis=1, keepdims=True)
            if early := leg[-1] <= walk.market.horizon:
                self._steer(before, shocks, leg, variance)
            if walk.limits.shape[2]:
                limits = np.ascontiguousarray(walk.limits[:, leg.start : leg.stop])
                _watch(
                    before, self.places, walk.assets, limits, walk.market.variances[leg],
                    walk.mixing, self._random, self.breached,
                )  # fmt: skip
            if early:
                self.places[walk.members[-1]], self.breached[walk.members[-1]] = 0.0, 0
            yield leg[-1]

    def keep(self, wanted: Bools) -> None:
        self.going = self.going[wanted]
        self.places = self.places.compress(wanted, axis=1)
        self.breached = self.breached.compress(wanted, axis=1)

    def logs(self, step: int) -> Floats:
        """By scenario, underlying and path."""
        tracks = self._walk.tracks
        logs = np.array([t.logs(step, row) for t, row in zip(tracks, self.places, strict=True)])
        return logs[self._walk.members]

    def all_reach(self, step: int, log: float) -> Bools:
        """By scenario and path: whether every underlying is at or above that level."""
        limits = np.array([track.places(step, np.array([log])) for track in self._walk.tracks])
        reach: Bools = np.logical_and.reduce((self.places >= limits)[self._walk.members], axis=1)
        return reach

    def _steer(self, before: Floats, shocks: Floats, leg: range, variance: float) -> None:
        walk, pulls = self._walk, {}
        early = walk.market.variances[: walk.market.horizon + 1]
        share = variance / early[leg.start :].sum()
        # A path that a fat tail has flung far from its twin is let go: its weight would be wild.
        most = _HARDEST * walk.market.bump * variance / early.sum()
        unbumped, leaning = walk.members[walk.names.index(BASE)], walk.precision @ shocks
        for row in np.flatnonzero(walk.steered).tolist():
            pulls[row] = np.clip(
                share * (before[unbumped[walk.assets[row]]] - before[row]), -most, most
            )
            self.places[row] += pulls[row]
        for weights, members in zip(self.log_weights, walk.members.tolist(), strict=True):
            if own := {a: pulls[row] for a, row in enumerate(members) if row in pulls}:
                weights[self.going] -= (
                    sum(
                        pull * (leaning[a] + sum(walk.precision[a, b] / 2 * own[b] for b in own))
                        for a, pull in own.items()
                    )
                    / variance
                )


@kernel
def _watch(
    before: Floats, after: Floats, assets: Ints, limits: Floats, variances: Floats, mixing: Floats,
    random: np.random.Generator, breached: Codes,
) -> None:  # fmt: skip
    """Counts the barriers that each track closes below, on the way from one place to the other."""
    (rows, steps, levels), total = limits.shape, 0.0
    shares, highest = np.empty(steps), np.full((rows, levels), -math.inf)
    for step in range(steps):
        shares[step] = total = total + variances[step]
        for row in range(rows):
            for level in range(levels):
                highest[row, level] = max(highest[row, level], limits[row, step, level])
    bridges, lows, sds = np.empty((len(mixing), steps)), np.empty(len(mixing)), np.sqrt(variances)
    for path in range(before.shape[1]):
        drawn = False
        for row in range(rows):
            level, start, end = breached[row, path], before[row, path], after[row, path]
            if level == levels:
                continue
            top = highest[row, level]
            if start > top and (start - top) * (end - top) > _REACH * total:
                continue
            if not drawn:
                _draw_bridges(bridges, lows, sds, shares, mixing, random)
                drawn = True
            if min(start, end) + lows[assets[row]] >= top:
                continue
            asset, slope = assets[row], (end - start) / total
            for step in range(steps):
                place = start + slope * shares[step] + bridges[asset, step]
                while level < levels and place < limits[row, step, level]:
                    level += 1
            breached[row, path] = level


@kernel
def _draw_bridges(
    bridges: Floats, lows: Floats, sds: Floats, shares: Floats, mixing: Floats,
    random: np.random.Generator,
) -> None:  # fmt: skip
    """From 0 to 0, each with its lowest point."""
    assets, steps = bridges.shape
    bridges[:] = 0.0
    for b in range(assets):
        total = 0.0
        for step in range(steps):
            total += sds[step] * random.standard_normal()
            for a in range(assets):
                bridges[a, step] += mixing[a, b] * total
    for a in range(assets):
        slope, low = bridges[a, steps - 1] / shares[steps - 1], 0.0
        for step in range(steps):
            bridges[a, step] -= slope * shares[step]
            low = min(low, bridges[a, step])
        lows[a] = low
