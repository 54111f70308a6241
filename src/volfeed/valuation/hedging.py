"""The profit and loss of selling an option or a note, and hedging its delta along simulated paths.

Paths are levels over their forwards, by step, underlying and path, and amounts are discounted to
today. So a holding's carry and dividends are accounted for, and a hedge's mean gain is nil.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from volfeed.errors import InputError
from volfeed.numerics.arrays import Codes, Floats
from volfeed.surface.surface import VolSurface, laws_of
from volfeed.valuation import marginals, processes
from volfeed.valuation.estimates import Progress, part_of
from volfeed.valuation.grid import Grid
from volfeed.valuation.local_vol import LocalVol, knots_for, motion_variances
from volfeed.valuation.note_engines import values_back
from volfeed.valuation.note_schedule import Schedule
from volfeed.valuation.scenarios import Scenarios, Track

_MOST_DRAWS = 10**8
_RIM = 0.12  # of an axis, at each end: a path out there has the delta of where the rim begins
_ENDED = 255  # in place of a layer

Tracks = tuple[Track, ...]


class Position(NamedTuple):
    """What is sold."""

    times: Floats
    correlation: Floats
    hedgers: dict[str, Tracks]  # the models that give deltas. The first gives the price too
    values: Callable[[Grid], Iterator[Floats]]  # at the start of each step, the last first
    settle: Callable[[Floats], tuple[Floats, Codes]]  # what each path is paid; its layer by step


class Hedged(NamedTuple):
    price: float
    profits: dict[str, Floats]  # by hedger, and with no hedge
    costs: dict[str, Floats]


def of_option(
    side: float, strike: float, times: Floats, forward: float, discount: float,
    surface: VolSurface | None, vol: float | None,
) -> Position:  # fmt: skip
    models, last = {}, len(times) - 1
    if surface:
        laws = laws_of(surface)
        knots = knots_for(times, [last], times[-1] / 200)
        tables = (marginals.of_law(laws.at(at)) for at in times[knots].tolist())
        models["surface"] = LocalVol(motion_variances([laws], times[None]), knots, tables)
    if vol:
        table = marginals.lognormal(vol * math.sqrt(times[-1]))
        models["constant"] = LocalVol(np.diff(times, prepend=0.0), [last], [table])

    def paid(ratios: Floats) -> Floats:
        return discount * np.maximum(side * (forward * ratios - strike), 0)

    def values(grid: Grid) -> Iterator[Floats]:
        table = paid(np.exp(grid.logs(last)))
        for step in range(last, -1, -1):
            yield (table := grid.back(step, table))

    def settle(ratios: Floats) -> tuple[Floats, Codes]:
        return paid(ratios[-1, 0]), np.zeros(ratios[:, 0].shape, np.uint8)

    hedgers = {name: (Track(own, 0 * times, 0 * times),) for name, own in models.items()}
    return Position(times, np.ones((1, 1)), {**hedgers}, values, settle)


def of_note(schedule: Schedule, market: Scenarios, notional: float, vol: float | None) -> Position:
    hedgers, last = {"surface": market.base.tracks}, len(market.times) - 1
    if vol:
        hedgers["constant"] = market.at_vols([vol] * len(market.underlyings)).tracks

    def values(grid: Grid) -> Iterator[Floats]:
        return (notional * table for table in values_back(schedule, grid))

    def settle(ratios: Floats) -> tuple[Floats, Codes]:
        paid, layers = np.zeros(ratios.shape[2]), np.empty(ratios[:, 0].shape, np.uint8)
        layer = np.zeros(len(paid), np.uint8)
        for step, watched in enumerate(schedule.watched):
            levels = map(Track.log_levels, market.base.tracks, [step] * 2, np.log(ratios[step]))
            worst, layers[step] = np.min([*levels], axis=0), layer
            layer = np.maximum(layer, (worst < watched[:, None]).sum(axis=0, dtype=np.uint8))
            if own := schedule.payments.get(step):
                alive, below = layer != _ENDED, own.below.take(layer, mode="clip")
                amounts = np.where(worst >= own.barrier, own.amount, below)
                layer[amounts > 0] = _ENDED
                if step == last:
                    amounts = np.where(amounts > 0, amounts, np.exp(worst))
                amounts += own.coupon * (worst >= own.coupon_barrier)
                paid += notional * own.discount * alive * amounts
        return paid, layers

    return Position(market.times, market.correlation, hedgers, values, settle)


def hedged(
    position: Position, params: Mapping[str, float], hedges: int, cost: float, paths: int,
    seed: int, progress: Progress,
) -> Hedged:  # fmt: skip
    """The market is that of the `params`, or with none the surface's local volatility."""
    ratios, steps = _paths(position, params, paths, seed), len(position.times)
    paid, layers = position.settle(ratios)
    starts = np.unique(np.arange(hedges) * steps // hedges).tolist()
    ends = dict(zip(starts, [*starts[1:], steps], strict=True))
    prices, gains, costs = [], {}, {}
    for run, (name, tracks) in enumerate(position.hedgers.items()):
        grid = Grid(tracks, position.correlation)
        report = part_of(progress, run, len(position.hedgers))
        gains[name], traded = np.zeros((2, paths))
        after = np.zeros(ratios.shape[1:])
        for step, table in zip(range(steps - 1, -1, -1), position.values(grid), strict=True):
            if step in ends:
                now = ratios[step - 1] if step else np.ones(after.shape)
                held = _deltas(table, grid.ratios(step), now, layers[step])
                # A note that ends between two hedges has its holding sold at once.
                stops = step + (layers[step + 1 : ends[step]] != _ENDED).sum(axis=0)
                then = ratios[stops, :, np.arange(paths)].T
                gains[name] += (held * (then - now)).sum(axis=0)
                traded, after = traded + (abs(after - held) * then).sum(axis=0), held
            if report:
                report(1 - step / steps)
        prices.append(float(np.sum(table[0] * grid.at_start([0.0] * len(tracks)))))
        costs[name] = cost * (traded + abs(after).sum(axis=0))
    profits = {name: prices[0] - paid + own - costs[name] for name, own in gains.items()}
    return Hedged(prices[0], profits | {"unhedged": prices[0] - paid}, costs)


def _paths(position: Position, params: Mapping[str, float], paths: int, seed: int) -> Floats:
    dts, assets = np.diff(position.times, prepend=0.0), len(position.correlation)
    if paths * len(dts) * assets > _MOST_DRAWS:
        most = _MOST_DRAWS // (len(dts) * assets)
        raise InputError(f"with {len(dts)} steps, paths may be at most {most:,}, not {paths:,}")
    random, mixing = np.random.default_rng(seed), np.linalg.cholesky(position.correlation)
    draws: Floats = np.tensordot(mixing, random.standard_normal((assets, len(dts), paths)), 1)
    for n, own in enumerate(draws):
        if params:
            processes.of_params(params, dts)(own, random)
        else:
            processes.local_vol(position.hedgers["surface"][n].model)(own, random)
    return np.exp(draws, out=draws).transpose(1, 0, 2)


def _deltas(table: Floats, axes: Sequence[Floats], ratios: Floats, layers: Codes) -> Floats:
    """The value's slope by each underlying's level over its forward, where each path is."""
    alive, deltas = layers != _ENDED, np.zeros(ratios.shape)
    indices = [layers[alive].astype(float)]
    for axis, own in zip(axes, ratios, strict=True):
        index = np.interp(own[alive], axis, np.arange(len(axis)))
        indices.append(index.clip(_RIM * len(axis), (1 - _RIM) * len(axis)))
    for n, axis in enumerate(axes):
        rises = np.gradient(axis).clip(1e-12).reshape(-1, *[1] * (len(axes) - 1 - n))
        deltas[n, alive] = map_coordinates(np.gradient(table, axis=n + 1) / rises, indices, order=1)
    return deltas
