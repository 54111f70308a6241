"""A step-down note by simulation, and by finite differences. Both watch the knock-in daily."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.jit import kernel
from volfeed.market.arrays import Floats, Ints
from volfeed.valuation.local_vols import LocalVols
from volfeed.valuation.monte_carlo import Progress

SPACING = 0.0025  # of the grid, in the logarithm of the level

_CHUNK = 2000  # paths
_GRID: Floats = np.arange(-2000, 1001, dtype=float) * SPACING


class Schedule(NamedTuple):
    """Levels are logarithms over the initial ones."""

    times: Floats
    observed: Ints  # the step at whose end each remaining date falls
    barriers: Floats
    amounts: Floats  # paid on redemption, over the notional
    knock_in: float
    knocked_in: bool


class Scenario(NamedTuple):
    """One entry an underlying."""

    tables: list[LocalVols]
    forwards: Floats  # the log level that each is expected at, by step
    starts: Floats  # shifts of the present log level
    discounts: Floats  # to each date


class Outcome(NamedTuple):
    value: float
    error: float
    redeemed: Floats  # the chance of it on each date, by its barrier
    knocked_in: float  # before the note ends
    loss: float  # the chance of ending on the worst level


def by_simulation(
    schedule: Schedule, scenarios: list[Scenario], mixing: Floats, paths: int, seed: int,
    progress: Progress,
) -> list[Outcome]:  # fmt: skip
    """All scenarios share their draws, so the differences between them are steady."""
    vols, first, spacing = (
        np.ascontiguousarray(
            np.moveaxis(np.array([[t[n] for t in s.tables] for s in scenarios]), 2, 0)
        )
        for n in range(3)
    )
    forwards, starts, discounts = (np.array([s[n] for s in scenarios]) for n in (1, 2, 3))
    random, sums = (
        np.random.default_rng(seed),
        np.zeros((len(scenarios), 4 + len(schedule.amounts))),
    )
    for done in range(0, paths, _CHUNK):
        count = min(_CHUNK, paths - done)
        _simulate(
            schedule,
            (vols, first, spacing),
            forwards,
            starts,
            discounts,
            mixing,
            count,
            random,
            sums,
        )
        if progress:
            progress((done + count) / paths)
    return [
        Outcome(mean, math.sqrt(max(square - mean**2, 0) / (paths - 1)), np.array(dates), hit, loss)
        for mean, square, hit, loss, *dates in (sums / paths).tolist()
    ]


@kernel
def _simulate(
    schedule: Schedule, table: tuple[Floats, Floats, Floats], forwards: Floats, starts: Floats,
    discounts: Floats, mixing: Floats, paths: int, random: np.random.Generator, sums: Floats,
) -> None:  # fmt: skip
    vols, first, spacing = table
    scenarios, assets = starts.shape
    draws, shocks = np.empty(assets), np.empty(assets)
    for _ in range(paths):
        logs, alive, date, left = starts.copy(), np.ones(scenarios, np.bool_), 0, scenarios
        hit = np.full(scenarios, schedule.knocked_in)
        for step in range(len(vols)):
            root = math.sqrt(schedule.times[step + 1] - schedule.times[step])
            for a in range(assets):
                draws[a], shocks[a] = random.standard_normal(), 0.0
                for b in range(a + 1):
                    shocks[a] += mixing[a, b] * draws[b]
            observed, last = step == schedule.observed[date], step == len(vols) - 1
            for s in range(scenarios):
                if not alive[s]:
                    continue
                worst = math.inf
                for a in range(assets):
                    place = (logs[s, a] - first[step, s, a]) / spacing[step, s, a]
                    place = min(max(place, 0.0), vols.shape[3] - 1.001)
                    at = int(place)
                    vol = vols[step, s, a, at]
                    sd = root * (vol + (place - at) * (vols[step, s, a, at + 1] - vol))
                    logs[s, a] += sd * (shocks[a] - sd / 2)
                    worst = min(worst, logs[s, a] + forwards[s, a, step])
                hit[s] |= worst < schedule.knock_in
                redeemed = observed and worst >= schedule.barriers[date]
                if redeemed or last:
                    lost = hit[s] and not redeemed
                    value = discounts[s, date] * (
                        math.exp(worst) if lost else schedule.amounts[date]
                    )
                    sums[s, 0] += value
                    sums[s, 1] += value * value
                    sums[s, 2] += hit[s]
                    sums[s, 3] += lost
                    sums[s, 4 + date] += redeemed
                    alive[s], left = False, left - 1
            date += observed
            if not left:
                break


def by_differences(schedule: Schedule, scenario: Scenario) -> Outcome:
    """Carry the level's law forward on a grid, apart for paths that have knocked in."""
    mass, forwards = np.zeros((2, len(_GRID))), scenario.forwards[0]
    mass[int(schedule.knocked_in), np.argmin(abs(_GRID - scenario.starts[0]))] = 1.0
    redeemed, knocked_in = np.zeros(len(schedule.amounts)), float(schedule.knocked_in)

    def below(level: float) -> Floats:
        """The share of each cell, so that a barrier between nodes brings no noise."""
        return np.clip((level - _GRID) / SPACING + 0.5, 0, 1)

    for step, dt in enumerate(np.diff(schedule.times).tolist()):
        _diffuse(mass, scenario.tables[0].at(step, _GRID) ** 2 * dt)
        moved = mass[0] * below(schedule.knock_in - forwards[step])
        mass += [-moved, moved]
        knocked_in += moved.sum()
        for date in np.flatnonzero(schedule.observed == step):
            staying = mass * below(schedule.barriers[date] - forwards[step])
            redeemed[date], mass = (mass - staying).sum(), staying
    at_the_end = mass[0].sum() * schedule.amounts[-1] + mass[1] @ np.exp(_GRID + forwards[-1])
    value = redeemed @ (schedule.amounts * scenario.discounts) + scenario.discounts[-1] * at_the_end
    return Outcome(float(value), 0.0, redeemed.clip(0), float(knocked_in), float(mass[1].sum()))


@kernel
def _diffuse(mass: Floats, variances: Floats) -> None:
    """One step of a chain that keeps the mean, in two stages that damp a barrier's edge."""
    n, share = len(variances), 1 - math.sqrt(0.5)
    down = share * variances / SPACING**2 / (1 + math.exp(-SPACING))
    down[0] = down[n - 1] = 0.0
    up, pivots = down * math.exp(-SPACING), np.empty(n)
    pivots[0] = 1.0
    for i in range(1, n):
        pivots[i] = 1 / (1 + up[i] + down[i] - up[i - 1] * down[i] * pivots[i - 1])
    for own in mass:
        before = own.copy()
        for stage in range(2):
            for i in range(1, n):
                own[i] += up[i - 1] * pivots[i - 1] * own[i - 1]
            own[n - 1] *= pivots[n - 1]
            for i in range(n - 2, -1, -1):
                own[i] = (own[i] + down[i + 1] * own[i + 1]) * pivots[i]
            for i in range(n if stage == 0 else 0):
                own[i] = before[i] + (own[i] - before[i]) * (1 - share) / share
