"""The quotes that the regression reads, and where it starts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.model import (
    CURVATURE,
    LOG_SD,
    OWN,
    PREPAID,
    RATE,
    SKEW,
    SPOT,
    USUAL_CURVATURE,
    USUAL_SKEW,
    USUAL_VOL,
    Terms,
)
from volfeed.numerics.arrays import Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import median
from volfeed.pricing.implied_vol import one_implied_sd

_MOST_STRIKES = 28  # of an expiry: more would cost time, and add little to five parameters
_REACH = -3.5, 2.5  # standard deviations, within which those are chosen
_NEAR = 7  # quotes, or pairs, nearest the money, whose median is the start
_WITNESSES = 3  # pairs that must agree on a forward before the regression starts from it
_AGREEING = 0.005  # of the forward, beside their spreads: an unknown rate and early exercise
_BOUND = 0.15, 0.003  # the half-spread of a lone bid or ask: of its price, or at most of its strike

# The fields of a quote, in its own unit. A lone bid or ask, or a stub, has a range and no mid.
LOW, HIGH, MID, HALF, IN_COIN, AMERICAN = range(_FIELDS := 6)


class Sample(NamedTuple):
    """Rising strikes of each expiry, with the tightest call and put at each."""

    bounds: Ints  # of each expiry's strikes
    strikes: Floats
    log_strikes: Floats
    quotes: Floats  # by strike, by side with the put first, and by field. HALF is 0 if none


def sample_of(chains: Sequence[Records]) -> Sample:
    """Take every strike of these chains, which are one for each expiry."""
    most, bounds = sum(map(len, chains)), [0]
    strikes, quotes = np.empty((2, most)), np.empty((most, 2, _FIELDS))
    for chain in chains:
        bounds.append(_add_strikes(strikes, quotes, bounds[-1], chain))
    count = bounds[-1]
    return Sample(np.array(bounds), strikes[0, :count], strikes[1, :count], quotes[:count])


@kernel
def _add_strikes(strikes: Floats, quotes: Floats, first: int, chain: Records) -> int:
    """Fill in one chain's strikes from the `first` place on, and return the place after them."""
    at = first - 1
    for quote in chain:
        if at < first or quote["strike"] > strikes[0, at] * (1 + 1e-12):
            at += 1
            strikes[0, at], strikes[1, at] = quote["strike"], quote["log_strike"]
            for side in range(2):
                quotes[at, side, HALF], quotes[at, side, MID] = 0.0, math.nan
                quotes[at, side, IN_COIN] = quotes[at, side, AMERICAN] = 0.0
        side, price = int(quote["is_call"]), max(quote["price"], 0.0)
        unit = 1.0 if quote["coin"] else quote["strike"]
        half = min(_BOUND[0] * (quote["ask"] if quote["ask"] > 0 else price), _BOUND[1] * unit)
        if quote["mid"] > 0:  # a close was made at some other moment, so it counts for less
            half = quote["spread"] / (2 if quote["firm"] else 1) + quote["doubt"]
        half += 1e-4 * price + 1e-7 * unit
        if not quotes[at, side, MID] > 0 or (quote["mid"] > 0 and half < quotes[at, side, HALF]):
            quotes[at, side, LOW] = quote["bid"] if quote["bid"] > 0 else 0.0
            quotes[at, side, HIGH] = quote["ask"] if quote["ask"] > 0 else math.inf
            quotes[at, side, MID], quotes[at, side, HALF] = quote["mid"], half
            quotes[at, side, IN_COIN] = quote["coin"]
            quotes[at, side, AMERICAN] = quote["american"] and not quote["coin"]
    return at + 1


