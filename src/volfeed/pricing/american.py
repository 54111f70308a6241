"""American options of one expiry, each at its own constant volatility.

The underlying is the present value of its dividends plus a lognormal part (the escrowed model).
Premiums are solved on a lattice of volatilities and, with dividends, of strikes, and only where
they are needed. So a price depends on no other option, and its derivatives are the interpolant's.
"""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Ints
from volfeed.numerics.bumped import BUMPED, Bumped, Bumps, base, bumped, change, unbumped
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.free_boundary import LOWEST, most_nodes
from volfeed.pricing.implied_vol import one_implied_sd
from volfeed.pricing.partials import (
    BY_FORWARD,
    BY_FORWARD_TIME,
    BY_RATE,
    BY_SD,
    BY_TIME,
    PARTIALS,
    VALUE,
    Local,
    european,
)
from volfeed.pricing.premium_profile import (
    ASSET,
    CASH,
    PAID,
    Carry,
    Weights,
    exercise_times,
    solve_profile,
    spline_weights,
)

_SD_STEP, _LEAST_SD, _SDS = 0.17, math.log(1e-6), 100  # in logarithms
_STRIKE_STEP, _STRIKES, _CELL = 0.0375, 240, 6  # a cell's steps are all used only near a kink
_BUMP = 1e-6  # of the time until the next dividend or the expiry; and of a rate of 10%
_KEPT = 512  # solutions, beyond which they are dropped and found again: that bounds the memory
_COUNT, _BOUNDARY, _PROFILE = range(3)
_NOTHING = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
_LATER, _DEARER = range(2)  # the bumped copies: time has passed, and the rate has risen


class Exercise(NamedTuple):
    """What exercise before an expiry is worth. The rate and the yield are even until then."""

    forward: float
    years: float
    rate: float
    payout: float | None  # the yield; None for a future, which grows at no rate
    dividends: tuple[tuple[float, float], ...]  # years and amount, rising


class Lattice(NamedTuple):
    forward: float
    discount: Bumped
    carry: Carry
    times: Bumps  # what exercise is worth today, at the expiry and around each dividend
    step: float  # between the solver's nodes
    counts: Ints  # of time steps between the dividends, for puts and for calls
    least: int  # the first strike's logarithm, in steps
    strides: Ints  # the steps from one strike to the next in each cell, for puts and for calls
    solutions: Bumps  # those so far. The first row counts the others
    places: Ints  # of each among them, by side, volatility and strike


def american_values(terms: Exercise, strikes: Floats, is_call: Bools, sds: Floats) -> Floats:
    values: Floats = american_partials(terms, strikes, is_call, sds)[VALUE]
    return values


def american_partials(
    terms: Exercise, strikes: Floats, is_call: Bools, sds: Floats, prices: Floats | None = None
) -> Floats:
    """Return the rows of `partials`, and then the total volatilities of each row of `prices`.

    Those are NaN where no volatility gives the price, as at or below what exercise pays.
    """
    forward, years, rate, payout, dividends = terms
    carry = float(years), float(rate), math.nan if payout is None else float(payout)
    paid = np.array(dividends, float).reshape(-1, 2)
    prices = np.empty((0, len(strikes))) if prices is None else np.ascontiguousarray(prices)
    return _partials(float(forward), *carry, paid, strikes, is_call, sds, prices)


@kernel
def _partials(
    forward: float, years: float, rate: float, payout: float, dividends: Floats, strikes: Floats,
    is_call: Bools, sds: Floats, prices: Floats,
) -> Floats:  # fmt: skip
    passed, rise = _BUMP * (dividends[0, 0] if len(dividends) else years), _BUMP / 10
    later, paid = bumped(0.0, -passed, 0.0, 0.0), np.empty(dividends.shape, BUMPED)
    for d in range(len(dividends)):
        paid[d, 0], paid[d, 1] = dividends[d, 0] + later, dividends[d, 1]
    dearer = bumped(rate, 0.0, rise, 0.0)
    carry = years + later, dearer, payout if payout == payout else dearer, paid
    lattice = _lattice_of(forward, carry, payout if payout == payout else 0.0, dividends)
    partials = np.empty((PARTIALS + len(prices), len(strikes)))
    for n in range(len(strikes)):
        local = _local(lattice, strikes[n], is_call[n], sds[n])
        for row in range(len(local)):
            partials[row, n] = base(local[row])
        partials[BY_TIME, n] = change(local[VALUE], _LATER) / passed
        partials[BY_FORWARD_TIME, n] = change(local[BY_FORWARD], _LATER) / passed
        partials[BY_RATE, n] = change(local[VALUE], _DEARER) / rise
        for row in range(len(prices)):
            sd = _implied_sd(lattice, strikes[n], is_call[n], prices[row, n], sds[n])
            partials[PARTIALS + row, n] = sd
    return partials


