"""Judging the fresh quotes by the filtered surface. The rule for refits reads what is found."""

import math

import numpy as np

from volfeed.market.chain import is_stub
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes, Floats, Ints, Record
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import median
from volfeed.tracking.kalman import forward_at, vol_at
from volfeed.tracking.tables import (
    COUNTED,
    FOLLOWING,
    INSIDE,
    NEAR,
    SHOCK,
    USABLE,
    Laws,
    Quotes,
    anchor,
    bias_of,
    discount_of,
    may_hold,
    move_error,
    prices_of,
    wavers,
)

_SWEEP = 8  # an expiry's old quotes are looked at each time that one in so many has been refreshed
_WITNESSES = 3  # quotes that can deny the surface; fewer may be bad prints
_UNMOVED = 0.02  # half-spreads: a smaller change in the surface's price changes no verdict
_SLIVER = 0.25  # half-spreads by which a quote may be missed further, if its fit missed it too


@kernel
def judge(
    laws: Laws, quotes: Quotes, standing: Codes, fresh: Ints, ticked: float, keeping_up: bool
) -> None:
    """Note how far the `fresh` quotes are from the surface, and what that says of each expiry.

    When most of them deny the surface, they win over it and over the older quotes.
    """
    tracks, surprises = laws.tracks, np.empty(len(fresh) + 1)
    shocks, bounds = np.full(len(tracks), -1.0), np.zeros(len(tracks) + 1, np.int64)
    count, first, last = 0, len(tracks), -1
    for j in range(len(tracks)):
        track, stop, changed = tracks[j], bounds[j], 0
        while stop < len(fresh) and fresh[stop] < track["stop"]:
            quote, usable = quotes.states[fresh[stop]], quotes.flags[fresh[stop]] & USABLE > 0
            track["relisted"] |= standing[quote["row"]] == Reason.STALE
            track["relisted"] |= usable and not (quote["seen"] and track["known"])
            if quote["ticked"] != quote["ticked"]:
                quote["ticked"], changed = ticked - quote["lag"], changed + 1
            quote["repeated"] = ticked - quote["lag"] - quote["ticked"]
            stop += 1
        own, bounds[j + 1], size = fresh[bounds[j] : stop], stop, track["stop"] - track["start"]
        if not (len(own) and track["known"]):
            continue
        near = _judge(laws, track, quotes, own, changed < FOLLOWING * len(own), surprises[count:])
        if near:
            shocks[j] = median(surprises[count:], near) if near >= _WITNESSES else -1.0
            count, first, last = count + near, min(first, j), j
        track["relisted"] |= not quotes.flags[track["start"] : track["stop"]].any()
        track["heard"], track["quoted"] = track["heard"] + len(own), True
        if size < _SWEEP * track["heard"] and not track["violated"]:
            track["bias"] = bias_of(quotes.residuals[track["start"] : track["stop"]])
            track["heard"] = 0
            track["violated"] = keeping_up and len(own) < size and _left_behind(laws, track, quotes)
    pooled = median(surprises, count) * (2 * (last - first + 1) > len(tracks)) if count else 0.0
    for j in range(len(tracks)):
        surprise = shocks[j] if shocks[j] >= 0 else pooled * (count >= _WITNESSES)
        # While the last shock is being measured, residuals of its size are no new one.
        shock = min(SHOCK * surprise, tracks[j]["sd"]) * (surprise > 2 * tracks[j]["misfit"])
        for i in fresh[bounds[j] : bounds[j + 1] * (shock > 0)]:  # they are from after it
            quote = quotes.states[i]
            quote["shock"] += shock * (quote["shock"] == tracks[j]["shock"])
        tracks[j]["shock"] += shock
        laws.covariance[forward_at(j), forward_at(j)] += shock**2
        laws.covariance[vol_at(j), vol_at(j)] += (shock / (0.4 * tracks[j]["sd"])) ** 2


