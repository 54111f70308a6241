"""The early-exercise premium at every level, for one strike and one volatility.

In units of the discounted strike for a put, or of the discounted forward for a call, both are the
same problem. With R the forward over the strike (or its inverse) and tau the share of the time that
is left, z = (ln R - sd^2 tau / 2) / sd is a Brownian motion, so the premium obeys the heat
equation. Exercise pays `receive - pay R` more than the contract to exchange at expiry, and gives
up a call on R.

Steps are BDF2 with Numerov's differences, solved in Brennan and Schwartz's two sweeps. The boundary
is placed between the nodes: that gains an order, and keeps the result smooth in its inputs.
The numbers are bumped ones, so one solution also gives three derivatives.
"""

import math

import numpy as np

from volfeed.numerics.bumped import BUMPED, Bumped, Bumps, base
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.numerics.normal import ABSOLUTE
from volfeed.pricing.black import black_price

LOWEST = -5.0  # the first node's z
_ABOVE, _MOST_DRIFT = 4.0, 8.0  # the last one's: so far above any z at which exercise pays
_SAMPLES = 5  # of a cell, at a dividend
_GHOSTS = 3
_MARGIN = 3  # nodes that are swept below the last boundary, beside three times its last move
_ONE = np.uint64(1)

Terms = tuple[Bumped, Bumped, Bumped, Bumped, Bumped]


@inlined
def most_nodes(step: float) -> int:
    return int((_ABOVE + _MOST_DRIFT - LOWEST) / step) + 1


@kernel
def solve(
    spline: Bumps, step: float, sd: Bumped, taus: Bumps, receive: Bumps, pay: Bumps
) -> tuple[int, Bumped]:
    """Fill in the coefficients of a cubic B-spline of today's premiums, at nodes a `step` apart. A
    tau that repeats is a dividend.

    Return how many nodes there are, and the z below which to exercise today, or NaN. Just below
    that, the premiums go on as if the option were held, for the sake of interpolation.
    """
    drift = 0.0
    for n in range(len(taus)):
        drift = max(drift, (1 + base(receive[n])) / max(1 + base(pay[n]), 1e-9))
    drift = math.log(drift) / base(sd)
    count = 2 * int((_ABOVE + min(drift, _MOST_DRIFT) - LOWEST) / step / 2)
    work = np.zeros((4, count), BUMPED)
    now, before, carried, ratios = work[0], work[1], work[2], work[3]
    ratio, factor = math.exp(sd * LOWEST), math.exp(sd * step)
    for i in span(0, count):
        ratios[i], ratio = ratio, ratio * factor
    last, place, curve, best, begun, low = 0.0, math.nan, 0.0, 0, False, 0
    higher = place  # the boundary one step earlier
    terms = earlier = _terms(sd, taus[0], receive[0], pay[0])
    for n in range(1, len(taus)):
        # Exercise is out of the question where a later date is better at every level.
        more, dearer = receive[n] - receive[best], pay[n] - pay[best]
        pays = more - dearer * (ratios[0] if dearer > 0 else 1.0) > 1e-13
        best, begun = n if more > 0.8 * dearer else best, begun or pays
        length = taus[n] - taus[n - 1]
        # Nodes far below the boundary are exercised, so they are filled in only as it nears them.
        lowest = place - _MARGIN - 3 * abs(base(higher - place))
        steady = pays and more > 0 and length > 0 and lowest > 0 and n + 1 < len(taus)
        first, higher = int(lowest) if steady else 0, place
        for i in span(first, low):
            now[i] = _gain(LOWEST + i * step, ratios[i], terms)
            before[i] = _gain(LOWEST + i * step, ratios[i], earlier)
        earlier, low = terms, first
        if pays:
            terms = _terms(sd, taus[n], receive[n], pay[n])
        if begun and length > 0:
            stride = length / last if last > 0 else 0.0
            scale = 1 / (1 + 2 * stride)
            spread = length * (1 + stride) * scale * (0.5 / step**2)
            decay, share = _eliminate(now, before, low, stride * stride * scale, spread, carried)
            place, held = math.nan, 0
            if pays:
                place, curve, held = _exercise(now, carried, low, decay, share, ratios, step, terms)
            value = now[held]
            for i in span(held, count - 2):
                value = now[i + _ONE] = decay * value + carried[i]
        elif pays and pay[n] < pay[n - 1]:
            _exercise_once(now, before, ratios, step, sd, terms)
        last, place = length, place if length > 0 or n + 1 == len(taus) else math.nan
    if not begun:
        return 0, math.nan
    exercised = place > _GHOSTS
    for ghost in range(_GHOSTS * exercised):
        steps = place - int(place) + ghost
        now[int(place) - ghost] += curve * steps * steps
    spline[0], spline[count - 1] = now[0], 0.0
    for i in span(1, count - 1):
        spline[i] = (8 * now[i] - now[i - _ONE] - now[i + _ONE]) * (1 / 6)
    return count, LOWEST + place * step if exercised else math.nan


