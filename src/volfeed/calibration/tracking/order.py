"""Keeping the moved expiries in calendar order, and putting them through the gate."""

import math

import numpy as np

from volfeed.calibration.surface.arbitrage_gate import ARBITRAGE_LIMIT, OUT_OF_ORDER, fault_of
from volfeed.jit import kernel
from volfeed.market.arrays import Floats, Ints, Records
from volfeed.models.calendar_gap import shortfalls
from volfeed.models.components import LOG_MEAN, MEAN, WEIGHT, value_and_slope

_MOST_RAISE = 1e-4  # of the total volatility, in price
_CLEARANCE = 0.02  # of the price
_TRIES = 4


@kernel
def gate(tracks: Records, components: Floats, mending: bool) -> Ints:
    """The fault of each expiry that has changed, against the last one that passed.

    With `mending`, a far wing that a move has left just below the one before is raised first.
    """
    faults, before, moved = np.zeros(len(tracks), np.int64), components[:0], False
    for j in range(len(tracks)):
        track = tracks[j]
        if not track["known"]:
            continue
        if mending and track["due"]:  # it will be solved, and then the next is held to it
            before, moved = components[:0], False
            continue
        law = components[track["first"] : track["last"]]
        for tries in range(_TRIES if moved or track["unchecked"] else 0, 0, -1):
            faults[j] = fault_of(law, before)
            mendable = mending and faults[j] == OUT_OF_ORDER and tries > 1
            if not (mendable and _raise_wings(law, before, _MOST_RAISE * track["sd"])):
                break
            track["unchecked"], track["version"] = True, track["version"] + 1
        moved, track["unchecked"] = track["unchecked"] or faults[j] > 0, faults[j] > 0
        before = before if faults[j] else law
    return faults


@kernel
def _raise_wings(law: Floats, floor: Floats, most: float) -> bool:
    """Add to the weights beyond each shortfall, unless that moves a price by over `most`."""
    for x in shortfalls(law, floor, ARBITRAGE_LIMIT):
        k = math.log(x)
        value, least = value_and_slope(law, x, k)[0], value_and_slope(floor, x, k)[0]
        rise = max(least - value, 0.0) * 1.5 + min(_CLEARANCE * least, most / 10)
        if not rise < min(most, value):
            return False
        mass = mean = 0.0
        for i in range(len(law)):
            beyond = law[i, LOG_MEAN] / k  # the whole share from just within it on
            law[i, WEIGHT] *= 1 + rise / value * min(max(5 * beyond - 3.5, 0.0), 1.0)
            mass, mean = mass + law[i, WEIGHT], mean + law[i, WEIGHT] * law[i, MEAN]
        for i in range(len(law)):
            law[i, WEIGHT], law[i, MEAN] = law[i, WEIGHT] / mass, law[i, MEAN] * mass / mean
            law[i, LOG_MEAN] += math.log(mass / mean)
    return True