@kernel
def _lattice_of(forward: float, carry: Carry, payout: float, dividends: Floats) -> Lattice:
    """Lay out a lattice with no solutions yet. The more is at stake, the finer it is."""
    years, rate, paid = base(carry[0]), base(carry[1]), 0.0
    for d in range(len(dividends)):
        paid += dividends[d, 1]
    size = max(abs(rate), abs(payout)) * years + paid / forward / 4
    size = 1.3 ** round(math.log(min(max(size, 5e-3), 0.5)) / math.log(1.3))
    step, counts = 0.04 / size ** (1 / 3), np.empty((2, len(dividends) + 1), np.int64)
    for part in range(len(dividends) + 1):
        root = math.sqrt(_wait(dividends, years, part) / years)
        counts[:, part] = math.ceil(8 + (60 if paid else 130) * math.sqrt(size) * root)
        if paid and payout < rate / 5:
            counts[1, part] = math.ceil(2 + 14 * root)
    least = _CELL * math.floor(math.log(forward) / (_CELL * _STRIKE_STEP)) - _STRIKES // 2
    solutions = np.empty((1 + _KEPT, _PROFILE + most_nodes(step)), BUMPED)
    solutions[0, _COUNT] = 0.0
    return Lattice(
        forward, math.exp(-carry[1] * carry[0]), carry,
        exercise_times(carry, np.ones(len(dividends) + 1, np.int64), unbumped(0.0)),
        step, counts, least, _strides(forward, years, rate, payout, dividends, least), solutions,
        np.zeros((2, _SDS, _STRIKES if len(dividends) else 1), np.int16),
    )  # fmt: skip


@inlined
def _wait(dividends: Floats, years: float, part: int) -> float:
    """Return the years until a dividend from the one before. The last wait is until the expiry."""
    end = dividends[part, 0] if part < len(dividends) else years
    return float(end - (dividends[part - 1, 0] if part else 0.0))


