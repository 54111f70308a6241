"""A step-down note by simulation, and by finite differences. Both solve the same model."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Bools, Floats
from volfeed.valuation.estimates import Estimate, Progress
from volfeed.valuation.grid import Grid
from volfeed.valuation.note_schedule import Schedule
from volfeed.valuation.scenarios import BASE, Name, Scenario, Scenarios, Track
from volfeed.valuation.walk import Paths, Walk


class Outcome(NamedTuple):
    """The values, and the chances in the base scenario."""

    values: dict[Name, Estimate]
    by_barrier: Floats  # of redemption on each date
    below: Floats  # of redemption for an amount, below the date's barrier
    knock_in: float  # before the note ends
    loss: float  # of ending on the worst level


def by_simulation(
    schedule: Schedule, market: Scenarios, scenarios: Mapping[Name, Scenario], paths: int,
    seed: int, progress: Progress,
) -> Outcome:  # fmt: skip
    payments, last = schedule.payments, len(schedule.watched) - 1
    dates = sorted(payments, key=lambda step: not payments[step].amount)
    walk = Walk(market, scenarios, dates, schedule.watched)
    rates, base = walk.rates, walk.names.index(BASE)

    def payoff(paths: Paths) -> tuple[Floats, Bools]:
        paid, alive = np.zeros((len(rates), paths.count)), np.ones((len(rates), paths.count), bool)
        events = np.zeros((2 * len(payments) + 2, paths.count), bool)
        for n, step in enumerate(filter(payments.__contains__, paths.steps())):
            own, breached = payments[step], paths.breached[walk.members].max(axis=1)
            called = paths.all_reach(step, own.barrier)
            amounts = np.where(called, own.amount, own.below[breached])
            ended, going = amounts > 0, paths.going[alive[base]]
            events[2 * n, going] = called[base, alive[base]]
            events[2 * n + 1, going] = (ended[base] & ~called[base])[alive[base]]
            events[-2, going] = breached[base, alive[base]] >= schedule.knock_in
            if step == last:
                events[-1, going] = ~ended[base, alive[base]]
                amounts = np.where(ended, amounts, np.exp(paths.logs(step).min(axis=1)))
            if own.coupon:
                amounts += own.coupon * paths.all_reach(step, own.coupon_barrier)
            factors = own.discount * np.exp(-rates * own.years)
            paid[:, paths.going] += amounts * alive * factors
            alive &= ~ended
            paths.keep(wanted := np.logical_or.reduce(alive))
            alive = alive.compress(wanted, axis=1)
        return paid, events

    values, chances = walk.values(payoff, paths, seed, progress)
    return Outcome(values, chances[:-2:2], chances[1:-2:2], *chances[-2:].tolist())


def by_differences(
    schedule: Schedule, market: Scenarios, scenarios: Mapping[Name, Scenario], progress: Progress
) -> Outcome:
    """Values go back from the last date, and the chances go forward from today."""
    solved: dict[tuple[Track, ...], tuple[Grid, Floats]] = {}
    values = {}
    for done, (name, own) in enumerate(scenarios.items()):
        if own.tracks not in solved:
            grid = Grid(own.tracks, market.correlation)
            tables = values_back(schedule, grid, own.rate)
            solved[own.tracks] = grid, deque(tables, maxlen=1)[0][0]
        grid, table = solved[own.tracks]
        values[name] = np.array([np.sum(table * grid.at_start(own.starts))])
        if progress:
            progress((done + 1) / len(scenarios))
    return _with_chances(values, schedule, solved[market.base.tracks][0], market.base.starts)


def values_back(schedule: Schedule, grid: Grid, rate: float = 0.0) -> Iterator[Floats]:
    """At the start of each step, the last first: the discounted value of a note that is still
    alive, with a layer for each number of watched levels breached."""
    last = len(schedule.watched) - 1
    final = schedule.payments[last]
    loss = np.exp(reduce(np.minimum.outer, grid.logs(last)) - rate * final.years) * final.discount
    table = np.array([loss] * (schedule.watched.shape[1] + 1))
    for step in range(last, -1, -1):
        yield (table := grid.back(step, _before_close(schedule, grid, step, table, rate)))


def _before_close(schedule: Schedule, grid: Grid, step: int, after: Floats, rate: float) -> Floats:
    called, bands = _bands(schedule, grid, step)
    staying, paid = [*after], np.zeros(())
    if own := schedule.payments.get(step):
        factor = own.discount * math.exp(-rate * own.years)
        staying = [factor * amount or kept for amount, kept in zip(own.below, after, strict=True)]
        coupon = own.coupon * grid.all_reach(step, own.coupon_barrier)
        paid = factor * np.asarray(own.amount * called + coupon)
    before = np.empty_like(after)
    before[-1] = paid + bands[-1] * staying[-1] if own else after[-1]
    for n in range(len(after) - 2, -1, -1):
        before[n] = before[n + 1] + bands[n] * (staying[n] - staying[n + 1])
    return before


def _with_chances(
    values: dict[Name, Estimate], schedule: Schedule, grid: Grid, starts: tuple[float, ...]
) -> Outcome:
    start, safe = grid.at_start(starts), schedule.knock_in
    mass = np.array([start, *[0 * start] * schedule.watched.shape[1]])
    by_barrier, below, knocked_in = [], [], float(safe == 0)
    for step in range(len(schedule.watched)):
        up_to, (called, bands) = grid.forth(step, mass), _bands(schedule, grid, step)
        for n in range(1, len(up_to)):
            up_to[n] += up_to[n - 1]
        if 0 < safe < len(up_to):
            reach = grid.all_reach(step, schedule.watched[step, safe - 1])
            knocked_in += float(np.sum(up_to[safe - 1] * (1 - reach)))
        mass = np.array([band * own for band, own in zip(bands, up_to, strict=True)])
        mass[1:] -= mass[:-1]
        if own := schedule.payments.get(step):
            by_barrier.append(np.sum(called * up_to[-1]))
            below.append(mass[own.below > 0].sum())
            mass[own.below > 0] = 0.0
    chances = np.clip([by_barrier, below], 0, 1)
    return Outcome(
        values, chances[0], chances[1], *np.clip([knocked_in, mass.sum()], 0, 1).tolist()
    )


def _bands(
    schedule: Schedule, grid: Grid, step: int
) -> tuple[Floats | float, list[Floats | float]]:
    """Each node's share in reaching the date's barrier; and in missing it while breaching at most
    none of the watched levels, at most one, and so on."""
    barrier = own.barrier if (own := schedule.payments.get(step)) else math.inf
    called = grid.all_reach(step, barrier)
    reach = [grid.all_reach(step, min(log, barrier)) for log in schedule.watched[step].tolist()]
    return called, [share - called for share in (*reach, 1.0)]
