"""Monte Carlo in chunks of fixed size, with four ways to lower its variance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from volfeed.market.arrays import Floats
from volfeed.valuation.processes import Process

PAYOFFS = (
    "vanilla", "asian", "lookback", "up-and-out", "up-and-in", "down-and-out", "down-and-in",
)  # fmt: skip
REDUCTIONS = ("none", "antithetic", "control", "importance", "stratified")

_CHUNK = 2**19  # draws

Progress = Callable[[float], None] | None


class Lease(NamedTuple):
    """A payoff on the levels at the end of each step, with a fixed strike."""

    payoff: str
    side: float  # 1 for a call, -1 for a put
    strike: float
    barrier: float
    spot: float
    forwards: Floats  # of the random part, at each step
    escrow: Floats

    def paid(self, logs: Floats) -> tuple[Floats, Floats]:
        """The payoff, and a control whose mean is 0."""
        if self.payoff == "vanilla":
            logs = logs[-1:]
        count = len(logs)
        ratios = np.exp(logs)
        levels = ratios * self.forwards[-count:, None] + self.escrow[-count:, None]
        level, control = levels[-1], ratios[-1] - 1
        if self.payoff == "asian":
            level, control = levels.mean(axis=0), ratios.mean(axis=0) - 1
        elif self.payoff == "lookback":
            level = self._extreme(levels, self.side)
        paid = np.maximum(self.side * (level - self.strike), 0.0)
        if "-and-" in self.payoff:
            way = 1.0 if self.payoff.startswith("up") else -1.0
            touched = way * (self._extreme(levels, way) - self.barrier) >= 0
            paid *= touched == self.payoff.endswith("in")
        return paid, control

    def _extreme(self, levels: Floats, way: float) -> Floats:
        extreme: Floats = way * np.max(way * levels, axis=0, initial=way * self.spot)
        return extreme


def simulate(
    process: Process, lease: Lease, sd: float, paths: int, seed: int, reduction: str,
    progress: Progress = None,
) -> tuple[float, float]:  # fmt: skip
    """The mean payoff and its standard error. `sd` is roughly that of the last log level."""
    steps, random = len(lease.forwards), np.random.default_rng(seed)
    pairs, sums, done, apart = (paths + 1) // 2, np.zeros((3, 3)), 0, 0.0
    shift = _likeliest_payoff(lease, sd) if reduction == "importance" else 0.0
    while done < pairs:
        half = min(max(_CHUNK // (2 * steps), 16), pairs - done)
        draws = random.standard_normal((steps, 2 * half))
        weights: Floats | float = 1.0
        if reduction == "antithetic":
            draws[:, half:] = -draws[:, :half]
        elif reduction == "stratified":  # two paths end in each stratum; the bridge stays random
            places = (np.tile(np.arange(done, done + half), 2) + random.random(2 * half)) / pairs
            draws += ndtri(places.clip(1e-16, 1 - 1e-16)) / math.sqrt(steps) - draws.mean(axis=0)
        elif shift:
            weights = np.exp(-shift * draws.sum(axis=0) / math.sqrt(steps) - shift**2 / 2)
            draws += shift / math.sqrt(steps)
        process(draws, random)
        paid, control = lease.paid(draws)
        both = np.array([np.ones(2 * half), paid * weights, control]).reshape(3, 2, half)
        sums += np.einsum("ip,jp->ij", *[both.mean(axis=1)] * 2)
        apart += float(np.square(both[1, 0] - both[1, 1]).sum()) / 4
        done += half
        if progress:
            progress(done / pairs)
    means = sums[0] / pairs
    (variance, shared), (_, of_control) = (sums / pairs - np.outer(means, means))[1:, 1:]
    mean = means[1]
    if reduction == "stratified":
        variance = apart / pairs
    elif reduction == "control" and of_control > 0:
        mean, variance = mean - shared / of_control * means[2], variance - shared**2 / of_control
    return float(mean), math.sqrt(max(variance, 0.0) / (pairs - 1))


def _likeliest_payoff(lease: Lease, sd: float) -> float:
    """The shift to where a vanilla's payoff times the density peaks. A knock-out needs none."""
    z = np.linspace(-8, 8, 321)
    paid = lease.side * (lease.forwards[-1] * np.exp(sd * z - sd**2 / 2) - lease.strike)
    worth = np.maximum(paid, 0) * np.exp(-(z**2) / 2)
    away = lease.payoff == ("up-and-out" if lease.side > 0 else "down-and-out")
    return (
        0.0
        if away or not worth.any()
        else float(z[worth.argmax()]) * (1 if lease.payoff == "vanilla" else 0.6)
    )
