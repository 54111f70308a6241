"""What the tracker knows of each expiry and of each option, in tables that kernels work on."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.lagging import LEVEL_DOUBT
from volfeed.fitting.carry.premium_table import TABLE_SIZE, premium_at
from volfeed.numerics.arrays import Codes, Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.black import one_time_value
from volfeed.pricing.components import rising_time_values, value_and_slope
from volfeed.pricing.implied_vol import one_implied_sd
from volfeed.tracking.kalman import STICKINESS

# One for each live expiry, earliest first. Stretches, slides and skews are those of `reshaping`.
TRACK = np.dtype(
    [
        *((name, "i8") for name in ("expiry", "start", "stop")),  # the last two bound its quotes
        *((name, "i8") for name in ("first", "last", "version")),  # of its components
        ("review_at", "i8"),  # when it must be refitted even if no quote comes; 0 for never
        ("denied_at", "i8"),  # when a quote last surprised the filter
        ("heard", "i8"),  # quotes since all of its quotes were last looked at
        *((name, "f8") for name in ("years", "forward", "rate", "rate_error")),
        ("sd", "f8"),  # total volatility at the money
        *((name, "f8") for name in ("fitted_years", "fitted_sd", "fitted_bias")),  # at its last fit
        ("bias", "f8"),  # of its residuals, by `bias_of`
        ("grain", "f8"),  # its tightest half-spread, as a share of the volatility
        *((name, "f8") for name in ("stretch", "skew")),  # in all, by the market
        ("shock", "f8"),  # in all: the residuals that the filter could not explain
        ("misfit", "f8"),  # the error in price that its shape may have, while a jump is unconfirmed
        ("slid", "f8"),  # since its last fit
        *((name, "f8", 3) for name in ("owed", "strain", "steepness")),  # as in `reshape_law`
        ("premiums", "f8", TABLE_SIZE),
        *((name, "?") for name in ("known", "interpolated")),  # of its fit
        ("quoted", "?"),  # since its last fit
        ("relisted", "?"),  # it has gained or lost a contract since
        ("violated", "?"),  # a quote has left the surface outside it since
        ("faulty", "?"),  # it could not be moved, or then failed the gate
        ("unchecked", "?"),  # by the gate
        ("restless", "?"),  # its quotes cannot rightly stand still
    ],
    align=True,
)

# One for each option row of the book, by expiry and then strike. Prices are in its own unit.
QUOTE_STATE = np.dtype(
    [
        *((name, "f8") for name in ("strike", "log_strike", "bid", "ask")),
        ("lag", "f8"),  # the level's log move between the quote and the update that brought it
        # The surface's price when the quote was made, as later fits have corrected it; NaN if that
        # is now. With it, the expiry's log forward, stretch, shock and skew of that time.
        *((name, "f8") for name in ("then", "level", "stretch", "shock", "skew")),
        ("ticked", "f8"),  # the sum of the level's ticks when its prices last changed; or NaN, now
        ("repeated", "f8"),  # the sum of the ticks since, when those prices last came again
        ("settled", "f8"),  # where a fit has put `then`; 0 if its prices have changed since
        ("outside", "f8"),  # how far the surface was from its range, when last judged
        *((name, "f8") for name in ("half", "tolerance")),  # its band's; 0 until it has met a fit
        *((name, "i8") for name in ("row", "time")),  # the time since which its prices have stood
        ("moved_at", "i8"),  # the same, but 0 if it is new, and unchanged if it only wavers astray
        ("track", "i4"),
        *((name, "?") for name in ("is_call", "coin", "american", "firm", "fitted")),
        ("seen", "?"),  # a fit has been offered it
    ],
    align=True,
)
USABLE, INSIDE, COUNTED = 1, 2, 4  # the bits of a quote's flags. The last: fitted and two-sided
NEAR = (-2.5, 2.0)  # standard deviations, within which quotes tell the filter's state
USUAL_SKEW = 0.2  # the change of volatility over a standard deviation, as a share of itself
SHOCK = 4.0  # times the residuals that deny the surface: the error that older quotes may then have
FOLLOWING = 0.2  # of an expiry's quotes: if so many change with the level, it is not frozen

_STRETCH_ERROR = 0.3  # of a move in volatility: no smile makes it as one piece
_RUNS = 12  # of neighbouring residuals: about as many features as a smile has


class Laws(NamedTuple):
    """Each expiry's mixture, and the filter's state beside them."""

    tracks: Records
    components: Floats
    directions: Floats  # in which each weight changes, as in `reshape_law`
    common: Floats  # the means of the common factors
    covariance: Floats


class Quotes(NamedTuple):
    states: Records
    flags: Codes
    rejections: Codes  # by the fit
    residuals: Floats  # of the fitted mids, in half-spreads; else 0


@inlined
def price_of(track: Record, quote: Record, x: float, log_x: float, value: float) -> float:
    """Return an option's undiscounted price, from its time value at moneyness x."""
    value += max(1 - x if quote["is_call"] else x - 1, 0.0)
    if quote["coin"]:
        return value
    if quote["american"]:
        value += premium_at(track["premiums"], log_x, quote["is_call"])
    return float(value * quote["strike"] / x)