@inlined
def _terms(sd: Bumped, tau: Bumped, receive: Bumped, pay: Bumped) -> Terms:
    root = math.sqrt(max(tau, 1e-18))
    return receive, pay, math.exp(sd * sd * tau / 2), 1 / root, sd * root


@inlined
def _gain(z: float, ratio: Bumped, terms: Terms) -> Bumped:
    """Return what exercise gains over the European option. `ratio` is exp(sd z)."""
    receive, pay, growth, sharpness, width = terms
    gain, d2 = receive - pay * growth * ratio, z * sharpness
    if d2 > -6.0:
        gain -= black_price(growth * ratio, 1.0, d2 + width / 2, width, 1.0, ABSOLUTE)
    return gain


@inlined
def _eliminate(
    now: Bumps, before: Bumps, low: int, back: Bumped, spread: Bumped, carried: Bumps
) -> tuple[Bumped, Bumped]:
    """Begin a step, with the sweep down the nodes. `back` is BDF2's weight on the last change.

    Where the option is held, each premium is then `decay` times the last, plus `carried`.
    Return `decay`, and the share of the `spread` that Numerov's terms leave.
    """
    numerov = min(1 / 12, spread / 2)
    left = spread - numerov
    weight = 2 / (1 + 2 * left + math.sqrt(1 + 4 * left))
    decay, middle, sides = left * weight, (1 - 2 * numerov) * weight, numerov * weight
    top = np.uint64(len(now) - 2)
    above = total = 0.0
    known, before[top] = now[top] + back * (now[top] - before[top]), now[top]
    for down in span(1, len(now) - 1 - low):
        i = top - down
        below, before[i] = now[i] + back * (now[i] - before[i]), now[i]
        total = carried[i] = middle * known + sides * (below + above) + decay * total
        above, known = known, below
    now[low] = known
    return decay, left / spread


@inlined
def _exercise(
    now: Bumps, carried: Bumps, low: int, decay: Bumped, share: Bumped, ratios: Bumps,
    step: float, terms: Terms,
) -> tuple[Bumped, Bumped, int]:  # fmt: skip
    """Fill in the nodes from `low` up to the first above which the option is held.

    Return the boundary's place among the nodes; the `curve` by which what holding gains grows with
    the square of the steps from there; and that node.
    """
    gain = _gain(LOWEST + low * step, ratios[low], terms)
    value = now[low] = gain if low else max(now[0], gain)
    place, curve, last, below = math.nan, 0.0, 0, 0.0
    for i in span(low + 1, len(now) - 1):
        before, gain, last = gain, _gain(LOWEST + i * step, ratios[i], terms), int(np.int64(i))
        own = carried[i - _ONE] + decay * before - gain  # what holding gains, if `before` is taken
        held, loss, below = own + decay * (value - before), max(decay * own - below, 0.0) / 2, own
        if value == before and held > -loss and loss > 0 and last > low + 1:
            # The parabola is carried on to the node below, in place of its zero.
            curve, rise = share * loss / decay, held + loss
            root = math.sqrt(max(loss * loss + (curve - loss) * rise, 0.0))
            part = min(rise / (loss + root), 1.0)
            held, place = max(held, curve * part * part), last - part
        value = now[i] = gain + max(held, 0.0)
        if held > 0 and gain < before and (gain < 0 or place > last - 1):
            break
    return place, curve, last


@kernel
def _exercise_once(
    now: Bumps, held: Bumps, ratios: Bumps, step: float, sd: Bumped, terms: Terms
) -> None:
    """Exercise at one instant, as a call may be before a dividend.

    The gain is averaged over each node's cell.
    """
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
