"""The range of interest rates that the option pairs allow. No single pair moves it."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from volfeed.calibration.carry.implied_forward import robust_line
from volfeed.monitors.arbitrage.strike_ladder import CALL_ASK, CALL_BID, PUT_ASK, PUT_BID, Ladder

_PRIOR, _PRIOR_SCATTER = 0.03, 0.025  # what is believed of a rate before the quotes are seen
_SURE = 2.0  # standard deviations
_LEAST_PAIRS = 5
_WALK = 0.01  # of the rate between expiries, over the square root of the years between them

UNKNOWN = _PRIOR, _SURE * _PRIOR_SCATTER


def implied_rates(
    ladders: Mapping[int, Ladder], years: Mapping[int, float]
) -> dict[int, tuple[float, float]]:
    """Each expiry's rate and its doubt. A short or thin expiry leans on the others."""
    seen = {at: pair for at, ladder in ladders.items() if (pair := _own_rate(ladder, years[at]))}
    if not seen:
        return dict.fromkeys(ladders, UNKNOWN)
    rates, noises = np.array([*seen.values()]).T
    times, found = np.array([years[at] for at in seen]), {}
    for at in ladders:
        others = np.array([other != at for other in seen])
        variances = noises[others] ** 2 + _WALK**2 * abs(times[others] - years[at])
        weights = 1 / np.append(variances, _PRIOR_SCATTER**2)
        rate = float(np.average(np.append(rates[others], _PRIOR), weights=weights))
        scatter = float(weights.max()) ** -0.5  # the others err together, so the best one counts
        if at in seen:
            own, noise = seen[at]
            # Quotes that plainly deny the others overrule them.
            scatter = math.sqrt(max(scatter**2, (own - rate) ** 2 / _SURE**2 - noise**2))
            trust = scatter**2 / (scatter**2 + noise**2)
            rate, scatter = rate + trust * (own - rate), noise * math.sqrt(trust)
        found[at] = rate, _SURE * scatter
    return found


def _own_rate(ladder: Ladder, years: float) -> tuple[float, float] | None:
    low = ladder.price[:, CALL_BID] - ladder.price[:, PUT_ASK]
    high = ladder.price[:, CALL_ASK] - ladder.price[:, PUT_BID]
    paired = high >= low
    if paired.sum() < _LEAST_PAIRS or ladder.coin or ladder.american:
        return None
    strike, low, high = ladder.strike[paired], low[paired], high[paired]
    # A wrong quote is often a tight one: it must not outweigh its neighbours for that.
    half = (high - low) / 2 + 1e-8 * strike
    mirrored = np.concatenate([half[2:0:-1], half, half[-2:-4:-1]])
    half = np.maximum(half, np.sort(sliding_window_view(mirrored, 5))[:, 2])
    line = robust_line(strike, (low + high) / 2, half, years)
    discount, error = line[2], line[4]
    if not (discount > 0.01 and 0 < error < math.inf):
        return None
    return -math.log(discount) / years, error / discount / years
