"""Judging the fresh quotes by the moved surface, to find the expiries that must be solved."""

import math

import numpy as np

from volfeed.market.chain import is_stub
from volfeed.market.instants import SECOND, YEAR
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes, Floats, Ints, Record, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import median
from volfeed.tracking.correction import price_when_made
from volfeed.tracking.state import COUNTED, INSIDE, USABLE, bias_of, doubt_of, may_hold, prices_of

# An expiry whose quotes all hold is solved once the bias of its misses, in squared half-spreads,
# has grown by so much for each quote and so much in all; or once it has moved far from its grid.
_SLACK_EACH, _SLACK = 0.04, 0.25
_FURTHEST_STRETCH, _FURTHEST_SLIDE = 0.15, 0.75
_LONGEST_REST = 59 * SECOND / YEAR  # then its rate and its shape take in what quotes have come
_SWEEP = 8  # its old quotes are looked at each time that one in so many has been refreshed
_BEHIND = 0.6  # half-spreads, by which the market has moved since a quote was made
_PROBES, _PROBED_EXPIRIES = 12, 6


@kernel
def review(
    tracks: Records, components: Floats, marks: Records, flags: Codes, verdicts: Codes,
    misses: Floats, standing: Codes, touched: Ints, response: float, keeping_up: bool,
) -> None:  # fmt: skip
    start = 0
    for track in tracks:
        stop = start
        while stop < len(touched) and touched[stop] < track["stop"]:
            stop += 1
        own, start = touched[start:stop], stop
        if not track["known"]:
            track["due"] |= len(own) > 0
            continue
        strayed = abs(math.log(track["sd"] / track["solved_sd"])) / _FURTHEST_STRETCH
        track["due"] |= not strayed < 2
        if not len(own):
            continue
        _judge(track, components, marks, flags, verdicts, misses, own, response)
        bias, counted = bias_of(misses[track["start"] : track["stop"]])
        withdrawn = not counted and max(flags[track["start"] : track["stop"]]) == 0
        for i in own:
            withdrawn |= standing[marks[i]["row"]] == Reason.STALE
        worse = bias > track["bias"] + _SLACK + _SLACK_EACH * counted
        far = strayed > 1 or abs(track["slid"]) > _FURTHEST_SLIDE * track["sd"]
        old = track["solved_years"] - track["years"] > _LONGEST_REST
        track["due"] |= worse or far or withdrawn or old
        track["heard"] += len(own)
        size = track["stop"] - track["start"]
        if keeping_up and not track["due"] and len(own) < size < _SWEEP * track["heard"]:
            track["due"] = _left_behind(track, components, marks, flags, verdicts)
            track["heard"] = 0


