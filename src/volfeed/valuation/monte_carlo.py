"""Monte Carlo in chunks of fixed size, with four ways to lower its variance."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import normal_quantiles
from volfeed.valuation.estimates import Estimate, Progress
from volfeed.valuation.importance import Guide
from volfeed.valuation.processes import Process

PAYOFFS = (
    "vanilla", "asian", "lookback", "up-and-out", "up-and-in", "down-and-out", "down-and-in",
)  # fmt: skip
REDUCTIONS = ("none", "antithetic", "control", "importance", "stratified")

_CHUNK, _GROUPS = 2**19, 1000  # draws at a time; and pieces of an estimate's error


class Claim(NamedTuple):
    """A payoff on the levels at the end of each step, with a fixed strike."""

    payoff: str
    side: float  # 1 for a call, -1 for a put
    strike: float
    barrier: float
    spot: float
    forwards: Floats  # of the random part, at each step
    escrow: Floats

    def paid(self, logs: Floats) -> tuple[Floats, Floats]:
        """The payoff, and a control whose mean is 0. It overwrites the logs."""
        if self.payoff == "vanilla":
            logs = logs[-1:]
        count, levels = len(logs), np.exp(logs, out=logs)
        control = (levels.mean(axis=0) if self.payoff == "asian" else levels[-1]) - 1
        levels *= self.forwards[-count:, None]
        levels += self.escrow[-count:, None]
        level = levels[-1]
        if self.payoff == "asian":
            level = levels.mean(axis=0)
        elif self.payoff == "lookback":
            level = self._extreme(levels, self.side)
        paid = np.maximum(self.side * (level - self.strike), 0.0)
        if "-and-" in self.payoff:
            way = 1.0 if self.payoff.startswith("up") else -1.0
            touched = way * (self._extreme(levels, way) - self.barrier) >= 0
            paid *= touched == self.payoff.endswith("in")
        return paid, control

    def _extreme(self, levels: Floats, way: float) -> Floats:
        extreme: Floats = (np.maximum if way > 0 else np.minimum).reduce(levels, initial=self.spot)
        return extreme


class Sampling(NamedTuple):
    paths: int
    seed: int
    reduction: str
    loadings: Floats  # of the last level's normal score on each step's draw
    guide: Guide


def simulate(process: Process, claim: Claim, sampling: Sampling, progress: Progress) -> Estimate:
    """The mean payoff. Paths go in pairs, and each pair's miss goes to one piece of the error."""
    paths, seed, reduction, loadings, guide = sampling
    steps, random, pairs, done = len(loadings), np.random.default_rng(seed), (paths + 1) // 2, 0
    groups = min(_GROUPS, pairs)
    sums, products = np.zeros((4, groups)), np.zeros(2)
    while done < pairs:
        half = min(max(_CHUNK // (2 * steps), 256), pairs - done)
        draws, numbers = random.standard_normal((steps, 2 * half)), np.arange(done, done + half)
        weights: Floats | float = 1.0
        if reduction == "antithetic":
            draws[:, half:] = -draws[:, :half]
        elif reduction == "stratified":  # two paths end in each stratum; the bridge stays random
            places = (np.tile(numbers, 2) + random.random(2 * half)) / pairs
            draws += np.outer(
                loadings, normal_quantiles(places.clip(1e-16, 1 - 1e-16)) - loadings @ draws
            )
        elif reduction == "importance":
            weights = guide(draws)
        process(draws, random)
        paid, control = claim.paid(draws)
        first, second = (paid * weights).reshape(2, half)
        control = control.reshape(2, half).mean(axis=0)
        rows = np.ones(half), (first + second) / 2, control, (first - second) / 2
        sums += [np.bincount(numbers % groups, row, groups) for row in rows]
        products += control @ rows[1], control @ control
        done += half
        if progress:
            progress(done / pairs)
    counts, paid, control, apart = sums
    if reduction == "control":
        shared, variance = products - control.sum() * np.array([paid.sum(), control.sum()]) / pairs
        paid = paid - (shared / variance if variance > 0 else 0.0) * control
    mean = paid.sum() / pairs
    misses = (paid - counts * mean) * math.sqrt(groups / (groups - 1))
    return np.append(mean, (apart if reduction == "stratified" else misses) / pairs)
