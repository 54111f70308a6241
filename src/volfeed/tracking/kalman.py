"""The Kalman filter's state, its noise and its two steps. docs/method.md has the equations.

The mixtures hold the state's mean, so the filter works on errors about them: a step changes the
covariance in place, and returns how far the mean must move.
"""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Floats, Ints
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.numerics.linear_algebra import cholesky, forward

# The log level that the options imply, and the log of the future or spot over it; factors of all
# log volatilities, and of the short ones; the skew; the smile's slide along the strikes; and the
# skew-stickiness ratio. Each expiry's log forward and log volatility follow, with the common
# factors' parts in them.
LEVEL, BASIS, VOL, SHORT_VOL, SKEW, SLIDE, STICKINESS = range(COMMON := 7)


class Noise(NamedTuple):
    """Standard deviations of logarithms over one second, unless a comment says otherwise."""

    busy: float = 10.0  # trading hours have so many times the variance of an average second
    basis: float = 0.5  # of the level's own, which is left open beside a live future or spot
    vol: float = 2e-4  # 3% of a volatility in a US session. Short ones move more
    skew: float = 0.15  # of the factors' noise, in the volatility a standard deviation away
    own_forward: float = 1e-5  # beside the level, and as much more for each year to the expiry
    own_vol: float = 0.3  # of the factors' noise
    ageing: float = 0.3  # of what the passing of time takes off, as when an event may have come
    vol_per_move: float = 1.5  # for a log move of 1 in the level, beside the smile's response
    response: float = 0.3  # of the skew-stickiness ratio in one move, about the usual ratio
    stickiness: float = 2e-3  # of that usual ratio
    first_stickiness: float = 0.5  # of the contract's default, and the most that it may grow to
    half_life: float = 30.0  # seconds, of the past's weight while the book stands still


NOISE = Noise()
_LEAST = 1e-14  # the variance that each step adds, against rounding


@inlined
def forward_at(j: int) -> int:
    return COMMON + 2 * j


@inlined
def vol_at(j: int) -> int:
    return COMMON + 2 * j + 1


@inlined
def shortness(years: float) -> float:
    """Return an expiry's loading on the short volatility factor, which is 1 at a month."""
    return min(math.sqrt(30 / 365 / years), 4.0)


@kernel
def loadings_of(years: Floats) -> Floats:
    """Return how the state moves with the level, the volatility factors, the skew and the slide."""
    loadings = np.zeros((5, forward_at(len(years))))
    loadings[0, LEVEL], loadings[0, BASIS] = 1.0, -1.0
    loadings[1, VOL] = loadings[2, SHORT_VOL] = loadings[3, SKEW] = loadings[4, SLIDE] = 1.0
    for j in range(len(years)):
        loadings[0, forward_at(j)] = loadings[1, vol_at(j)] = 1.0
        loadings[2, vol_at(j)] = shortness(years[j])
    return loadings


@kernel
def add_factor(covariance: Floats, loadings: Floats, variance: float) -> None:
    for i in range(len(loadings) if variance else 0):
        weight = variance * loadings[i]
        for k in range(len(loadings) if weight else 0):
            covariance[i, k] += weight * loadings[k]


@kernel
def predict(
    covariance: Floats, noise: Noise, years: Floats, ageing: Floats, seconds: float, move: float,
    level_variance: float,
) -> None:  # fmt: skip
    """Add the noise of so many seconds, and of a log `move` in the level.

    Each expiry is so many `years` away, and the time changes its log total volatility by `ageing`.
    `level_variance` is the level's own for each second.
    """
    for i in range(len(covariance)):  # the smile slides by the ratio times the move
        covariance[SLIDE, i] += move * covariance[STICKINESS, i]
    for i in range(len(covariance)):
        covariance[i, SLIDE] += move * covariance[i, STICKINESS]
    vol, loadings = noise.vol**2 * seconds + (noise.vol_per_move * move) ** 2, loadings_of(years)
    skew, slide = noise.skew**2 * vol, (noise.response * move) ** 2
    variances = level_variance * seconds, vol, vol, skew, slide
    for n in range(len(loadings)):
        add_factor(covariance, loadings[n], variances[n])
    room = noise.first_stickiness**2 - covariance[STICKINESS, STICKINESS]
    covariance[STICKINESS, STICKINESS] += min(noise.stickiness**2 * seconds, max(room, 0.0))
    for j in range(len(years)):
        f, v = forward_at(j), vol_at(j)
        covariance[f, f] += (noise.own_forward * (1 + years[j])) ** 2 * seconds + _LEAST
        covariance[v, v] += noise.own_vol**2 * vol * (1 + shortness(years[j]) ** 2) + _LEAST
        covariance[v, v] += (noise.ageing * ageing[j]) ** 2


@kernel
def update(
    covariance: Floats, owners: Ints, design: Floats, innovations: Floats, weights: Floats
) -> Floats:
    """Take in quotes, and return the change in the mean.

    Each quote has an expiry among the rising `owners`, and a column of the `design` with its
    derivatives by that expiry's forward and volatility, the skew and the slide. `weights` are
    inverse variances. An expiry's quotes are first reduced to four observations that say as much.
    """
    size, start = len(covariance), 0
    change, gains, columns = np.zeros(size), np.empty((4, size)), np.empty((4, size))
    while start < len(owners):
        j, information, values = owners[start], np.zeros((4, 4)), np.zeros(4)
        while start < len(owners) and owners[start] == j:
            for a in range(4):
                values[a] += weights[start] * design[a, start] * innovations[start]
                for b in range(a + 1):
                    information[a, b] += weights[start] * design[a, start] * design[b, start]
            start += 1
        for a in range(4):  # a few quotes leave it singular
            information[a, a] = information[a, a] * (1 + 1e-10) + 1e-30
        rows, entries = cholesky(information), (forward_at(j), vol_at(j), SKEW, SLIDE)
        forward(rows, values, 4)
        for a, entry in enumerate(entries):  # only the lower triangle is kept up, until the end
            for i in range(size):
                columns[a, i] = covariance[max(i, entry), min(i, entry)]
        for n in range(4):
            gain, row = gains[n], (rows[0, n], rows[1, n], rows[2, n], rows[3, n])
            gain[:] = 0.0
            for a in range(n, 4):
                for i in range(size):
                    gain[i] += row[a] * columns[a, i]
            for earlier in range(n):
                shared = _observed(row, gains[earlier], entries)
                for i in range(size):
                    gain[i] -= shared * gains[earlier, i]
            scale = 1 / math.sqrt(1 + max(_observed(row, gain, entries), 0.0))
            innovation = scale * (values[n] - _observed(row, change, entries))
            for i in range(size):
                gain[i] *= scale
                change[i] += gain[i] * innovation
        for i in range(size):
            w, x, y, z, line = gains[0, i], gains[1, i], gains[2, i], gains[3, i], covariance[i]
            for k in span(0, i + 1):
                line[k] -= w * gains[0, k] + x * gains[1, k] + y * gains[2, k] + z * gains[3, k]
    for i in range(size):
        for k in range(i):
            covariance[k, i] = covariance[i, k]
    return change


@inlined
def _observed(row: tuple[float, ...], state: Floats, entries: tuple[int, ...]) -> float:
    total = 0.0
    for a in range(4):
        total += row[a] * state[entries[a]]
    return total


@kernel
def reset(covariance: Floats, i: int, variance: float) -> None:
    """Give one entry of the state an error of its own, as a new fit does."""
    for k in range(len(covariance)):
        covariance[i, k] = covariance[k, i] = 0.0
    covariance[i, i] = variance
