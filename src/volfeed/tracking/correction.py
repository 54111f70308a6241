"""What the fresh quotes say of the level and of volatility, by regressing their misses."""

import math

import numpy as np

from volfeed.market.chain import is_stub
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes, Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel
from volfeed.numerics.robust import OUTLYING, regress
from volfeed.pricing.black import one_time_value
from volfeed.pricing.components import sensitivities, value_and_slope
from volfeed.pricing.implied_vol import one_implied_sd
from volfeed.tracking.motion import reshape, shift, shortness
from volfeed.tracking.state import USABLE, price_of

_NEAR = (-2.5, 2.0)  # standard deviations
_READINGS = (8, 300)  # at most so many of each expiry, or else its share of so many
_ROUGHNESS = 1e-3  # of the volatility: no smile moves as one piece
_OWN_RESPONSE = 0.5  # how far one move's response may be from the usual one
_LINEAR = 0.03  # a move of more standard deviations is measured again once it is made
_TWIST_SHARE = 0.1  # of a stretch's variance. A twist is a stretch in proportion to log-moneyness.
_MISS, _DELTA, _VEGA, _SKEW, _TWIST = range(5)


@kernel
def correct(
    tracks: Records, components: Floats, directions: Floats, marks: Records, flags: Codes,
    verdicts: Codes, touched: Ints, young: int, tick: float, response: float, walks: Floats,
    anchored: bool,
) -> tuple[Floats, float, float, float]:  # fmt: skip
    """Move all expiries together, and then each alone.

    A change of volatility that few expiries show is believed only between them. So is one of the
    level, if that is `anchored` to a live future or spot.

    `walks` are the variances of the level and of the two common stretches, and become what is left
    of them. Return those three moves; then the slide that best explains all that the smile did
    beside its `response`, with its variance, and with the slide that a stretch of 1 looks like.
    """
    moves, slide, slide_variance, likeness = np.zeros(3), 0.0, math.inf, 0.0
    variances, twists = np.empty(5), np.zeros(len(tracks))
    sample = _sample(tracks, marks, flags, verdicts, touched, young)
    for _ in range(4):
        readings, owners = _read(tracks, components, marks, sample, response)
        if not len(owners):
            break
        misses, design = readings[_MISS, : len(owners)], np.empty((5, len(owners)))
        for r in range(len(owners)):
            design[0, r] = readings[_DELTA, r] + response * readings[_SKEW, r]
            design[1, r] = readings[_VEGA, r]
            design[2, r] = readings[_VEGA, r] * shortness(tracks[owners[r]]["years"])
            design[3, r], design[4, r] = readings[_TWIST, r], readings[_SKEW, r]
        for n in range(3):
            variances[n] = walks[n]
        variances[3] = _TWIST_SHARE * walks[1]
        variances[4] = (_OWN_RESPONSE * (tick + moves[0])) ** 2 + 1e-14
        common = regress(design, misses, variances, 4)
        for n in range(3):
            moves[n] += common[n]

        first, last, along, skews, vegas = len(tracks), -1, 0.0, 1e-300, 0.0
        for r in range(len(owners)):
            if misses[r] ** 2 < 10 * OUTLYING or abs(common[0]) > _LINEAR * tracks[0]["sd"]:
                first, last = min(first, owners[r]), max(last, owners[r])
                stretched = common[1] * design[1, r] + common[2] * design[2, r]
                along, skews = along + stretched * design[4, r], skews + design[4, r] ** 2
                vegas += design[2, r] ** 2
        slide, slide_variance = slide + common[4] + along / skews, 1 / skews
        likeness = math.sqrt(vegas / skews)
        if last - first >= max(len(tracks) // 2, 2):
            first, last = 0, len(tracks)

        start, largest = 0, 0.0
        for j in range(len(tracks)):
            track, stop, within = tracks[j], start, first <= j <= last
            while stop < len(owners) and owners[stop] == j:
                stop += 1
            level = common[0] * (within or not anchored)
            stretch = within * (common[1] + common[2] * shortness(track["years"]))
            slid, twists[j] = response * level + within * common[4], within * common[3]
            track["lead"] += level
            if stop > start:
                own = _own_moves(track, readings, start, stop)
                level, stretch, twists[j] = level + own[0], stretch + own[1], twists[j] + own[2]
                largest = max(largest, abs(stretch), (abs(level) + abs(slid)) / track["sd"])
            if track["known"]:
                shift(track, level, stretch, slid)
            start = stop
        reshape(tracks, components, directions, not len(sample))
        if largest < _LINEAR:
            break
    for j in range(len(tracks)):  # only a solve can twist a smile, so the older quotes give way
        if abs(twists[j]) > 2 * tracks[j]["grain"] + _ROUGHNESS and tracks[j]["known"]:
            tracks[j]["shock"] += abs(twists[j]) * tracks[j]["sd"]
            tracks[j]["sd_variance"] += twists[j] ** 2
    for n in range(3 if slide_variance < math.inf else 0):
        walks[n] = variances[n]
    return moves, slide, slide_variance, likeness


@kernel
def price_when_made(track: Record, components: Floats, mark: Record, response: float) -> float:
    """Undiscounted, at the level of the quote's own time, where the smile had yet to slide."""
    law, lag = components[track["first"] : track["last"]], mark["lag"]
    log_x = mark["log_strike"] - math.log(track["forward"]) + lag
    x, log_seen = math.exp(log_x), log_x - response * lag
    value = value_and_slope(law, math.exp(log_seen), log_seen)[0]
    if response:
        sd = one_implied_sd(math.exp(log_seen), value)
        value = one_time_value(x, log_x, sd) if sd > 0 else 0.0
    return price_of(track, mark, x, log_x, max(value, 0.0))


@inlined
def _spread(mark: Record) -> float:
    return float(mark["ask"] - mark["bid"])


@kernel
def _own_moves(track: Record, readings: Floats, start: int, stop: int) -> Floats:
    """Of its forward, a stretch and a twist."""
    design, variances = np.empty((3, stop - start)), np.empty(3)
    for r in range(start, stop):
        design[0, r - start], design[1, r - start] = readings[_DELTA, r], readings[_VEGA, r]
        design[2, r - start] = readings[_TWIST, r]
    variances[0], variances[1] = track["forward_variance"], track["sd_variance"]
    variances[2] = _TWIST_SHARE * track["sd_variance"]
    moves = regress(design, readings[_MISS, start:stop], variances, 3)
    track["forward_variance"], track["sd_variance"] = variances[0], variances[1]
    return moves


@kernel
def _sample(
    tracks: Records, marks: Records, flags: Codes, verdicts: Codes, touched: Ints, young: int
) -> Ints:
    """Some of each expiry's two-sided quotes near the money, evenly by strike."""
    most = max(_READINGS[0], _READINGS[1] // len(tracks))
    sample, near = np.empty(len(touched), np.int64), np.empty(len(touched) + 1, np.int64)
    count = n = 0
    while n < len(touched):
        track, found = tracks[marks[touched[n]]["track"]], 0
        lowest = track["forward"] * math.exp(_NEAR[0] * track["sd"])
        highest = track["forward"] * math.exp(_NEAR[1] * track["sd"])
        while n < len(touched) and touched[n] < track["stop"]:
            i, mark = touched[n], marks[touched[n]]
            near[found], n = i, n + 1
            if lowest < mark["strike"] < highest and flags[i] & USABLE and mark["tolerance"]:
                verdict = verdicts[i]
                refused = verdict == Reason.OUT_OF_RANGE or (verdict and mark["time"] <= young)
                stub = is_stub(mark["bid"], mark["ask"], 1.0 if mark["coin"] else mark["strike"])
                found += _spread(mark) >= 0 and not (refused or stub)
        taken = min(found, most) if track["known"] and not track["interpolated"] else 0
        for k in range(taken):
            at = k * found // taken
            tighter = found >= 2 * taken and _spread(marks[near[at + 1]]) < _spread(marks[near[at]])
            sample[count], count = near[at + tighter], count + 1
    return sample[:count]


@kernel
def _read(
    tracks: Records, components: Floats, marks: Records, sample: Ints, response: float
) -> tuple[Floats, Ints]:
    """Each quote's miss and sensitivities, in units of its noise; and its expiry."""
    readings, owners, count = np.empty((5, len(sample))), np.empty(len(sample), np.int64), 0
    for i in sample:
        mark, track = marks[i], tracks[marks[i]["track"]]
        x = mark["strike"] / track["forward"]
        law, log_x = components[track["first"] : track["last"]], math.log(x)
        value, slope, vega, skew = sensitivities(law, x, log_x)
        price = price_of(track, mark, x, log_x, value)
        if mark["lag"]:
            price = price_when_made(track, components, mark, response)
        inside = 1.0 * (mark["is_call"] and x < 1) - (not mark["is_call"] and x >= 1)
        delta, unit = x * (inside - slope), 1.0
        if not mark["coin"]:
            discount = math.exp(-track["rate"] * track["years"])
            unit, price = discount * track["forward"], price * discount
            delta += value + inside * (1 - x)
        noise = max(_spread(mark) / 2, 0.6 * mark["half"]) / unit
        noise = noise * (1 if mark["firm"] else 3) + _ROUGHNESS * vega
        noise += 0.05 * abs(mark["lag"]) * vega / (0.4 * track["sd"])
        # A quote that is only repeated says that nothing has moved, and not that its mid is right.
        holds = 0 < mark["bid"] <= mark["settled"] <= mark["ask"]
        says = mark["settled"] if holds else (mark["bid"] + mark["ask"]) / 2
        readings[_MISS, count] = (says - price) / unit / noise
        readings[_DELTA, count], readings[_VEGA, count] = delta / noise, vega / noise
        readings[_SKEW, count], owners[count] = skew / noise, mark["track"]
        readings[_TWIST, count] = vega * log_x / track["sd"] / noise
        count += abs(readings[_MISS, count]) < math.inf
    return readings, owners[:count]
