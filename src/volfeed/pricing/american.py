"""American options of one expiry, each at its own constant volatility.

The underlying is the present value of its dividends plus a lognormal part (the escrowed model).
Premiums are solved on a lattice of volatilities and, with dividends, of strikes, and only where
they are needed. So a price depends on no other option, and its derivatives are the interpolant's.
"""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Ints
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.free_boundary import LOWEST, most_nodes, solve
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

_SD_STEP, _LEAST_SD, _SDS = 0.17, math.log(1e-6), 100  # in logarithms
_STRIKE_STEP, _STRIKES, _CELL = 0.0375, 240, 6  # a cell's steps are all used only near a kink
_BUMP = 1e-6  # of the time until the next dividend or the expiry; and of a rate of 10%
TAU, ASSET, CASH, PAID = range(4)
_COUNT, _BOUNDARY, _PROFILE = range(3)

Carry = tuple[float, float, float, Floats]  # the years, the rate, the yield and the dividends
Schedule = tuple[Carry, Ints]  # with the steps between the dividends, for puts and for calls
# The forward and discount factor; the nodes' step; what exercise is worth today, at expiry and
# around each dividend; the solutions so far, with the place of each among them; the schedule; and
# the steps from one strike to the next in each cell, for puts and for calls.
Lattice = tuple[float, float, float, Floats, Ints, Floats, Schedule, Ints]


class Exercise(NamedTuple):
    """What exercise before an expiry is worth. The rate and the yield are even until then."""

    forward: float
    years: float
    rate: float
    payout: float | None  # the yield; None for a future, which grows at no rate
    dividends: tuple[tuple[float, float], ...]  # years and amount, rising


class American:
    def __init__(self, terms: Exercise) -> None:
        self.terms = terms
        # The error grows with what is at stake, so the grid does too.
        payout, paid = terms.payout or 0.0, sum(amount for _, amount in terms.dividends)
        size = max(abs(terms.rate), abs(payout)) * terms.years + paid / terms.forward / 4
        size = 1.3 ** round(math.log(min(max(size, 5e-3), 0.5), 1.3))
        self._step = 0.04 / size ** (1 / 3)
        ends = np.array([0.0, *(at for at, _ in terms.dividends), terms.years]) / terms.years
        roots = np.sqrt(np.diff(ends))
        puts = 8 + (60 if paid else 130) * math.sqrt(size) * roots
        calls = 2 + 14 * roots if paid and payout < terms.rate / 5 else puts
        self._counts = np.ceil([puts, calls]).astype(np.int64)
        self._strides = _strides(terms)
        self._lattice = self._lattice_of(terms)

    def values(self, strikes: Floats, is_call: Bools, sds: Floats) -> Floats:
        values: Floats = _partials(self._lattice, strikes, is_call, sds)[VALUE]
        return values

    def partials(self, strikes: Floats, is_call: Bools, sds: Floats) -> Floats:
        terms = self.terms
        passed = _BUMP * min([terms.years, *(at for at, _ in terms.dividends)])
        dividends = tuple((at - passed, amount) for at, amount in terms.dividends)
        later = terms._replace(years=terms.years - passed, dividends=dividends)
        rise = _BUMP / 10
        dearer = terms._replace(rate=terms.rate + rise)
        own: Floats = _partials(self._lattice, strikes, is_call, sds)
        sds = np.where(own[BY_SD], sds, 1e-9)  # what is exercised stays so, and needs no solution
        then, other = (
            _partials(self._lattice_of(moved), strikes, is_call, sds) for moved in (later, dearer)
        )
        own[BY_TIME] = (then[VALUE] - own[VALUE]) / passed
        own[BY_FORWARD_TIME] = (then[BY_FORWARD] - own[BY_FORWARD]) / passed
        own[BY_RATE] = (other[VALUE] - own[VALUE]) / rise
        return own

    def implied_sds(self, strikes: Floats, is_call: Bools, prices: Floats, guess: Floats) -> Floats:
        """NaN where no volatility gives the price, as at or below what exercise pays."""
        return _implied_sds(self._lattice, strikes, is_call, prices, guess)

    def _lattice_of(self, terms: Exercise) -> Lattice:
        dividends = np.array(terms.dividends, float).reshape(-1, 2)
        payout = terms.rate if terms.payout is None else terms.payout
        schedule = (terms.years, terms.rate, payout, dividends), self._counts
        times = exercise_times(schedule[0], np.ones(len(dividends) + 1, np.int64), 0.0)
        places = np.zeros((2, _SDS, _STRIKES if len(dividends) else 1), np.int64)
        solutions = np.empty((places.size + 1, _PROFILE + most_nodes(self._step)))
        solutions[0, 0] = 0  # counts the others
        discount = math.exp(-terms.rate * terms.years)
        grid = self._step, times, places, solutions
        return terms.forward, discount, *grid, schedule, self._strides


