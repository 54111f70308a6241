"""Normal draws for the legs of paths, with less noise than independent ones have.

Where a path stands on the main dates comes from Sobol's sequence, in batches that are shifted at
random and so give the standard error. Half of the paths are moved towards where the payoff varies,
as pilot runs find it. As the other half stay, no path's weight is above 2.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import normal_quantiles

BATCHES = 48

_POINTS, _BITS = 128, 30  # of the sequence at a time, and in each of its numbers
_FIRST_FALL = 2.0  # standard deviations, by the first main date


class Sample(NamedTuple):
    """The last axis is that of the paths, batch by batch."""

    draws: Floats  # by leg, and by principal component of the correlations
    main: Floats
    weights: Floats


class Sampler:
    """The orthonormal columns of `main` turn the legs' draws into the moves between main dates."""

    def __init__(self, main: Floats, assets: int, random: np.random.Generator) -> None:
        from scipy.stats import qmc  # it takes half a second

        self.random, self._main = random, main
        self._sobol = qmc.Sobol(main.shape[1] * assets, bits=_BITS, rng=random)
        self._move = np.zeros(main.shape[1] * assets)
        self._move[0] = -_FIRST_FALL * np.sign(main[0, 0])

    def samples(self, paths: int) -> Iterator[Sample]:
        points, (legs, dates), move = math.ceil(paths / BATCHES / 2), self._main.shape, self._move
        shifts = self.random.integers(2**_BITS, size=(len(move), BATCHES, 2, 1))
        self._sobol.reset()
        for done in range(0, points, _POINTS):
            digits = (self._sobol.random(_POINTS)[: points - done].T * 2**_BITS).astype(np.int64)
            main = normal_quantiles(((digits[:, None, None] ^ shifts) + 0.5) / 2**_BITS)
            main[:, :, 1] += move[:, None, None]
            main = main.reshape(len(move), -1)
            draws = self.random.standard_normal((legs, main.size // dates))
            draws += self._main @ (main.reshape(dates, -1) - self._main.T @ draws)
            weights = 2 * expit(move @ move / 2 - move @ main)
            yield Sample(draws.reshape(legs, -1, len(weights)), main, weights)

    def aim(self, sample: Sample, paid: Floats) -> None:
        """At the centre of the payoff's distance from its median (the cross-entropy method)."""
        usual = np.quantile(paid, 0.5, weights=sample.weights, method="inverted_cdf")
        worth = abs(paid - usual) * sample.weights
        if worth.any():
            self._move = sample.main @ worth / worth.sum()
