"""The filter's second pass: quotes that their neighbours, or the last surface, contradict."""

import math

import numpy as np

from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import rising_time_values

_SPIKE_TOLERANCES = 4.0
_WITNESSES = 4  # standing quotes that must still agree with the last surface


@kernel
def mark_spikes(bands: Records, chain: Records, young: int) -> int:
    """Mark quotes made after `young` that are far from the last surface, while the standing
    majority still agrees with it. Return the earliest one's time, or 0.

    When many move together, or once a quote has stood for a while, the market has moved.
    """
    distances = np.zeros(len(bands))
    new = moved = agreeing = earliest = 0
    for i in range(len(bands)):
        band = bands[i]
        distance = max(band["low"] - band["expected"], band["expected"] - band["high"])
        agreeing += distance <= 0
        if chain[i]["time"] > young:
            distances[i] = distance / band["tolerance"]
            new, moved = new + 1, moved + (distances[i] > 1)
    if new <= len(bands) // 2 and moved <= 2 and agreeing >= _WITNESSES:
        for i in range(len(bands)):
            if distances[i] > _SPIKE_TOLERANCES:
                bands[i]["spiked"] = True
                earliest = min(earliest or chain[i]["time"], chain[i]["time"])
    return earliest


@kernel
def judge(law: Floats, bands: Records, out: Bools) -> tuple[Floats, Bools, int, bool]:
    """Each quote's time value, which are too far from it, and how many fitted ones it misses.

    If that is not the set left `out`, the last result says so and `out` becomes the next to try.
    A gross error drags the fit from sound quotes, which must stay, so only the worst are added.
    """
    x, log_x, far = np.empty(len(bands)), np.empty(len(bands)), np.empty(len(bands), np.bool_)
    for i in range(len(bands)):
        x[i], log_x[i] = bands[i]["x"], bands[i]["log_x"]
    values = rising_time_values(law, x, log_x)
    distances, worst, missed, unsettled = np.empty(len(bands)), 0.0, 0, False
    for i in range(len(bands)):
        band = bands[i]
        distances[i] = max(band["low"] - values[i], values[i] - band["high"]) / band["tolerance"]
        far[i] = distances[i] > 1 or band["spiked"]
        if band["fitted"]:
            missed, unsettled = missed + (distances[i] > 0.01), unsettled or far[i] != out[i]
            worst = max(worst, distances[i] * (far[i] and not out[i]))
    for i in range(len(bands)):
        out[i] = far[i] and (out[i] or distances[i] >= worst / 3)
    return values, far, missed, unsettled


@kernel
def outlier_reasons(bands: Records, values: Floats, far: Bools, displaced: bool) -> Codes:
    """Name what is wrong with each `far` quote. A `displaced` expiry broke calendar order."""
    reasons = np.zeros(len(far), np.uint8)
    for i in range(len(far)):
        band = bands[i]
        if far[i]:
            reasons[i] = Reason.ARBITRAGE if displaced or band["arbitrage"] else Reason.OUTLIER
            reasons[i] = Reason.SPIKE.value if band["spiked"] else reasons[i]
            base = max(1 - band["x"] if band["is_call"] else band["x"] - 1, 0.0)
            low, high = band["low"] + base, band["high"] + base
            if band["low"] > 0 and slipped_decimal(low, high, values[i] + base):
                reasons[i] = Reason.TYPO
    return reasons


@kernel
def slipped_decimal(bid: float, ask: float, price: float) -> bool:
    """Whether a quote would be about right with its decimal point moved."""
    near = False
    for factor in (0.01, 0.1, 10.0, 100.0):
        near |= bid - 0.03 * abs(bid) <= factor * price <= ask + 0.03 * abs(ask)
    return near


@kernel
def _breach(
    x: Floats, bid: Floats, ask: Floats, tolerance: Floats, used: Bools, suspects: Ints
) -> float:
    """How badly call bids rise above the asks' convex hull.

    `suspects` gets the worst bid and the two asks that it stands between, or -1 for none.
    """
    hull, size = np.empty(len(x) + 1, np.int64), 1
    at, height = np.empty(len(x) + 1), np.empty(len(x) + 1)
    hull[0], at[0], height[0] = -1, 0.0, 1.0
    for i in range(len(x)):
        if used[i] and ask[i] < height[size - 1]:
            while size > 1 and (height[size - 1] - height[size - 2]) * (x[i] - at[size - 2]) >= (
                ask[i] - height[size - 2]
            ) * (at[size - 1] - at[size - 2]):
                size -= 1
            hull[size], at[size], height[size] = i, x[i], ask[i]
            size += 1
    total, worst, left = 0.0, 1.0, 0
    for i in range(len(x)):
        if not used[i]:
            continue
        while left + 1 < size and at[left + 1] <= x[i]:
            left += 1
        right = min(left + 1, size - 1)
        share = (x[i] - at[left]) / (at[right] - at[left]) if right > left else 0.0
        excess = (bid[i] - height[left] - share * (height[right] - height[left])) / tolerance[i]
        if excess > 0:
            total += math.log1p(excess) if excess < 1 else 1 + 0.01 * math.log(excess)
        if excess > worst:
            worst, suspects[0], suspects[1], suspects[2] = excess, i, hull[left], hull[right]
    return total if worst > 1 else -1 / (1 + total)


@kernel
def mark_arbitrage(bands: Records) -> None:
    """Mark the fewest quotes without which some convex, falling call price lies inside the rest."""
    n = len(bands)
    x, bid, ask, tolerance = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    used = np.empty(n, np.bool_)
    for i in range(n):
        x[i], tolerance[i], used[i] = bands[i]["x"], bands[i]["tolerance"], bands[i]["fitted"]
        bid[i], ask[i] = bands[i]["low"] + max(1 - x[i], 0.0), bands[i]["high"] + max(1 - x[i], 0.0)
    suspects, unused = np.empty(3, np.int64), np.empty(3, np.int64)
    for _ in range(min(n // 2, 300)):
        if _breach(x, bid, ask, tolerance, used, suspects) < 0:
            break
        least, culprit = math.inf, suspects[0]
        for suspect in suspects:
            if suspect >= 0:
                used[suspect] = False
                left = _breach(x, bid, ask, tolerance, used, unused)
                used[suspect] = True
                if left < least - 1e-9:
                    least, culprit = left, suspect
        used[culprit], bands[culprit]["arbitrage"] = False, True
