"""Moving each expiry with the market: its forward is scaled, and its smile stretched or slid."""

import math

from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Floats, Record, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import atm_sd
from volfeed.surface.reshaping import FURTHEST_SLIDE, SLIDE, STRETCH, reshape_law

# What moves by itself in a second, as variances of logarithms. Volatility moves more at the short
# end, by `shortness`.
STRETCH_WALK = 2.5e-4**2
_FORWARD_WALK = 1e-5**2  # beside the level
_AGEING_DOUBT = 0.3  # of what a step in time takes off, as when an event passes

_NEGLIGIBLE = 2e-4  # of the volatility
_UNSEEN = 0.25  # of the tightest half-spread
_SKEW = 0.2  # the usual change of volatility over a standard deviation, as a share of itself


@kernel
def shortness(years: float) -> float:
    return min(math.sqrt(30 / 365 / years), 4.0)


@kernel
def pass_time(
    tracks: Records, now: int, seconds: float, spent: Floats, tick: float, response: float
) -> None:
    """Take from each expiry the share of its variance that is `spent`, and follow the log move of
    the future or spot."""
    for j in range(len(tracks)):
        track = tracks[j]
        years = (track["expiry"] - now) / YEAR
        if track["known"]:
            ageing = math.log(max(1 - spent[j], 1e-12)) / 2
            track["owed"][STRETCH] += ageing
            track["sd_variance"] += (_AGEING_DOUBT * ageing) ** 2
            track["forward_variance"] += _FORWARD_WALK * (1 + years) ** 2 * seconds
            track["sd_variance"] += STRETCH_WALK * (1 + shortness(years) ** 2) * seconds
            # Where the options were there first, the tick is only catching up.
            caught_up = min(max(tick, min(track["lead"], 0.0)), max(track["lead"], 0.0))
            track["lead"] = (track["lead"] - caught_up) * (1 - min(seconds, 1.0) / 10 * (tick != 0))
            shift(track, tick - caught_up, 0.0, response * (tick - caught_up))
            track["due"] |= 0 < track["review_at"] <= now
        track["years"] = years


@kernel
def shift(track: Record, move: float, stretch: float, slide: float) -> None:
    """The forward moves at once, and the smile at `reshape`."""
    furthest = FURTHEST_SLIDE * track["sd"]
    slid = min(max(track["slid"] + slide, -furthest), furthest)
    track["owed"][STRETCH] += stretch
    track["owed"][SLIDE] += slid - track["slid"]
    track["forward"] *= math.exp(move)
    track["stretch"], track["slid"] = track["stretch"] + stretch, slid


@kernel
def reshape(tracks: Records, components: Floats, directions: Floats, coarse: bool) -> None:
    """Make the stretches and slides that are owed.

    If no option has come, it may be `coarse`: a move waits until it shows against the spreads.
    """
    for track in tracks:
        owed = track["owed"]
        least = max(_NEGLIGIBLE, _UNSEEN * track["grain"] * coarse)
        if not track["known"] or abs(owed[0]) + _SKEW * abs(owed[1]) / track["sd"] < least:
            continue
        law = components[track["first"] : track["last"]]
        ways = directions[track["first"] : track["last"]]
        reshape_law(law, ways, owed, track["strain"], track["steepness"])
        track["due"] |= owed[0] != 0 or owed[1] != 0
        owed[0] = owed[1] = 0.0
        track["sd"], track["version"], track["unchecked"] = atm_sd(law), track["version"] + 1, True
