"""The filter's second pass: quotes that their neighbours, or the last surface, contradict."""

import numpy as np

from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Codes, Floats, Records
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
            missed += distances[i] > 0.01 and not out[i]
            unsettled |= far[i] != out[i] and not band["arbitrage"]
            worst = max(worst, distances[i] * (far[i] and not out[i]))
    for i in range(len(bands)):
        out[i] = bands[i]["arbitrage"] or (far[i] and (out[i] or distances[i] >= worst / 3))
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
