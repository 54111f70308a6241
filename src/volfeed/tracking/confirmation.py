"""How far the quotes near the money vouch for the filter's state. The status goes by this."""

import math

import numpy as np

from volfeed.assessment.snapshot import RESTLESS
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Floats, Ints
from volfeed.numerics.jit import kernel
from volfeed.tracking.kalman import SKEW, forward_at, vol_at
from volfeed.tracking.tables import (
    COUNTED,
    FOLLOWING,
    INSIDE,
    SHOCK,
    USABLE,
    Laws,
    Quotes,
    vol_change,
)

# The columns of a census: the quotes, and those of them that the market has moved away from; that
# the level's ticks have moved a half-spread from; that are also repeated; that cannot vouch for the
# surface, after a jump; and that an ordinary move would soon leave.
QUOTED, LAGGING, OVERTAKEN, FROZEN, UNCONFIRMED, TIGHT = range(6)

_PROBES = 6, 120  # quotes of each expiry, or else its share of so many: enough for a share
_ENOUGH = 1000  # of an update's quotes, to tell the share that is missed
_BEHIND = 0.6  # half-spreads, by which the market may move before a quote lags it
_JUMP = 1.25, 0.1  # daily standard deviations of the level, and a change of log volatility
_CONVEXITY = 0.05  # times a log move's square: the price error of moving a smile so far
_DENIED = 0.15  # of a jump: the price error, once a quote has denied the filter's account of it
_RESHAPED = 0.1  # of a jump in volatility: the change of shape that comes with it
_SETTLED = 0.1  # of an expiry's quotes: with fewer unconfirmed, the jump has been measured
_UNSURE = 1.5  # half-spreads: with such a standard error, a price is as likely outside as in
_SOON = math.sqrt(600 * SECOND / DAY)  # of a daily move: a spread that covers it may stand still


@kernel
def census_of(laws: Laws, quotes: Quotes, ticked: float) -> tuple[Floats, int]:
    """Sort the quotes within a standard deviation of the money, and mark the restless expiries.

    Return the share of each sort, from a sample, and the place of one frozen quote or -1.
    """
    totals, counts, variances = np.zeros(6), np.zeros(6), np.diag(laws.covariance)
    culprit, most = -1, max(_PROBES[0], _PROBES[1] // max(len(laws.tracks), 1))
    for j in range(len(laws.tracks)):
        track = laws.tracks[j]
        log_forward, sd = math.log(track["forward"]), track["sd"]
        low = _place(quotes, track["start"], track["stop"], log_forward - sd)
        high = _place(quotes, low, track["stop"], log_forward + sd)
        while high - low < min(_PROBES[0], track["stop"] - track["start"]):
            low, high = max(low - 1, track["start"]), min(high + 1, track["stop"])
        step, daily = (high - low) // most | 1, sd * math.sqrt(DAY / YEAR / track["years"])
        following, misfit, counts[:] = 0, 0.0, 0.0
        for i in range(low, high if track["known"] else low, step):
            quote = quotes.states[i]
            if not (quotes.flags[i] & USABLE and quote["half"]) or quotes.rejections[i]:
                continue
            # Near the money, the greeks are about linear and quadratic in z.
            z = min(max((quote["log_strike"] - log_forward) / sd, -1.0), 1.0)
            delta, vega = 0.5 - (0.34 if quote["is_call"] else -0.34) * z, (0.4 - 0.16 * z * z) * sd
            half = max(quote["half"], (quote["ask"] - quote["bid"]) / 2)
            half /= 1.0 if quote["coin"] else track["forward"]
            move, stretch = abs(log_forward - quote["level"]), vol_change(track, quote)
            shock, old = track["shock"] - quote["shock"], quote["then"] == quote["then"]
            variance = (shock + _CONVEXITY * move**2) ** 2
            if move > _JUMP[0] * daily or stretch > _JUMP[1]:
                variance += delta**2 * variances[forward_at(j)]
                variance += vega**2 * (variances[vol_at(j)] + z * z * variances[SKEW])
                if quote["time"] < track["denied_at"]:
                    variance += (_DENIED * (move + vega * stretch)) ** 2
            overtaken = delta * abs(ticked - quote["ticked"]) > half
            frozen = overtaken and delta * abs(quote["repeated"]) > half
            lagging = old and delta * move + vega * stretch + shock > _BEHIND * half
            unconfirmed = old and variance > (_UNSURE * half) ** 2 and not frozen
            tight = delta * daily * _SOON > half
            for column, own in enumerate((True, lagging, overtaken, frozen, unconfirmed, tight)):
                counts[column] += own * step
            misfit += step * unconfirmed * (shock / SHOCK + _RESHAPED * vega * stretch)
            following += step * (not (overtaken or quote["repeated"]))
            culprit = i if frozen else culprit
        # Beside quotes that do follow the level, repeated ones are only stale.
        counts[FROZEN] *= following < FOLLOWING * counts[QUOTED]
        track["restless"] = counts[OVERTAKEN] + counts[TIGHT] > RESTLESS * counts[QUOTED]
        unsettled = counts[UNCONFIRMED] > _SETTLED * counts[QUOTED]
        track["misfit"] = misfit / counts[UNCONFIRMED] if unsettled else 0.0
        totals += counts
    return totals / (totals[QUOTED] + 1), culprit


@kernel
def _place(quotes: Quotes, low: int, high: int, log_strike: float) -> int:
    while low < high:
        middle = (low + high) // 2
        below = quotes.states[middle]["log_strike"] < log_strike
        low, high = (middle + 1, high) if below else (low, middle)
    return low


@kernel
def count_missed(laws: Laws, quotes: Quotes, arrived: Ints) -> tuple[int, int, int, int]:
    """Count the `arrived` two-sided quotes within a standard deviation and those that are missed;
    then the whole book's quotes that a fit has rejected, and that have a price."""
    states, flags, rejections, _ = quotes
    near = missed = rejected = priced = 0
    for i in arrived[:: len(arrived) // _ENOUGH | 1]:
        quote, track = states[i], laws.tracks[states[i]["track"]]
        # One that is neither fitted nor accepted is stale, and says nothing of the fit.
        counted = flags[i] & COUNTED or (flags[i] & USABLE and not rejections[i])
        if counted and quote["firm"] and quote["ask"] >= quote["bid"] and track["known"]:
            own = abs(quote["strike"] - track["forward"]) < track["sd"] * track["forward"]
            near, missed = near + own, missed + (own and not flags[i] & INSIDE)
    for i in range(len(flags)):
        rejected += rejections[i] >= Reason.ARBITRAGE.value
        priced += flags[i] & USABLE
    return near, missed, rejected, priced
