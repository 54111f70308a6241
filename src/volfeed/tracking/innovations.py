"""The filter's update: fresh quotes' innovations, with heavy tails on their noise and the state's.

A robust regression first tells jumps from bad prints. A jump adds its square to the state's
variance, and a bad print gets a small weight. The Kalman update is then exact.
"""

import math

import numpy as np

from volfeed.market.chain import is_stub
from volfeed.market.instants import SECOND
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Floats, Ints, Record
from volfeed.numerics.jit import inlined, kernel
from volfeed.numerics.robust import OUTLYING, regress
from volfeed.pricing.components import sensitivities
from volfeed.surface.reshaping import skewed
from volfeed.tracking.kalman import (
    COMMON,
    LEVEL,
    SKEW,
    SLIDE,
    STICKINESS,
    Noise,
    add_factor,
    forward_at,
    loadings_of,
    predict,
    update,
    vol_at,
)
from volfeed.tracking.motion import reshape, shift
from volfeed.tracking.tables import (
    NEAR,
    USABLE,
    Laws,
    Quotes,
    discount_of,
    price_of,
    price_when_made,
)

_READINGS = (8, 300)  # at most so many of each expiry, or else its share of so many: more cost time
_PLENTY = 10  # times as many fresh quotes are enough to choose those from
_ROUGHNESS = 1e-3  # of the volatility, as noise: no smile moves as one piece
_LAG_ERROR = 0.05  # of the level's move since a late quote was made, in price at the money
# How far the level, the volatility factors and the skew jump, as a rule: with no future or spot,
# and beside one. The slide does not jump, as it looks too much like a stretch.
_REACHES = np.array([[0.2, 0.5, 0.3, 0.1, 0.0], [0.005, 0.5, 0.3, 0.1, 0.0]])
_OWN_SHARE = 0.02, 0.3  # of a common jump, by which each forward and each volatility may differ
_LINEAR, _ROUNDS = 0.03, 4  # a jump of more standard deviations is made, and measured again
# The rows of the readings, which are in units of each quote's noise.
_DELTA, _VEGA, _SKEWING, _SLIDE, _INNOVATION = range(5)


@kernel
def correct(
    laws: Laws, noise: Noise, quotes: Quotes, fresh: Ints, now: int, young: int, ticked: float,
    anchored: bool,
) -> None:  # fmt: skip
    """Move the surface to the `fresh` quotes. `ticked` is the sum of the level's ticks so far.

    A jump that few expiries show is believed only between them, unless it is the level's and that
    is not `anchored` to a live future or spot.
    """
    sample, tracks = _sample(laws, quotes, fresh, young), laws.tracks
    years = np.array([track["years"] for track in tracks])
    for remaining in range(_ROUNDS - 1, -1, -1):
        readings, owners = _read(laws, quotes, sample, now, ticked, noise.vol)
        if not len(owners):
            break
        jumps, weights = _jumps(laws, noise, years, readings, owners, anchored)
        slide, largest = laws.common[STICKINESS] * jumps[LEVEL], 0.0
        for j in owners:
            moved = (abs(jumps[forward_at(j)]) + abs(jumps[SLIDE])) / tracks[j]["sd"]
            largest = max(largest, abs(jumps[vol_at(j)]), moved)
        if linear := largest < _LINEAR or not remaining:
            innovations = readings[_INNOVATION] - slide * readings[_SLIDE]
            jumps = update(laws.covariance, owners, readings, innovations, weights)
        jumps[SLIDE] += slide
        shift(laws, jumps)
        if linear:
            break
        reshape(laws, 0.0)


@kernel
def _jumps(
    laws: Laws, noise: Noise, years: Floats, readings: Floats, owners: Ints, anchored: bool
) -> tuple[Floats, Floats]:
    """Regress the innovations on the common factors, and then on each expiry's own state.

    Add to the covariance the noise of the level's move, and what each move has beyond its variance.
    Return the moves, without the smile's usual response to the level; and the quotes' weights.
    """
    covariance, count, loadings = laws.covariance, len(years), loadings_of(years)
    design, priors = np.empty((5, len(owners))), np.full(5, math.inf)
    for r in range(len(owners)):
        f, v = forward_at(owners[r]), vol_at(owners[r])
        design[0, r] = readings[_DELTA, r] + laws.common[STICKINESS] * readings[_SLIDE, r]
        design[1, r], design[2, r] = readings[_VEGA, r], readings[_VEGA, r] * loadings[2, v]
        design[3, r], design[4, r] = readings[_SKEWING, r], readings[_SLIDE, r]
        priors[0] = min(priors[0], covariance[f, f])
        priors[1] = min(priors[1], covariance[v, v] / 2)
    priors[2], priors[3], priors[4] = priors[1], covariance[SKEW, SKEW], covariance[SLIDE, SLIDE]
    residuals, jumps = readings[_INNOVATION].copy(), np.zeros(len(covariance))
    common = regress(design, residuals, priors + 1e-14, _REACHES[int(anchored)])
    first, last = count, -1
    for r in range(len(owners)):
        if residuals[r] ** 2 < 10 * OUTLYING or abs(common[0]) > _LINEAR * laws.tracks[0]["sd"]:
            first, last = min(first, owners[r]), max(last, owners[r])
    general = 2 * (last - first + 1) > count
    predict(covariance, noise, years, 0 * years, 0.0, common[0] * (general or not anchored), 0.0)
    for n in range(len(common)):
        loading, variance = loadings[n], max(common[n] ** 2 - priors[n], 0.0) * (_REACHES[0, n] > 0)
        if not (general or (n == 0 and not anchored)):
            loading[: forward_at(first)] = loading[forward_at(last + 1) :] = 0.0
        add_factor(covariance, loading, variance)
        for i in range(len(loading)):
            jumps[i] += loading[i] * common[n]
            covariance[i, i] += (i >= COMMON) * (_OWN_SHARE[min(n, 1)] * loading[i]) ** 2 * variance
    start = 0
    while start < len(owners):
        stop, f = start, forward_at(owners[start])
        while stop < len(owners) and owners[stop] == owners[start]:
            stop += 1
        priors[0], priors[1] = covariance[f, f], covariance[f + 1, f + 1]
        rows = readings[:2, start:stop].copy()
        own = regress(rows, residuals[start:stop], priors[:2], _REACHES[1])
        for n in range(2):
            jumps[f + n] += own[n]
            covariance[f + n, f + n] += max(own[n] ** 2 - priors[n], 0.0)
        start = stop
    return jumps, 1 / (1 + (residuals**2 / OUTLYING) ** 2)