@inlined
def discount_of(track: Record) -> float:
    return math.exp(-track["rate"] * track["years"])


@kernel
def prices_of(
    track: Record, components: Floats, states: Records, places: Ints
) -> tuple[Floats, Floats]:
    """Price these quotes of one expiry: as time values, and discounted in their own units."""
    x, log_x, prices = np.empty(len(places)), np.empty(len(places)), np.empty(len(places))
    forward, log_forward = track["forward"], math.log(track["forward"])
    for n in range(len(places)):
        quote = states[places[n]]
        x[n], log_x[n] = quote["strike"] / forward, quote["log_strike"] - log_forward
    values = rising_time_values(components[track["first"] : track["last"]], x, log_x)
    discount = discount_of(track)
    for n in range(len(places)):
        quote = states[places[n]]
        scale = 1.0 if quote["coin"] else discount
        prices[n] = scale * price_of(track, quote, x[n], log_x[n], values[n])
    return values, prices


@kernel
def price_when_made(laws: Laws, track: Record, quote: Record) -> float:
    """Price a quote at the level of its own time, where the smile had yet to slide."""
    law, lag = laws.components[track["first"] : track["last"]], quote["lag"]
    stickiness = laws.common[STICKINESS]
    log_x = quote["log_strike"] - math.log(track["forward"]) + lag
    x, log_seen = math.exp(log_x), log_x - stickiness * lag
    value = value_and_slope(law, math.exp(log_seen), log_seen)[0]
    if stickiness:
        sd = one_implied_sd(math.exp(log_seen), value)
        value = one_time_value(x, log_x, sd) if sd > 0 else 0.0
    scale = 1.0 if quote["coin"] else discount_of(track)
    return scale * price_of(track, quote, x, log_x, max(value, 0.0))


@inlined
def anchor(laws: Laws, track: Record, quote: Record, log_forward: float, price: float) -> None:
    """Note the state at which a quote was made. `price` is the surface's now."""
    quote["then"] = price_when_made(laws, track, quote) if quote["lag"] else price
    quote["level"], quote["skew"] = log_forward - quote["lag"], track["skew"]
    quote["stretch"], quote["shock"] = track["stretch"], track["shock"]


@inlined
def vol_change(track: Record, quote: Record) -> float:
    """Return the size of the changes in log volatility and in skew since a quote was made."""
    return float(abs(track["stretch"] - quote["stretch"]) + abs(track["skew"] - quote["skew"]))


@inlined
def move_error(track: Record, quote: Record, log_forward: float, value: float) -> float:
    """Return how wrong it may be to move a quote with the surface, in units of the forward.

    The error is one of volatility, so it falls away from the money as the root of the time value.
    """
    at_the_money = 0.4 * track["sd"]
    error = LEVEL_DOUBT * abs(log_forward - quote["level"]) + track["shock"] - quote["shock"]
    error += _STRETCH_ERROR * at_the_money * vol_change(track, quote)
    return float(error * math.sqrt(min(value / at_the_money, 1.0)))


@inlined
def wavers(quote: Record, change: float) -> bool:
    """Return whether a quote was astray, and such a change in its distance leaves it so."""
    outside, half = quote["outside"], quote["half"]
    return bool(outside > half and abs(change) < outside / 2 + half)


@inlined
def may_hold(quote: Record, price: float) -> bool:
    """Return whether an old quote is within a spread of the price, and so may still be true."""
    room = 2 * quote["half"]
    return not (price < quote["bid"] - room or price > quote["ask"] + room)


@kernel
def bias_of(residuals: Floats) -> float:
    """Return the mean square that a smooth change could remove from the residuals, beyond what
    noise would give. It is judged by a few runs of neighbours. A zero is no residual."""
    count = int(np.count_nonzero(residuals))
    size, runs = (count + _RUNS - 1) // _RUNS, 0
    gain = squares = total = 0.0
    seen = length = 0
    for own in residuals:
        if own:
            total, squares, seen, length = total + own, squares + own * own, seen + 1, length + 1
            if length == size or seen == count:
                gain, total, length, runs = gain + total * total / length, 0.0, 0, runs + 1
    return (gain - 2 * runs * (squares - gain) / max(count - runs, 1)) / (count + _RUNS / 2)
