"""What the tracker knows of each expiry and of each option, in tables that kernels work on."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.lagging import LEVEL_DOUBT
from volfeed.fitting.carry.premium_table import TABLE_SIZE, premium_at
from volfeed.numerics.arrays import Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.components import rising_time_values


class Reading(NamedTuple):
    """What the fits so far have said of one expiry's rate. Its fields are a stored format."""

    rate: float
    variance: float
    noise: float  # the variance of one fit alone
    time: int


# One for each live expiry, earliest first. A stretch is the logarithm of a factor on all of its
# volatilities. A slide gives each log-moneyness the volatility of one that much higher.
TRACK = np.dtype(
    [
        ("expiry", "i8"),
        ("start", "i8"),  # its marks
        ("stop", "i8"),
        ("first", "i8"),  # its components; none until it has been solved
        ("last", "i8"),
        ("version", "i8"),  # it rises whenever they change
        ("review_at", "i8"),  # when it is due even if no quote comes; 0 for never
        ("heard", "i8"),  # quotes since all of its quotes were last looked at
        ("years", "f8"),
        ("forward", "f8"),
        ("forward_variance", "f8"),  # of its logarithm
        ("rate", "f8"),
        ("lead", "f8"),  # how far its options have run ahead of the future or spot
        ("sd", "f8"),  # total volatility at the money
        ("sd_variance", "f8"),  # of its logarithm
        ("solved_sd", "f8"),
        ("solved_years", "f8"),
        ("grain", "f8"),  # its tightest half-spread, as a share of the volatility
        ("stretch", "f8"),  # in all, by the market
        ("shock", "f8"),  # in all: the misses that no move has explained
        ("slid", "f8"),  # since the solution
        ("owed", "f8", 2),  # a stretch and a slide that are yet to be made
        ("strain", "f8", 2),  # those made since the directions were found
        ("steepness", "f8", 2),  # the most that a weight changes by for each; 0 until found
        ("bias", "f8"),  # of the solution, by `bias_of`
        ("premiums", "f8", TABLE_SIZE),
        ("known", "?"),  # it has been solved
        ("interpolated", "?"),
        ("due", "?"),  # to be solved
        ("unchecked", "?"),  # by the gate
    ],
    align=True,
)

# One for each option row of the book, by expiry and then strike. Prices are in its own unit.
MARK = np.dtype(
    [
        ("row", "i8"),
        ("time", "i8"),  # since which its prices have stood
        ("strike", "f8"),
        ("log_strike", "f8"),
        ("bid", "f8"),
        ("ask", "f8"),
        ("lag", "f8"),  # the level's log move between the quote and the update that brought it
        # The surface's price when the quote was made, as later solutions have corrected it; NaN
        # if that is now. With it, the expiry's log forward, stretch and shock of that time.
        ("then", "f8"),
        ("level", "f8"),
        ("stretch", "f8"),
        ("shock", "f8"),
        ("settled", "f8"),  # where a solution has put `then`; 0 if its prices have changed since
        ("outside", "f8"),  # how far the surface was from its range, when last judged
        ("half", "f8"),  # these two are its band's, and 0 until it has met a solution
        ("tolerance", "f8"),
        ("track", "i4"),
        ("is_call", "?"),
        ("coin", "?"),
        ("american", "?"),
        ("firm", "?"),
        ("fitted", "?"),
        ("met", "?"),  # it has had a part in a solution
    ],
    align=True,
)

# The bits of a mark's flags.
USABLE, INSIDE, COUNTED = 1, 2, 4  # the last: it is fitted and two-sided

_STRETCH_DOUBT = 0.3
_RUNS = 12


@inlined
def price_of(track: Record, mark: Record, x: float, log_x: float, value: float) -> float:
    """An option's price, from its time value at moneyness x."""
    value += max(1 - x if mark["is_call"] else x - 1, 0.0)
    if mark["coin"]:
        return value
    if mark["american"]:
        value += premium_at(track["premiums"], log_x, mark["is_call"])
    return float(value * mark["strike"] / x)


@kernel
def prices_of(
    track: Record, components: Floats, marks: Records, places: Ints
) -> tuple[Floats, Floats]:
    """Price these marks of one expiry: as time values, and discounted in their own units."""
    x, log_x, prices = np.empty(len(places)), np.empty(len(places)), np.empty(len(places))
    forward, log_forward = track["forward"], math.log(track["forward"])
    for n in range(len(places)):
        mark = marks[places[n]]
        x[n], log_x[n] = mark["strike"] / forward, mark["log_strike"] - log_forward
    values = rising_time_values(components[track["first"] : track["last"]], x, log_x)
    discount = math.exp(-track["rate"] * track["years"])
    for n in range(len(places)):
        mark = marks[places[n]]
        scale = 1.0 if mark["coin"] else discount
        prices[n] = scale * price_of(track, mark, x[n], log_x[n], values[n])
    return values, prices


@inlined
def doubt_of(track: Record, mark: Record, log_forward: float, value: float) -> float:
    """How wrong it may be to move a quote with the surface, in units of the forward.

    The error is one of volatility, which counts for less away from the money: about as the root
    of the time value.
    """
    at_the_money = 0.4 * track["sd"]
    doubt = LEVEL_DOUBT * abs(log_forward - mark["level"]) + track["shock"] - mark["shock"]
    doubt += _STRETCH_DOUBT * at_the_money * abs(track["stretch"] - mark["stretch"])
    return float(doubt * math.sqrt(min(value / at_the_money, 1.0)))


@inlined
def may_hold(mark: Record, price: float) -> bool:
    """Whether an old quote is so near the price that, on a feed that keeps up, it is still true."""
    room = 2 * mark["half"]
    return not (price < mark["bid"] - room or price > mark["ask"] + room)


@kernel
def bias_of(misses: Floats) -> tuple[float, int]:
    """How much of the squared misses a smooth change could remove, beyond what noise would give,
    judged by a few runs of neighbours; and how many misses there are. A zero is none."""
    count = 0
    for miss in misses:
        count += miss != 0
    size, runs = (count + _RUNS - 1) // _RUNS, 0
    gain = squares = total = 0.0
    seen = length = 0
    for miss in misses:
        if miss:
            total, squares, seen, length = total + miss, squares + miss * miss, seen + 1, length + 1
            if length == size or seen == count:
                gain, total, length, runs = gain + total * total / length, 0.0, 0, runs + 1
    return gain - 2 * runs * (squares - gain) / max(count - runs, 1), count
