"""What one expiry's quotes ask of the fit: a range of time value at each moneyness."""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import middle_of_five

# One for each quote of a chain. Values are time values, undiscounted and in units of the forward.
BAND = np.dtype(
    [
        ("x", "f8"),
        ("log_x", "f8"),
        ("unit", "f8"),  # a price times this, less `base`, is such a value
        ("base", "f8"),
        ("low", "f8"),  # -inf with no bid, or none above intrinsic value
        ("high", "f8"),  # inf with no ask
        ("mid", "f8"),
        ("pull", "f8"),  # the weight of the mid: 1 for a fresh one, and 0 if there is none
        ("distrust", "f8"),  # by the backbone: 0 for none, and near 1 for an outlier
        ("half", "f8"),  # the unit of the quote's error: its half-spread, or its neighbours'
        ("tolerance", "f8"),  # how far outside its range a sound quote may be
        ("expected", "f8"),  # by the last surface; NaN if there is none
        ("fitted", "?"),  # the rest is only judged against the fit
        ("firm", "?"),
        ("is_call", "?"),
        ("arbitrage", "?"),  # left out, as no convex curve holds it with the others
        ("spiked", "?"),  # left out
    ],
    align=True,
)
NO_BANDS = np.zeros(0, BAND)

_ENOUGH = 4  # two-sided quotes in a wing; with fewer, the in-the-money side is fitted too


def plain_bands(x: Floats, low: Floats, high: Floats, half: Floats, firm: bool) -> Records:
    """For ranges that are no listed quotes."""
    bands, two_sided = np.zeros(len(x), BAND), high - low < math.inf
    bands["x"], bands["log_x"], bands["low"], bands["high"] = x, np.log(x), low, high
    bands["mid"][two_sided] = (low[two_sided] + high[two_sided]) / 2
    bands["pull"], bands["half"], bands["fitted"], bands["firm"] = two_sided, half, True, firm
    return bands


@kernel
def quote_bands(
    chain: Records, forward: float, discount: float, forward_error: float, spreads: float
) -> Records:
    """A sound quote lies within so many `spreads` of the surface."""
    bands, spread = np.zeros(len(chain), BAND), np.empty(len(chain))
    below = above = 0
    log_forward, cash = math.log(forward), 1 / (discount * forward)
    for i in range(len(chain)):
        quote, band = chain[i], bands[i]
        band["log_x"] = quote["log_strike"] - log_forward
        x = band["x"] = quote["strike"] / forward
        unit = band["unit"] = 1.0 if quote["coin"] else cash
        outside = band["fitted"] = quote["is_call"] == (x >= 1)
        base = band["base"] = quote["premium"] * unit + (0.0 if outside else abs(1 - x))
        band["low"] = quote["bid"] * unit - base if quote["bid"] * unit > base else -math.inf
        band["high"] = quote["ask"] * unit - base if quote["ask"] > 0 else math.inf
        band["mid"], band["expected"] = quote["mid"] * unit - base, quote["expected"] * unit - base
        band["firm"], band["is_call"] = quote["firm"], quote["is_call"]
        spread[i] = quote["spread"] * unit
        if outside and quote["mid"] > 0:
            below, above = below + (x < 1), above + (x >= 1)
    local = _local_spreads(spread, chain)
    for i in range(len(chain)):
        quote, band = chain[i], bands[i]
        own, other = local[int(quote["is_call"]), i], local[1 - int(quote["is_call"]), i]
        unit, premium = band["unit"], quote["premium"] * band["unit"]
        price = quote["price"] * unit
        if not own and not spread[i] >= 0:
            own = other or 0.05 * price
        # A price that has slipped a decimal is also ten times tighter, and must not gain by it.
        width = max(spread[i], 0.6 * own) if spread[i] >= 0 else min(own, price)
        half = max(width, 2e-4 * price, 2e-9) / 2
        # A close was made at some other moment, so it is given more room.
        tolerance = spreads * max(own, 0.003 * min(price, 0.1), 2e-6) * (1 if band["firm"] else 3)
        if spread[i] > 4 * own > 0 and band["firm"]:  # so wide a quote has no excuse for missing
            tolerance *= 0.1
        if not band["fitted"]:
            tolerance += other + 3 * forward_error + 1e-4 * price + 0.5 * premium
            few = (below if band["x"] < 1 else above) < _ENOUGH
            band["fitted"] = (few or _says_more(chain, i)) and band["high"] > 0
            half += 0.1 * premium
        band["half"], band["tolerance"] = half, tolerance
        if band["low"] >= min(band["x"], 1.0):  # more than the option could ever pay
            band["fitted"], band["tolerance"] = False, min(tolerance, band["low"] / 100)
        if premium > half / 4 and not band["fitted"] and band["low"] > 0:
            band["fitted"] = True  # as a range alone: the premium is only a model's
        elif band["mid"] > spread[i] / 2:
            band["pull"] = 1 / (1 + (quote["doubt"] * unit / half) ** 2)
    return bands


@kernel
def bid_range(bands: Records, out: Bools) -> tuple[float, float]:
    """The least and the most moneyness at which a quote in use has a bid; zeros if none has."""
    lowest = highest = 0.0
    for i in range(len(bands)):
        if bands[i]["fitted"] and not out[i] and (bands[i]["low"] > 0 or bands[i]["pull"]):
            lowest, highest = lowest or bands[i]["x"], bands[i]["x"]
    return lowest, highest


@kernel
def _says_more(chain: Records, i: int) -> bool:
    """Return whether the other option of its strike is far older, wider or more often exercised."""
    own, found = chain[i], False
    for j in range(max(i - 1, 0), min(i + 2, len(chain))):
        other = chain[j]
        older = other["doubt"] > own["spread"] + own["doubt"]
        exercised = other["premium"] > 3 * own["spread"] + own["premium"]
        wider = other["ask"] - (other["bid"] if other["bid"] > 0 else 0.0) > 3 * own["spread"]
        found |= other["strike"] == own["strike"] and (older or exercised or wider)
    return found


@kernel
def _insert(rising: Floats, size: int, value: float) -> None:
    while size and rising[size - 1] > value:
        rising[size] = rising[size - 1]
        size -= 1
    rising[size] = value


@kernel
def _local_spreads(spread: Floats, chain: Records) -> Floats:
    """At every row, the median spread of the five nearest two-sided puts, and of such calls."""
    local, own, window = np.zeros((2, len(spread))), np.empty(len(spread) + 1), np.zeros(5)
    for side in range(2):
        count = 0
        for i in range(len(spread)):
            own[count] = spread[i]
            count += chain[i]["is_call"] == side and spread[i] >= 0
        size, passed, done, median = min(count, 5), 0, -1, 0.0
        for i in range(len(spread) if count else 0):
            first = min(max(passed - 2, 0), count - size)
            if first != done and size == 5:
                a, b, c, d = own[first], own[first + 1], own[first + 2], own[first + 3]
                median = middle_of_five(a, b, c, d, own[first + 4])
            elif first != done:
                for j in range(size):
                    _insert(window, j, own[j])
                median = window[size // 2]
            local[side, i], done = median, first
            passed += chain[i]["is_call"] == side and spread[i] >= 0
    return local