@kernel
def _left_behind(laws: Laws, track: Record, quotes: Quotes) -> bool:
    """Return whether the surface has moved out of a quote that is probably still true."""
    places, count = np.empty(track["stop"] - track["start"], np.int64), 0
    for i in range(track["start"], track["stop"]):
        places[count] = i
        count += quotes.flags[i] & COUNTED > 0 and not quotes.rejections[i]
    _, prices = prices_of(track, laws.components, quotes.states, places[:count])
    for n in range(count):
        quote = quotes.states[places[n]]
        outside = max(quote["bid"] - prices[n], prices[n] - quote["ask"])
        if outside > _allowed(quote["outside"], quote["half"]) and may_hold(quote, prices[n]):
            return True
    return False


@kernel
def _allowed(before: float, half: float) -> float:
    """Return how far outside a quote the surface may be. What one fit missed, the next will."""
    return before + half * (_SLIVER if before else 1e-3)


@kernel
def _judge(
    laws: Laws, track: Record, quotes: Quotes, own: Ints, stuck: bool, surprises: Floats
) -> int:
    """Judge one expiry's fresh quotes. Fill in the surprise of each that is near the money or far
    from the surface: how far it is outside, beyond a half-spread. Return their number."""
    states, flags, rejections, residuals = quotes
    values, prices = prices_of(track, laws.components, states, own)
    log_forward, cash, near = math.log(track["forward"]), discount_of(track) * track["forward"], 0
    for n in range(len(own)):
        i, quote, price = own[n], states[own[n]], prices[n]
        bid, ask, before = quote["bid"], quote["ask"], quote["outside"]
        # A fit has weighed these very prices against this very surface, so they hold no news.
        weighed = quote["settled"] > 0 and abs(price - quote["settled"]) < _UNMOVED * quote["half"]
        residuals[i] *= weighed and flags[i] & USABLE > 0
        if not flags[i] & USABLE:
            rejections[i], quote["outside"] = 0, 0.0
            continue
        log_x, unit = quote["log_strike"] - log_forward, 1.0 if quote["coin"] else cash
        # A repeated quote counts as made now, unless most are repeated, and so may be `stuck`,
        # and the level's ticks since explain its residual.
        frozen = stuck and unit * abs(quote["repeated"]) > quote["half"]
        frozen = frozen and not may_hold(quote, price)
        if not (frozen and quote["then"] == quote["then"]):
            anchor(laws, track, quote, log_forward, price)
        then = quote["then"]
        error = unit * move_error(track, quote, log_forward, values[n]) if then != price else 0.0
        low = bid + min(price - then - error, 0.0) if bid > 0 else 0.0
        high = ask + max(price - then + error, 0.0) if ask > 0 else math.inf
        outside = max(low - price, price - high, 0.0)
        old = frozen or wavers(quote, outside - before)
        fitted = quote["fitted"] or quote["is_call"] == (log_x >= 0)
        quote["outside"] = min(outside, before) if fitted and not rejections[i] else outside
        flags[i] = USABLE | INSIDE * (outside == 0) | COUNTED * (fitted and ask >= bid)

        if rejections[i] == Reason.OUT_OF_RANGE or not quote["tolerance"]:
            continue
        if weighed:
            surprises[near] = 0.0
            near += NEAR[0] < log_x / track["sd"] < NEAR[1] and not old
            continue
        if rejections[i] and outside > quote["tolerance"]:
            track["violated"] |= not old and abs(outside - before) > quote["tolerance"] / 2
        else:
            allowed = _allowed(before, quote["half"]) if fitted else quote["tolerance"]
            if fitted and not bid > 0:  # a sliver over a lone ask moves no other price
                allowed = max(allowed, _SLIVER * quote["half"])
            track["violated"] |= outside > (0.0 if rejections[i] else allowed)
            rejections[i] = 0
        scale = quote["strike"] / track["forward"] * unit
        if flags[i] & COUNTED and not (rejections[i] or is_stub(bid, ask, scale)):
            half = max((ask - bid) / 2, quote["half"]) + error
            residuals[i] = min(max(((bid + ask) / 2 - then) / half, -3.0), 3.0)
        surprises[near] = max(outside - (quote["half"] if fitted else quote["tolerance"]), 0) / unit
        telling = NEAR[0] < log_x / track["sd"] < NEAR[1] or outside > quote["tolerance"]
        if telling and not old:
            track["denied_at"] = max(track["denied_at"], quote["time"] * (surprises[near] > 0))
            near += 1
    return near
