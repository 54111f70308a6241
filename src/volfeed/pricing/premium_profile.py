"""One strike's early-exercise premium at every level, for a stock with its rate and dividends."""

import math

import numpy as np

from volfeed.numerics.arrays import Ints
from volfeed.numerics.bumped import BUMPED, Bumped, Bumps
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.free_boundary import solve

TAU, ASSET, CASH, PAID = range(4)

Carry = tuple[Bumped, Bumped, Bumped, Bumps]  # the years, the rate, the yield and the dividends
Weights = tuple[Bumped, Bumped, Bumped, Bumped]


@kernel
def exercise_times(carry: Carry, counts: Ints, put_strike: Bumped) -> Bumps:
    """Lay out time steps from the expiry back to today. They start short again at each dividend,
    and where it first pays to exercise a put before one: where interest has made up for it.

    Rows: the share of the time that is left; and carried to the expiry, a unit of the underlying's
    lognormal part, a unit of cash, and the dividends that are still to come.
    """
    years, rate, payout, dividends = carry
    total = 0
    for count in counts:
        total += 2 * count + 2
    times, n, paid, start, best = np.empty((4, total), BUMPED), 0, 0.0, 0.0, 1.0
    for part in range(len(counts) - 1, -1, -1):
        end = 1 - dividends[part - 1, 0] / years if part else 1.0
        onset = start
        if put_strike > 0 and paid > 0 and rate > 0:
            onset = min(max(math.log(best + paid / put_strike) / (rate * years), start), end)
        for low, high, count in ((start, onset, counts[part] // 3 + 1), (onset, end, counts[part])):
            for i in range(count + 1 if high > low else 0):
                share = i / count
                tau = high if i == count else low + (high - low) * share * (0.2 + 0.8 * share)
                times[TAU, n], times[PAID, n] = tau, paid
                times[ASSET, n] = math.exp(payout * years * tau)
                times[CASH, n], n = math.exp(rate * years * tau), n + 1
        cash = math.exp(rate * years * end)
        best = max(best, cash - paid / put_strike) if put_strike > 0 else best
        paid, start = paid + (dividends[part - 1, 1] * cash if part else 0.0), end
    return times[:, :n]


@kernel
def solve_profile(
    spline: Bumps, carry: Carry, counts: Ints, is_call: bool, strike: Bumped, sd: Bumped,
    step: float,
) -> tuple[int, Bumped]:  # fmt: skip
    """Solve as `free_boundary.solve` does, with so many time steps between the dividends."""
    times, side = exercise_times(carry, counts, 0.0 if is_call else strike), int(is_call)
    legs = np.empty((3, times.shape[1]), BUMPED)
    for n in range(times.shape[1]):
        legs[side, n] = times[CASH, n] - times[PAID, n] / strike - 1
        legs[1 - side, n], legs[2, n] = times[ASSET, n] - 1, times[TAU, n]
    return solve(spline, step, sd, legs[2], legs[0], legs[1])


@inlined
def spline_weights(place: Bumped, count: int) -> tuple[int, tuple[Weights, Weights, Weights]]:
    """Return the first of four nodes, and their weights for a B-spline and its two derivatives."""
    first = min(max(int(place) - 1, 0), count - 4)
    t = max(place, 0.0) - first - 1
    s = 1 - t
    ends = s * s * s * (1 / 6), t * t * t * (1 / 6)
    return first, (
        (ends[0], 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), ends[1]),
        (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2),
        (s, 3 * t - 2, 3 * s - 2, t),
    )