def _strides(terms: Exercise) -> Ints:
    """Prices have a kink at each strike whose interest over a wait equals what is paid out for it.

    A put waits until a dividend. A call waits from one, until the next or until the expiry.
    """
    forward, years, rate, payout, dividends = terms
    small = all(amount < 0.004 * forward for _, amount in dividends)
    strides = np.full((2, _STRIKES // _CELL), _CELL if small else _CELL // 2)
    if not (dividends and rate > 0):
        return strides
    times, amounts = np.array(dividends).T
    gaps = np.diff([0.0, *times, years])
    waits = [(side, own, gaps[n + side]) for n, own in enumerate(amounts) for side in (0, 1)]
    waits.append((1, amounts[-2:].sum(), years - times[-2:][0]))
    for side, paid, wait in waits:
        kink = (paid / max(wait, 1e-9) + (payout or 0.0) * forward) / rate
        if kink > 0 and (kink < 0.85 * forward) == side:  # only deep in the money is it sharp
            cell = math.floor(math.log(kink) / _STRIKE_STEP - _least(forward)) // _CELL
            strides[side, max(cell - 1, 0) : max(cell + 2, 0)] = 1 if side else 2
    return strides


@kernel
def _least(forward: float) -> int:
    """The first strike's logarithm, in steps."""
    return _CELL * math.floor(math.log(forward) / (_CELL * _STRIKE_STEP)) - _STRIKES // 2


@kernel
def exercise_times(carry: Carry, counts: Ints, put_strike: float) -> Floats:
    """From the expiry back to today. Steps start short again at each dividend, and where it first
    pays to exercise a put before one: where the interest on its strike has made up for it.

    Rows: the share of the time that is left; and carried to the expiry, a unit of the underlying's
    lognormal part, a unit of cash, and the dividends that are still to come.
    """
    years, rate, payout, dividends = carry
    total = 0
    for count in counts:
        total += 2 * count + 2
    times, n, paid, start, best = np.empty((4, total)), 0, 0.0, 0.0, 1.0
    for part in range(len(counts) - 1, -1, -1):
        end = 1 - dividends[part - 1, 0] / years if part else 1.0
        onset = start
        if put_strike and paid and rate > 0:
            onset = min(max(math.log(best + paid / put_strike) / (rate * years), start), end)
        for low, high, count in ((start, onset, counts[part] // 3 + 1), (onset, end, counts[part])):
            for i in range(count + 1 if high > low else 0):
                share = i / count
                tau = high if i == count else low + (high - low) * share * (0.2 + 0.8 * share)
                times[TAU, n], times[PAID, n] = tau, paid
                times[ASSET, n] = math.exp(payout * years * tau)
                times[CASH, n], n = math.exp(rate * years * tau), n + 1
        cash = math.exp(rate * years * end)
        best = max(best, cash - paid / put_strike) if put_strike else best
        paid, start = paid + (dividends[part - 1, 1] * cash if part else 0.0), end
    return times[:, :n].copy()


@kernel
def _partials(lattice: Lattice, strikes: Floats, is_call: Bools, sds: Floats) -> Floats:
    partials = np.zeros((PARTIALS, len(strikes)))
    for n in range(len(strikes)):
        local = _local(lattice, strikes[n], is_call[n], sds[n])
        for row in range(len(local)):
            partials[row, n] = local[row]
    return partials


@kernel
def _implied_sds(
    lattice: Lattice, strikes: Floats, is_call: Bools, prices: Floats, guess: Floats
) -> Floats:
    """Newton's method within a bracket, whose top is the European volatility of the same price."""
    forward, discount = lattice[:2]
    sds = np.full(len(strikes), math.nan)
    for n in range(len(strikes)):
        x, side, price = strikes[n] / forward, 1.0 if is_call[n] else -1.0, prices[n]
        floor = max(_floor(lattice, strikes[n], side, 1.0)[0], 0.0)
        if not price > floor * (1 + 1e-9):
            continue
        low, high = 0.0, one_implied_sd(x, price / (discount * forward) - max(side * (1 - x), 0.0))
        sd = min(high, guess[n])
        for _ in range(30 if high > 0 else 0):
            value, _, _, vega, _, _ = _local(lattice, strikes[n], is_call[n], sd)
            low, high = (low, sd) if value >= price else (sd, high)
            # Near the exercise boundary, it is the root of the time value that is linear.
            own = math.sqrt(max(value - floor, 0.0))
            change = 2 * own * (math.sqrt(price - floor) - own) / vega
            if abs(change) < 1e-3 * sd or high - low < 1e-6 * sd:
                sds[n] = sd + change if abs(change) < 1e-3 * sd else sd
                break
            sd = sd + change if max(low, sd / 2) < sd + change < high else (low + high) / 2
    return sds


@inlined
def _floor(lattice: Lattice, strike: float, side: float, dividends: float) -> Local:
    """What the best time to exercise that can be fixed today is worth. Dividends are scaled."""
    forward, discount, _, times = lattice[:4]
    best, slope = -math.inf, 0.0
    for n in range(times.shape[1]):
        worth = forward * times[ASSET, n] + dividends * times[PAID, n] - strike * times[CASH, n]
        if side * worth > best:
            best, slope = side * worth, side * times[ASSET, n]
    return discount * best, discount * slope, 0.0, 0.0, 0.0, 0.0


@kernel
def _local(lattice: Lattice, strike: float, is_call: bool, sd: float) -> Local:
    """Between the lattice's strikes, it is the dividends' share of the strike that varies."""
    forward, discount, strides = lattice[0], lattice[1], lattice[7]
    side, log_x = 1.0 if is_call else -1.0, math.log(strike / forward)
    plain = european(forward, discount, strike, log_x, side, sd)
    floor = _floor(lattice, strike, side, 1.0)
    least, first, width, stride, weights = _least(forward), 0, 1, 1, (1.0, 0.0, 0.0, 0.0)
    if lattice[4].shape[2] > 1:
        place = min(max(math.log(strike) / _STRIKE_STEP - least, 0.0), _STRIKES - 1.0)
        stride = strides[int(is_call), int(place) // _CELL]
        first, every = _stencil(place / stride, _STRIKES // stride)
        width, weights = 4, every[0]
    total, held = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), False
    unit = discount * (forward if is_call else strike)
    for node in range(width):
        j = (first + node) * stride
        u, u_m, u_mm, u_s, u_ss, u_ms = _premium(lattice, int(is_call), j, least, side * log_x, sd)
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
def _premium(lattice: Lattice, side: int, j: int, least: int, m: float, sd: float) -> Local:
    """With its derivatives by m, the logarithm of R, and by s, that of `sd`. NaN if exercised.

    Each solution is read as far from its own boundary as the option is from the interpolated one,
    so that no kink lies between them.
    """
    _, _, step, _, places, solutions = lattice[:6]
    z = m / sd - sd / 2
    if not LOWEST + 0.3 < z < 12:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    first, by_sd = _stencil((math.log(sd) - _LEAST_SD) / _SD_STEP, _SDS)
    b = b_s = b_ss = 0.0
    for i in range(4):
        if not places[side, first + i, j]:
            _add_solution(lattice, side, first + i, j, least)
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
        h_ss / _SD_STEP**2 + 2 * h_ys * y_s + h_yy * y_s**2 + h_y * y_ss,
        (h_ys + h_yy * y_s - h_y) / sd,
    )


@kernel
def _add_solution(lattice: Lattice, side: int, i: int, j: int, least: int) -> None:
    _, _, step, _, places, solutions, schedule, _ = lattice
    solutions[0, 0] += 1
    row = places[side, i, j] = int(solutions[0, 0])
    strike = math.exp((least + j) * _STRIKE_STEP)
    sd, counts = math.exp(_LEAST_SD + i * _SD_STEP), schedule[1][side].copy()
    # It serves strikes up to a cell away. If those are out of the money, fewer steps do.
    outside = (j - _STRIKES // 2 - 2 * _CELL if side else _STRIKES // 2 - _CELL - j) * _STRIKE_STEP
    if len(counts) > 1 and outside > 0:
        for n in range(len(counts)):
            counts[n] = 2 + counts[n] / (1.5 + min(1.5 * outside / sd, 3.0))
    spline = solutions[row, _PROFILE:]
    count, boundary = solve_profile(spline, schedule[0], counts, side == 1, strike, sd, step)
    solutions[row, _COUNT], solutions[row, _BOUNDARY] = count, boundary


@kernel
def solve_profile(
    spline: Floats, carry: Carry, counts: Ints, is_call: bool, strike: float, sd: float, step: float
) -> tuple[int, float]:
    """Solve for one strike's premium at every level, as `free_boundary.solve` does."""
    times, side = exercise_times(carry, counts, 0.0 if is_call else strike), int(is_call)
    legs = np.empty((2, times.shape[1]))
    for n in range(times.shape[1]):
        legs[side, n] = times[CASH, n] - times[PAID, n] / strike - 1
        legs[1 - side, n] = times[ASSET, n] - 1
    return solve(spline, step, sd, times[TAU], legs[0], legs[1])


Weights = tuple[float, float, float, float]


@inlined
def _stencil(place: float, count: int) -> tuple[int, tuple[Weights, Weights, Weights]]:
    """The first of four nodes, and their weights for a cubic, its slope and its curvature."""
    place = min(max(place, 0.0), count - 1.0)
    first = min(max(int(place) - 1, 0), count - 4)
    t = place - first - 1
    a, b, c, third = t + 1, t - 1, t - 2, t * t / 2 - 1 / 6
    return first, (
        (-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6),
        (t - 0.5 - third, 3 * third - 2 * t, t + 0.5 - 3 * third, third),
        (-b, 3 * t - 2, 1 - 3 * t, t),
    )


@inlined
def spline_weights(place: float, count: int) -> tuple[int, tuple[Weights, Weights, Weights]]:
    """The same for a B-spline, whose curvature is continuous."""
    first = min(max(int(place) - 1, 0), count - 4)
    t = max(place, 0.0) - first - 1
    s = 1 - t
    return first, (
        (s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6),
        (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2),
        (s, 3 * t - 2, 3 * s - 2, t),
    )