@kernel
def _strides(
    forward: float, years: float, rate: float, payout: float, dividends: Floats, least: int
) -> Ints:
    """Choose finer strikes around each kink: where a wait's interest equals what is paid for it.

    A put waits until a dividend. A call waits from one, until the next or until the expiry.
    """
    count, strides = len(dividends), np.full((2, _STRIKES // _CELL), _CELL)
    for d in range(count):
        if not dividends[d, 1] < 0.004 * forward:
            strides[:] = _CELL // 2
    for n in range(2 * count + 1 if count and rate > 0 else 0):
        side, d = n % 2 if n < 2 * count else 1, min(n // 2, count - 1)
        paid, wait = dividends[d, 1], _wait(dividends, years, d + side)
        if n == 2 * count and count > 1:  # for the last two together
            paid, wait = paid + dividends[d - 1, 1], years - dividends[d - 1, 0]
        kink = (paid / max(wait, 1e-9) + payout * forward) / rate
        if kink > 0 and (kink < 0.85 * forward) == side:  # only deep in the money is it sharp
            cell = math.floor(math.log(kink) / _STRIKE_STEP - least) // _CELL
            strides[side, max(cell - 1, 0) : max(cell + 2, 0)] = 1 if side else 2
    return strides


@kernel
def _implied_sd(lattice: Lattice, strike: float, is_call: bool, price: float, sd: float) -> float:
    """Take Newton's steps from `sd`, in a bracket whose top is the price's European volatility."""
    x, side = strike / lattice.forward, 1.0 if is_call else -1.0
    floor = max(base(_floor(lattice, strike, side, 1.0)[0]), 0.0)
    if not price > floor * (1 + 1e-9):
        return math.nan
    unit = base(lattice.discount) * lattice.forward
    low, high = 0.0, one_implied_sd(x, price / unit - max(side * (1 - x), 0.0))
    sd = min(high, sd)
    for _ in range(30 if high > 0 else 0):
        local = _local(lattice, strike, is_call, sd)
        value, vega = base(local[VALUE]), base(local[BY_SD])
        low, high = (low, sd) if value >= price else (sd, high)
        # Near the exercise boundary, it is the root of the time value that is linear.
        own = math.sqrt(max(value - floor, 0.0))
        step = 2 * own * (math.sqrt(price - floor) - own) / vega
        if abs(step) < 1e-3 * sd or high - low < 1e-6 * sd:
            return sd + step if abs(step) < 1e-3 * sd else sd
        sd = sd + step if max(low, sd / 2) < sd + step < high else (low + high) / 2
    return math.nan


@inlined
def _floor(lattice: Lattice, strike: float, side: float, dividends: float) -> Local:
    """Value the best time to exercise that can be fixed today, with the dividends so scaled."""
    forward, times, best, slope = lattice.forward, lattice.times, -math.inf, 0.0
    for n in range(times.shape[1]):
        worth = forward * times[ASSET, n] + dividends * times[PAID, n] - strike * times[CASH, n]
        if side * worth > best:
            best, slope = side * worth, side * times[ASSET, n]
    return _added(_NOTHING, lattice.discount, (best, slope, 0.0, 0.0, 0.0, 0.0))


@kernel
def _local(lattice: Lattice, strike: float, is_call: bool, sd: float) -> Local:
    """Value an option. Between the lattice's strikes, the dividends' share of the strike varies."""
    forward, discount, least = lattice.forward, lattice.discount, lattice.least
    if lattice.solutions[0, _COUNT] > _KEPT - 16:  # which is as many as one option can add
        lattice.solutions[0, _COUNT], lattice.places[:] = 0.0, 0
    side, log_x = 1.0 if is_call else -1.0, math.log(strike / forward)
    plain = _added(_NOTHING, discount, european(forward, 1.0, strike, log_x, side, sd))
    floor = _floor(lattice, strike, side, 1.0)
    first, width, stride, weights = 0, 1, 1, (1.0, 0.0, 0.0, 0.0)
    if lattice.places.shape[2] > 1:
        place = min(max(math.log(strike) / _STRIKE_STEP - least, 0.0), _STRIKES - 1.0)
        stride = lattice.strides[int(is_call), int(place) // _CELL]
        first, every = _stencil(place / stride, _STRIKES // stride)
        width, weights = 4, every[0]
    total, held = _NOTHING, False
    unit = discount * (forward if is_call else strike)
    for node in range(width):
        j = (first + node) * stride
        u, u_m, u_mm, u_s, u_ss, u_ms = _premium(lattice, int(is_call), j, side * log_x, sd)
        slope, mixed = (u - u_m, u_s - u_ms) if is_call else (u_m, u_ms)
        premium = (
            u, slope / forward, (u_mm - u_m) / forward**2,
            u_s / sd, (u_ss - u_s) / sd**2, mixed / (forward * sd),
        )  # fmt: skip
        own, held = _added(plain, unit, premium), held or u == u
        if u != u:
            own = _floor(lattice, strike, side, strike / math.exp((least + j) * _STRIKE_STEP))
        total = _added(total, weights[node], own)
    if not (held and max(total[0], plain[0]) > floor[0]):
        return floor
    return total if total[0] > plain[0] else plain


@inlined
def _added(a: Local, times: float, b: Local) -> Local:
    return (
        a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2],
        a[3] + times * b[3], a[4] + times * b[4], a[5] + times * b[5],
    )  # fmt: skip


@inlined
def _premium(lattice: Lattice, side: int, j: int, m: float, sd: float) -> Local:
    """Return the premium with its derivatives by m, the logarithm of R, and by s, that of `sd`.
    It is NaN if the option is exercised.

    Each solution is read as far from its own boundary as the option is from the interpolated one,
    so that no kink lies between them.
    """
    step, places, solutions = lattice.step, lattice.places, lattice.solutions
    z = m / sd - sd / 2
    if not LOWEST + 0.3 < z < 12:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    first, by_sd = _stencil((math.log(sd) - _LEAST_SD) / _SD_STEP, _SDS)
    b = b_s = b_ss = 0.0
    for i in range(4):
        if not places[side, first + i, j]:
            _add_solution(lattice, side, first + i, j)
        own = solutions[places[side, first + i, j], _BOUNDARY]
        b, b_s, b_ss = b + own * by_sd[0][i], b_s + own * by_sd[1][i], b_ss + own * by_sd[2][i]
    aligned = b == b
    if z <= b:
        return math.nan, 0.0, 0.0, 0.0, 0.0, 0.0
    b, b_s, b_ss = (b, b_s / _SD_STEP, b_ss / _SD_STEP**2) if aligned else (0.0, 0.0, 0.0)
    h = h_y = h_yy = h_s = h_ss = h_ys = 0.0
    for i in range(4):
        row = places[side, first + i, j]
        count, shift = int(solutions[row, _COUNT]), solutions[row, _BOUNDARY] - b
        place = (z + (shift if aligned else 0.0) - LOWEST) / step
        if not place < count - 1:
            continue
        node, by_z = spline_weights(place, count)
        u = u_y = u_yy = 0.0
        for k in range(4):
            own = solutions[row, _PROFILE + node + k]
            u, u_y, u_yy = u + own * by_z[0][k], u_y + own * by_z[1][k], u_yy + own * by_z[2][k]
        h, h_y, h_yy = h + u * by_sd[0][i], h_y + u_y * by_sd[0][i], h_yy + u_yy * by_sd[0][i]
        h_s, h_ss, h_ys = h_s + u * by_sd[1][i], h_ss + u * by_sd[2][i], h_ys + u_y * by_sd[1][i]
    h_y, h_yy, h_ys = h_y / step, h_yy / step**2, h_ys / (step * _SD_STEP)
    y_s, y_ss = -m / sd - sd / 2 - b_s, z - b_ss
    return (
        h,
        h_y / sd,
        h_yy / sd**2,
        h_s / _SD_STEP + h_y * y_s,
        h_ss / _SD_STEP**2 + 2 * h_ys * y_s + h_yy * y_s * y_s + h_y * y_ss,
        (h_ys + h_yy * y_s - h_y) / sd,
    )


@kernel
def _add_solution(lattice: Lattice, side: int, i: int, j: int) -> None:
    solutions = lattice.solutions
    solutions[0, _COUNT] += 1
    row = lattice.places[side, i, j] = int(solutions[0, _COUNT])
    strike = math.exp((lattice.least + j) * _STRIKE_STEP)
    sd, counts = math.exp(_LEAST_SD + i * _SD_STEP), lattice.counts[side].copy()
    # It serves strikes up to a cell away. If those are out of the money, fewer steps do.
    outside = (j - _STRIKES // 2 - 2 * _CELL if side else _STRIKES // 2 - _CELL - j) * _STRIKE_STEP
    if len(counts) > 1 and outside > 0:
        for n in range(len(counts)):
            counts[n] = 2 + counts[n] / (1.5 + min(1.5 * outside / sd, 3.0))
    solutions[row, _COUNT], solutions[row, _BOUNDARY] = solve_profile(
        solutions[row, _PROFILE:], lattice.carry, counts, side == 1, unbumped(strike),
        unbumped(sd), lattice.step,
    )  # fmt: skip


@inlined
def _stencil(place: float, count: int) -> tuple[int, tuple[Weights, Weights, Weights]]:
    """Return the first of four nodes, and their weights for a cubic and its two derivatives."""
    place = min(max(place, 0.0), count - 1.0)
    first = min(max(int(place) - 1, 0), count - 4)
    t = place - first - 1
    a, b, c, third = t + 1, t - 1, t - 2, t * t / 2 - 1 / 6
    return first, (
        (-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6),
        (t - 0.5 - third, 3 * third - 2 * t, t + 0.5 - 3 * third, third),
        (-b, 3 * t - 2, 1 - 3 * t, t),
    )