@inlined
def _spread(quote: Record) -> float:
    return float(quote["ask"] - quote["bid"])


@inlined
def _is_astray(quotes: Quotes, i: int) -> bool:
    return bool(quotes.rejections[i] or quotes.states[i]["outside"] > quotes.states[i]["half"])


@kernel
def _sample(laws: Laws, quotes: Quotes, fresh: Ints, young: int) -> Ints:
    """Choose some of each expiry's two-sided quotes near the money, evenly by strike."""
    most, states = max(_READINGS[0], _READINGS[1] // len(laws.tracks)), quotes.states
    sample, near = np.empty(len(fresh), np.int64), np.empty(len(fresh) + 1, np.int64)
    count = n = 0
    while n < len(fresh):
        track, found = laws.tracks[states[fresh[n]]["track"]], 0
        lowest = track["forward"] * math.exp(NEAR[0] * track["sd"])
        highest = track["forward"] * math.exp(NEAR[1] * track["sd"])
        stop = n + np.searchsorted(fresh[n:], track["stop"])
        stride = (stop - n) // (_PLENTY * most) | 1  # odd, so that calls and puts take turns
        for i in fresh[n:stop:stride]:
            quote, near[found] = states[i], i
            bid, ask, strike = quote["bid"], quote["ask"], quote["strike"]
            if lowest < strike < highest and quotes.flags[i] & USABLE and quote["tolerance"]:
                refused = _is_astray(quotes, i) and quote["moved_at"] <= young
                refused |= quotes.rejections[i] == Reason.OUT_OF_RANGE
                stub = is_stub(bid, ask, 1.0 if quote["coin"] else strike)
                found += ask >= bid and not (refused or stub)
        n, taken = stop, min(found, most) if track["known"] and not track["interpolated"] else 0
        for k in range(taken):
            at = k * found // taken
            other = at + (found >= 2 * taken)
            at = other if _spread(states[near[other]]) < _spread(states[near[at]]) else at
            sample[count], count = near[at], count + 1
    return sample[:count]


@kernel
def _read(
    laws: Laws, quotes: Quotes, sample: Ints, now: int, ticked: float, walk: float
) -> tuple[Floats, Ints]:
    """Return the readings of these quotes, and the expiry of each. `walk` is the volatility's."""
    readings, owners, count = np.empty((5, len(sample))), np.empty(len(sample), np.int64), 0
    for i in sample:
        quote, track = quotes.states[i], laws.tracks[quotes.states[i]["track"]]
        x, owed = quote["strike"] / track["forward"], track["owed"]
        law, log_x = laws.components[track["first"] : track["last"]], math.log(x)
        value, slope, vega, slide = sensitivities(law, x, log_x)
        inside = 1.0 * (quote["is_call"] and x < 1) - (not quote["is_call"] and x >= 1)
        delta, discount, unit = x * (inside - slope), 1.0, 1.0
        if not quote["coin"]:
            delta, discount = delta + value + inside * (1 - x), discount_of(track)
            unit = discount * track["forward"]
        price = discount * price_of(track, quote, x, log_x, value)
        if quote["lag"]:
            price = price_when_made(laws, track, quote)
        skewing = vega * skewed(log_x / track["sd"])
        price += unit * (owed[0] * vega + owed[1] * slide + owed[2] * skewing)
        noise = max(_spread(quote) / 2, 0.6 * quote["half"]) / unit * (1 if quote["firm"] else 3)
        noise += vega * (_ROUGHNESS + _LAG_ERROR * abs(quote["lag"]) / (0.4 * track["sd"]))
        noise += track["misfit"] * vega / (0.4 * track["sd"])
        if quote["ticked"] == quote["ticked"]:  # it is repeated, so perhaps frozen
            walked = (walk * vega) ** 2 * (now - quote["time"]) / SECOND
            noise = math.sqrt(noise**2 + (delta * (ticked - quote["ticked"])) ** 2 + walked)
        # A quote that a fit has weighed says, when repeated, only that nothing has moved.
        weighed = quote["settled"] > 0 and not _is_astray(quotes, i)
        says = quote["settled"] if weighed else (quote["bid"] + quote["ask"]) / 2
        for row, own in enumerate((delta, vega, skewing, slide, (says - price) / unit)):
            readings[row, count] = own / noise
        owners[count] = quote["track"]
        count += abs(readings[_INNOVATION, count]) < math.inf
    return readings[:, :count].copy(), owners[:count]