@kernel
def kinds_of(quotes: Floats) -> tuple[bool, bool, bool]:
    """Return whether any option is American, any strike has a pair, and all are of one kind."""
    american = paired = puts = calls = False
    for s in range(len(quotes)):
        put, call = quotes[s, 0, HALF] > 0, quotes[s, 1, HALF] > 0
        american |= quotes[s, 0, AMERICAN] + quotes[s, 1, AMERICAN] > 0
        paired, puts, calls = paired or (put and call), puts or put, calls or call
    return american, paired, puts != calls


@kernel
def thin(sample: Sample, terms: Terms, params: Floats) -> None:
    """Keep at most `_MOST_STRIKES` of each expiry, in place: evenly, from those near the money."""
    bounds, strikes, log_strikes, quotes = sample
    count = stop = 0
    for j in range(len(terms.years)):
        start, stop, own = stop, bounds[j + 1], params[OWN * j : OWN * (j + 1)]
        centre, sd = own[PREPAID] + own[RATE] * terms.years[j], math.exp(own[LOG_SD])
        first, last = start, stop - 1
        while last - first >= _MOST_STRIKES:
            below = (log_strikes[first] - centre) / (_REACH[0] * sd)
            above = (log_strikes[last] - centre) / (_REACH[1] * sd)
            if max(below, above) < 1:
                break
            first, last = first + (below > above), last - (below <= above)
        kept = min(last - first + 1, _MOST_STRIKES)
        for n in range(kept):
            at = first + n * (last - first) // max(kept - 1, 1)
            strikes[count], log_strikes[count] = strikes[at], log_strikes[at]
            for side in range(2):
                for field in range(quotes.shape[2]):
                    quotes[count, side, field] = quotes[at, side, field]
            count += 1
        bounds[j + 1] = count


@kernel
def start_of(sample: Sample, terms: Terms) -> Floats:
    """Return parameters from medians near the money, which a minority of wild quotes cannot move.

    The result is NaN if nothing tells the level of the underlying.
    """
    count, years = len(terms.years), terms.years
    params = terms.means.copy()
    for i in range(len(params)):
        params[i] = params[i] if terms.errors[i] < math.inf else math.nan
    own, spot = params[: OWN * count].reshape(count, OWN), OWN * count + SPOT
    guesses, level = np.full(count, math.nan), params[spot]
    for j in range(count):
        if own[j, RATE] != own[j, RATE]:
            own[j, RATE] = own[j - 1, RATE] if j else terms.default_rate
        own[j, PREPAID] -= own[j, RATE] * years[j]
        forward, witnesses = _forward(sample, j, math.exp(-own[j, RATE] * years[j]))
        guesses[j] = math.log(forward) - own[j, RATE] * years[j]
        if witnesses >= _WITNESSES or (witnesses and not terms.ordered):
            own[j, PREPAID] = guesses[j]
        elif terms.futures[j] > 0:
            own[j, PREPAID] = math.log(terms.futures[j]) - own[j, RATE] * years[j]
        level = own[j, PREPAID] if level != level else level
    level = _middle(guesses, math.nan) if level != level else level
    vols = np.empty(count)
    for j in range(count):
        if own[j, PREPAID] != own[j, PREPAID]:
            alone = not terms.ordered and guesses[j] == guesses[j]
            own[j, PREPAID] = guesses[j] if alone else own[j - 1, PREPAID] if j else level
        vols[j] = math.log(_sd(sample, j, own[j], years[j])) - math.log(terms.clock[j]) / 2
        if own[j, LOG_SD] == own[j, LOG_SD] and vols[j] != vols[j]:
            vols[j] = own[j, LOG_SD] - math.log(terms.clock[j]) / 2
    usual = _middle(vols, math.log(USUAL_VOL))
    for j in range(count):
        vol = usual if vols[j] != vols[j] else min(max(vols[j], usual - 1), usual + 1)
        own[j, LOG_SD] = vol + math.log(terms.clock[j]) / 2
        if own[j, SKEW] != own[j, SKEW]:
            own[j, SKEW], own[j, CURVATURE] = USUAL_SKEW, math.log(USUAL_CURVATURE)
    for n in range(spot, len(params)):
        params[n] = own[0, PREPAID] if n == spot else params[n] if params[n] == params[n] else 0.0
    return params