@kernel
def is_behind(
    tracks: Records, components: Floats, marks: Records, flags: Codes, verdicts: Codes
) -> bool:
    """Whether the market has left many of the first expiries' old quotes at the money behind."""
    places, count, left, expiries = np.empty(_PROBES, np.int64), 0, 0, 0
    for track in tracks:
        if not track["known"] or expiries == _PROBED_EXPIRIES:
            continue
        low, high, found, expiries = track["start"], track["stop"], 0, expiries + 1
        while high - low > _PROBES:
            middle = (low + high) // 2
            below = marks[middle]["strike"] < track["forward"]
            low, high = (middle - _PROBES // 2 + 1, high) if below else (low, middle + _PROBES // 2)
        for i in range(low, high):
            places[found] = i
            found += flags[i] & COUNTED > 0 and not verdicts[i]
        _, prices = prices_of(track, components, marks, places[:found])
        for n in range(found):
            mark = marks[places[n]]
            left += abs(prices[n] - mark["then"]) > _BEHIND * mark["half"]
        count += found
    return 5 * left > count


@kernel
def _left_behind(
    track: Record, components: Floats, marks: Records, flags: Codes, verdicts: Codes
) -> bool:
    """Whether the surface has moved out of a quote that is probably still true."""
    places, count = np.empty(track["stop"] - track["start"], np.int64), 0
    for i in range(track["start"], track["stop"]):
        places[count] = i
        count += flags[i] & COUNTED > 0 and not verdicts[i]
    _, prices = prices_of(track, components, marks, places[:count])
    for n in range(count):
        mark = marks[places[n]]
        outside = max(mark["bid"] - prices[n], prices[n] - mark["ask"])
        if outside > _allowed(mark["outside"], mark["half"]) and may_hold(mark, prices[n]):
            return True
    return False


@kernel
def _allowed(before: float, half: float) -> float:
    """How far outside a quote the surface may be. What one solution missed, the next will."""
    return before + half * (0.25 if before else 1e-3)


@kernel
def near_money(
    tracks: Records, marks: Records, flags: Codes, verdicts: Codes, places: Ints
) -> tuple[int, int]:
    """How many of these are two-sided and within a standard deviation, and how many are missed."""
    count = missed = 0
    for i in places:
        mark, track = marks[i], tracks[marks[i]["track"]]
        # One that is neither fitted nor accepted is stale, and says nothing of the fit.
        counted = flags[i] & COUNTED or (flags[i] & USABLE and not verdicts[i])
        if counted and mark["firm"] and mark["ask"] >= mark["bid"] and track["known"]:
            near = abs(mark["strike"] / track["forward"] - 1) < track["sd"]
            count, missed = count + near, missed + (near and not flags[i] & INSIDE)
    return count, missed


@kernel
def _judge(
    track: Record, components: Floats, marks: Records, flags: Codes, verdicts: Codes,
    misses: Floats, own: Ints, response: float,
) -> None:  # fmt: skip
    values, prices = prices_of(track, components, marks, own)
    log_forward, discount = math.log(track["forward"]), math.exp(-track["rate"] * track["years"])
    surprises, near = np.empty(len(own)), 0
    for n in range(len(own)):
        i, mark = own[n], marks[own[n]]
        misses[i] = 0.0
        if not flags[i] & USABLE:
            verdicts[i], mark["outside"] = 0, 0.0
            continue
        x, log_x = mark["strike"] / track["forward"], mark["log_strike"] - log_forward
        scale, unit = (1.0, 1.0) if mark["coin"] else (discount, discount * track["forward"])
        price = then = prices[n]
        mark["level"], mark["stretch"] = log_forward - mark["lag"], track["stretch"]
        mark["shock"], doubt = track["shock"], 0.0
        if mark["lag"]:
            then = scale * price_when_made(track, components, mark, response)
            doubt = unit * doubt_of(track, mark, log_forward, values[n])
        low = mark["bid"] + min(price - then - doubt, 0.0) if mark["bid"] > 0 else 0.0
        high = mark["ask"] + max(price - then + doubt, 0.0) if mark["ask"] > 0 else math.inf
        outside, before = max(low - price, price - high, 0.0), mark["outside"]
        fitted = mark["fitted"] or mark["is_call"] == (x >= 1)
        two_sided = mark["ask"] >= mark["bid"]
        mark["then"] = then
        mark["outside"] = min(outside, before) if fitted and not verdicts[i] else outside
        flags[i] = USABLE | INSIDE * (outside == 0) | COUNTED * (fitted and two_sided)

        if verdicts[i] == Reason.OUT_OF_RANGE:
            continue
        if not mark["tolerance"]:
            track["due"] = True
        elif verdicts[i] and outside > mark["tolerance"]:
            track["due"] |= abs(outside - before) > mark["tolerance"] / 2
        else:
            allowed = _allowed(before, mark["half"]) if fitted else mark["tolerance"]
            if fitted and not mark["bid"] > 0:  # a sliver over a lone ask moves no other price
                allowed = max(allowed, 0.25 * mark["half"])
            track["due"] |= outside > (0.0 if verdicts[i] else allowed)
            verdicts[i] = 0
        if two_sided and not is_stub(
            mark["bid"], mark["ask"], mark["strike"] / track["forward"] * unit
        ):
            half = max((mark["ask"] - mark["bid"]) / 2, mark["half"]) + doubt
            miss = ((mark["bid"] + mark["ask"]) / 2 - then) / half if half else 0.0
            misses[i] = min(max(miss, -3.0), 3.0) * (fitted and not verdicts[i])
            if (
                fitted
                and -2.5 < log_x / track["sd"] < 2
                and not (verdicts[i] and outside == before)
            ):
                surprises[near] = max(outside - half, 0.0) / unit
                near += 1
    # When most fresh quotes deny the moved surface, they win over it and over the older ones.
    surprise = median(surprises, near) if near >= 3 else 0.0
    if surprise > 0:
        track["shock"] += 4 * surprise
        track["forward_variance"] += (4 * surprise) ** 2
        track["sd_variance"] += (10 * surprise / track["sd"]) ** 2
        for i in own:
            marks[i]["shock"] = track["shock"]
