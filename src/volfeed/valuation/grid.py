"""Finite differences for one or two underlyings. In their motions the equation is that of heat."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.sparse import csr_array

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel, span
from volfeed.valuation.local_vol import Period
from volfeed.valuation.scenarios import Track

# For one underlying and for two: the normal scores between which the nodes lie, their number in
# the standard deviation of a period and of a step, and the most on an axis.
_REACH = (-6.0, 6.0), (-4.6, 3.5)
_IN_A_PERIOD, _IN_A_STEP, _MOST = (20, 4), (2, 1), (8000, 450)


class Grid:
    """A table has a first axis for its layers, then one for each underlying.

    Each period has nodes of its own, which move with a quanto's drift.
    """

    def __init__(self, tracks: Sequence[Track], correlation: Floats) -> None:
        self._tracks, self._correlation = tracks, float(correlation[0, -1])
        self._variances = tracks[0].model.variances
        self._axes: list[list[Floats]] = []
        self._drifted = np.array([track.drifts for track in tracks])  # since the period began
        for periods in zip(*(track.model.periods for track in tracks), strict=True):
            steps = periods[0].steps
            self._drifted[:, steps] = self._drifted[:, steps].cumsum(axis=1)
            self._axes += [_nodes(periods, self._variances[steps].sum())] * len(steps)

    def places(self, step: int) -> list[Floats]:
        """Of the nodes, at the end of the step."""
        return [axis + self._drifted[n, step] for n, axis in enumerate(self._axes[step])]

    def logs(self, step: int) -> list[Floats]:
        """Each underlying's log levels there."""
        return [t.logs(step, own) for t, own in zip(self._tracks, self.places(step), strict=True)]

    def ratios(self, step: int) -> list[Floats]:
        """Each underlying's level over its forward, at the nodes from which the step starts."""
        if step:
            pairs = zip(self._tracks, self.places(step - 1), strict=True)
            return [np.exp(track.model.logs(step - 1, own)) for track, own in pairs]
        pairs = zip(self._tracks, self._axes[0], strict=True)
        return [np.exp(track.model.start(own)) for track, own in pairs]

    def all_reach(self, step: int, log: float) -> Floats | float:
        """Each node's share in being at or above that level on every axis.

        It is the share of the node's cubic, so a barrier between nodes costs no order of accuracy.
        """
        if log == math.inf:
            return 0.0
        shares = []
        for n, axis in enumerate(self._axes[step]):
            edge = self._tracks[n].places(step, np.array([log]))[0] - self._drifted[n, step]
            shares.append(_shares_above((edge - axis[0]) / (axis[1] - axis[0]), len(axis)))
        reach: Floats = reduce(np.multiply.outer, shares)
        return reach

    def at_start(self, starts: Sequence[float]) -> Floats:
        """The weights by which a table, brought back to today, is read at those places."""
        pairs = zip(self._axes[0], starts, strict=True)
        rows = (_interpolation(axis, np.array([start])).toarray()[0] for axis, start in pairs)
        weights: Floats = reduce(np.multiply.outer, rows)
        return weights

    def back(self, step: int, values: Floats) -> Floats:
        """Values at the end of the step, as seen from the end of the one before."""
        return _along_axes(self._changes(step), self._diffused(step, values))

    def forth(self, step: int, mass: Floats) -> Floats:
        """Chances at the end of the step before, carried to the end of this one."""
        return self._diffused(
            step, _along_axes([own.T.tocsr() for own in self._changes(step)], mass)
        )

    def _changes(self, step: int) -> list[csr_array]:
        """If the step begins a period: how its nodes are read at the last period's."""
        if step == 0 or self._axes[step] is self._axes[step - 1]:
            return []
        return [
            _interpolation(axis, track.model.onward(step - 1, own))
            for axis, track, own in zip(
                self._axes[step], self._tracks, self.places(step - 1), strict=True
            )
        ]

    def _diffused(self, step: int, table: Floats) -> Floats:
        """Two correlated motions are three independent ones: along each axis, and a diagonal."""
        axis, rho, width = self._axes[step][0], self._correlation, table.shape[-1]
        ways = [(0, 1, 1.0)]
        if len(self._tracks) == 2:
            ways = [(0, 1, 1 - abs(rho)), (1, 0, 1 - abs(rho)), (1, 1 if rho > 0 else -1, abs(rho))]
        variance, table = self._variances[step] / (axis[1] - axis[0]) ** 2, table.copy()
        for layer in table.reshape(len(table), -1):
            for down, across, share in ways:
                _diffuse(layer, width, down, across, share * variance)
        return table


def _nodes(periods: Sequence[Period], variance: float) -> list[Floats]:
    """The axes have one spacing, so that the diagonals are those of the motions."""
    kind, sd = len(periods) - 1, math.sqrt(variance)
    ends = [np.interp(_REACH[kind], own.scores, own.places) for own in periods]
    spacing = sd / max(_IN_A_PERIOD[kind], _IN_A_STEP[kind] * math.sqrt(len(periods[0].steps)))
    spacing = max(spacing, *((high - low) / _MOST[kind] for low, high in ends))
    return [np.arange(low - sd, high + sd, spacing) for low, high in ends]


def _interpolation(axis: Floats, at: Floats) -> csr_array:
    """Lagrange's, through four nodes."""
    index = ((at - axis[0]) / (axis[1] - axis[0])).clip(0, len(axis) - 1)
    low = index.astype(int).clip(1, len(axis) - 3)
    t = index - low
    weights = np.array([-t * (t - 2), 3 * (t + 1) * (t - 2), -3 * t * (t + 1), t * (t + 1)]) / 6
    weights *= [t - 1, t - 1, t - 2, t - 1]
    columns, rows = low[:, None] + np.arange(-1, 3), 4 * np.arange(len(at) + 1)
    return csr_array((weights.T.ravel(), columns.ravel(), rows), shape=(len(at), len(axis)))


@kernel
def _shares_above(edge: float, count: int) -> Floats:
    """For each node, the integral of its weight in `_interpolation` above this index."""
    shares = np.empty(count)
    for node in range(count):
        d = min(abs(node - edge), 2.0)
        far = (2 - d) ** 2
        half = d * (1 + d * (d * (d / 8 - 1 / 3) - 1 / 4)) if d < 1 else 0.5 + far * (2 - far) / 24
        shares[node] = 0.5 + (half if node > edge else -half)
    return shares


def _along_axes(matrices: Sequence[csr_array], table: Floats) -> Floats:
    for axis, matrix in enumerate(matrices, 1):
        turned = np.moveaxis(table, axis, 0)
        read = matrix @ turned.reshape(len(turned), -1)
        table = np.moveaxis(read.reshape(-1, *turned.shape[1:]), 0, axis)
    return table


@kernel
def _diffuse(values: Floats, width: int, down: int, across: int, variance: float) -> None:
    """Along one direction of a flattened table, with nothing flowing over its edges.

    The explicit steps are of a third of a node's variance, at which their error is of fourth order.
    """
    stride, turns = down * width + across, math.ceil(3 * variance - 1e-6)
    count, flows, upper = len(values) - stride, np.zeros(len(values) + stride), values[stride:]
    inner = flows[stride:]
    for _ in range(turns):
        rate = variance / turns / 2
        for i in span(0, count):
            inner[i] = rate * (upper[i] - values[i])
        for i in range(width - 1 if across > 0 else 0, count if across else 0, width):
            inner[i] = 0.0
        for i in span(0, count + stride):
            values[i] += inner[i] - flows[i]
