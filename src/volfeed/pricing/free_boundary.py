"""The early-exercise premium at every level, for one strike and one volatility.

In units of the discounted strike for a put, or of the discounted forward for a call, both are the
same problem. With R the forward over the strike (or its inverse) and tau the share of the time that
is left, z = (ln R - sd^2 tau / 2) / sd is a Brownian motion, so the premium obeys the heat
equation. Exercise pays `receive - pay R` more than the contract to exchange at expiry, and gives
up a call on R.

Steps are BDF2 with Numerov's differences, solved in Brennan and Schwartz's two sweeps. The boundary
is placed between the nodes: that gains an order, and keeps the result smooth in its inputs.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.numerics.normal import ABSOLUTE
from volfeed.pricing.black import black_price

LOWEST = -5.0  # the first node's z
_ABOVE, _MOST_DRIFT = 4.0, 8.0  # the last one's: so far above any z at which exercise pays
_SAMPLES = 5  # of a cell, at a dividend
_GHOSTS = 3
_ONE = np.uint64(1)

Terms = tuple[float, float, float, float, float]


@inlined
def most_nodes(step: float) -> int:
    return int((_ABOVE + _MOST_DRIFT - LOWEST) / step) + 1


@kernel
def solve(
    spline: Floats, step: float, sd: float, taus: Floats, receive: Floats, pay: Floats
) -> tuple[int, float]:
    """Fill in the coefficients of a cubic B-spline of today's premiums, at nodes a `step` apart. A
    tau that repeats is a dividend.

    Return how many nodes there are, and the z below which to exercise today, or NaN. Just below
    that, the premiums go on as if the option were held, for the sake of interpolation.
    """
    drift = 0.0
    for n in range(len(taus)):
        drift = max(drift, (1 + receive[n]) / max(1 + pay[n], 1e-9))
    drift = math.log(drift) / sd
    count = 2 * int((_ABOVE + min(drift, _MOST_DRIFT) - LOWEST) / step / 2)
    work = np.zeros((5, count))
    now, before, known, carried, ratios = work[0], work[1], work[2], work[3], work[4]
    ratio, factor = math.exp(sd * LOWEST), math.exp(sd * step)
    for i in span(0, count):
        ratios[i], ratio = ratio, ratio * factor
    last, place, curve, best, begun = 0.0, math.nan, 0.0, 0, False
    for n in range(1, len(taus)):
        # Exercise is out of the question where a later date is better at every level.
        more, dearer = receive[n] - receive[best], pay[n] - pay[best]
        pays = more - dearer * (ratios[0] if dearer > 0 else 1.0) > 1e-13
        best, begun = n if more > 0.8 * dearer else best, begun or pays
        length, root = taus[n] - taus[n - 1], math.sqrt(max(taus[n], 1e-18))
        terms = receive[n], pay[n], math.exp(sd * sd * taus[n] / 2), 1 / root, sd * root
        if begun and length > 0:
            stride = length / last if last else 0.0
            back = stride * stride / (1 + 2 * stride)
            for i in span(0, count):
                known[i], before[i] = now[i] + back * (now[i] - before[i]), now[i]
            spread = length * (1 + stride) / (1 + 2 * stride) / (2 * step * step)
            decay, share = _eliminate(known, spread, carried)
            now[0], place, held = known[0], math.nan, 0
            if pays:
                place, curve, held = _exercise(now, carried, decay, share, ratios, step, terms)
            _hold(now, carried, decay, held)
        elif pays and pay[n] < pay[n - 1]:
            _exercise_once(now, before, ratios, step, sd, terms)
        last = length
    if not begun:
        return 0, math.nan
    exercised = place > _GHOSTS
    for ghost in range(_GHOSTS * exercised):
        now[int(place) - ghost] += curve * (place - int(place) + ghost) ** 2
    spline[0], spline[count - 1] = now[0], 0.0
    for i in span(1, count - 1):
        spline[i] = (8 * now[i] - now[i - _ONE] - now[i + _ONE]) / 6
    return count, LOWEST + place * step if exercised else math.nan


@inlined
def _gain(z: float, ratio: float, terms: Terms) -> float:
    """Of exercise, over the European option. `ratio` is exp(sd z)."""
    receive, pay, growth, sharpness, width = terms
    gain, d2 = receive - pay * growth * ratio, z * sharpness
    if d2 > -6.0:
        gain -= black_price(growth * ratio, 1.0, d2 + width / 2, width, 1.0, ABSOLUTE)
    return gain


@inlined
def _eliminate(known: Floats, spread: float, carried: Floats) -> tuple[float, float]:
    """Where the option is held, each premium is then `decay` times the last, plus `carried`.

    Return `decay`, and the share of the `spread` that Numerov's terms leave.
    """
    numerov = min(1 / 12, spread / 2)
    left = spread - numerov
    decay = 2 * left / (1 + 2 * left + math.sqrt(1 + 4 * left))
    middle, sides = (1 - 2 * numerov) * decay / left, numerov * decay / left
    for i in span(0, len(known) - 2):
        carried[i] = middle * known[i + _ONE] + sides * (known[i] + known[i + _ONE + _ONE])
    total, square = 0.0, decay * decay
    for pair in span(1, len(known) // 2):  # two at a time, as each must wait for the last
        j = np.uint64(len(known) - 2) - pair - pair
        carried[j] += decay * carried[j + _ONE]
    for pair in span(1, len(known) // 2):
        j = np.uint64(len(known) - 2) - pair - pair
        carried[j + _ONE] += decay * total
        total = carried[j] = carried[j] + square * total
    return decay, left / spread


@inlined
def _exercise(
    now: Floats, carried: Floats, decay: float, share: float, ratios: Floats, step: float,
    terms: Terms,
) -> tuple[float, float, int]:  # fmt: skip
    """Fill in the nodes up to the first above which the option is held.

    Return the boundary's place among the nodes; the `curve` by which what holding gains grows with
    the square of the steps from there; and that node.
    """
    gain = _gain(LOWEST, ratios[0], terms)
    value = now[0] = max(now[0], gain)
    place, curve, last, below = math.nan, 0.0, 0, 0.0
    for i in span(1, len(now) - 1):
        before, gain, last = gain, _gain(LOWEST + i * step, ratios[i], terms), int(np.int64(i))
        own = carried[i - _ONE] + decay * before - gain  # what holding gains, if `before` is taken
        held, loss, below = own + decay * (value - before), max(decay * own - below, 0.0) / 2, own
        if value == before and held > -loss and loss and last > 1:
            # The parabola is carried on to the node below, in place of its zero.
            curve, rise = share * loss / decay, held + loss
            part = min(rise / (loss + math.sqrt(max(loss**2 + (curve - loss) * rise, 0.0))), 1.0)
            held, place = max(held, curve * part**2), last - part
        value = now[i] = gain + max(held, 0.0)
        if held > 0 and gain < before and (gain < 0 or place > last - 1):
            break
    return place, curve, last


@inlined
def _hold(now: Floats, carried: Floats, decay: float, last: int) -> None:
    """Fill in the nodes above the `last`, also two at a time."""
    value, square, first = now[last], decay * decay, np.uint64(last)
    for pair in span(0, (len(now) - 1 - last) // 2):
        i = first + pair + pair
        now[i + _ONE + _ONE] = decay * carried[i] + carried[i + _ONE]
    for pair in span(0, (len(now) - 1 - last) // 2):
        i = first + pair + pair
        now[i + _ONE] = decay * value + carried[i]
        value = now[i + _ONE + _ONE] = now[i + _ONE + _ONE] + square * value
    now[-1] = 0.0


@kernel
def _exercise_once(
    now: Floats, held: Floats, ratios: Floats, step: float, sd: float, terms: Terms
) -> None:
    """As a call may be just before a dividend. The gain is averaged over each node's cell."""
    for i in span(0, len(now)):
        held[i] = now[i]
    for sample in range(_SAMPLES):
        offset = (sample + 0.5) / _SAMPLES - 0.5
        factor, last = math.exp(sd * step * offset), -math.inf
        for i in range(len(now) - 1):
            gain = _gain(LOWEST + (i + offset) * step, ratios[i] * factor, terms)
            kept = held[i] + offset * (held[i + 1] - held[max(i - 1, 0)]) / (2 if i else 1)
            now[i] += max(gain - kept, 0.0) / _SAMPLES
            if gain < min(last, 0.0):
                break
            last = gain