@kernel
def _middle(values: Floats, otherwise: float) -> float:
    """Return the median of those that are numbers."""
    known, count = np.empty(len(values) + 1), 0
    for value in values:
        known[count] = value
        count += abs(value) < math.inf
    return median(known, count) if count else otherwise


@kernel
def _forward(sample: Sample, j: int, discount: float) -> tuple[float, int]:
    """Return the median forward of the pairs nearest the money, and how many agree with it.

    With no pair it is a rough one: the dearest put and call must each be worth their exercise.
    """
    start, stop, quotes = sample.bounds[j], sample.bounds[j + 1], sample.quotes
    pairs, count, low, high = np.empty((3, stop - start + 1)), 0, math.nan, math.nan
    for s in range(start, stop):
        strike, put, call = sample.strikes[s], quotes[s, 0, MID], quotes[s, 1, MID]
        coin = quotes[s, 1, IN_COIN]
        if put > 0 and not quotes[s, 0, IN_COIN]:
            low = strike - put / discount
        if call > 0 and high != high:
            high = strike / (1 - call) if coin else strike + call / discount
        if put > 0 and call > 0 and quotes[s, 0, IN_COIN] == coin:
            forward = strike / (1 - call + put) if coin else strike + (call - put) / discount
            half = (quotes[s, 0, HALF] + quotes[s, 1, HALF]) * (strike if coin else 1.0)
            pairs[0, count], pairs[1, count], pairs[2, count] = forward, strike, half
            count += 0 < forward < math.inf
    if not count:
        return (low + high) / 2 if low > 0 and high > 0 else high if high > 0 else low, 0
    forward, first = _middle(pairs[0, :count], math.nan), 0
    while first + _NEAR < count and pairs[1, first + _NEAR] - forward < forward - pairs[1, first]:
        first += 1
    forward, witnesses = _consensus(pairs, first, min(first + _NEAR, count))
    if witnesses < _WITNESSES:  # before a large dividend, only calls far from exercise show it
        high, agreeing = _consensus(pairs, max(count - _NEAR, 0), count)
        if agreeing > _WITNESSES:
            return high, agreeing
    return forward, witnesses


@kernel
def _consensus(pairs: Floats, first: int, last: int) -> tuple[float, int]:
    forward, witnesses = _middle(pairs[0, first:last], math.nan), 0
    for n in range(first, last):
        witnesses += abs(pairs[0, n] - forward) < pairs[2, n] + _AGREEING * forward
    return forward, witnesses


@kernel
def _sd(sample: Sample, j: int, own: Floats, years: float) -> float:
    """Return the median total volatility of the mids nearest the money, or NaN."""
    start, stop, quotes = sample.bounds[j], sample.bounds[j + 1], sample.quotes
    log_forward, sds, count = own[PREPAID] + own[RATE] * years, np.empty(_NEAR + 1), 0
    above = start
    while above < stop and sample.log_strikes[above] < log_forward:
        above += 1
    below = above - 1
    while count < _NEAR and (below >= start or above < stop):
        down = above == stop or (
            below >= start
            and sample.log_strikes[below] + sample.log_strikes[above] > 2 * log_forward
        )
        s, below, above = below if down else above, below - down, above + (not down)
        x, outside = math.exp(sample.log_strikes[s] - log_forward), int(not down)
        side = outside if quotes[s, outside, MID] > 0 else 1 - outside
        if quotes[s, side, MID] > 0:
            value = quotes[s, side, MID] * (
                1.0 if quotes[s, side, IN_COIN] else math.exp(-own[PREPAID])
            )
            sds[count] = one_implied_sd(x, value - (side != outside) * abs(1 - x))
            count += sds[count] > 0
    return median(sds, count) if count else math.nan
