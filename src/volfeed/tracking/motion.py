"""Moving each expiry's mixture as the filter's state moves, and keeping them in calendar order."""

import math

import numpy as np

from volfeed.fitting.smile.arbitrage_gate import ARBITRAGE_LIMIT, OUT_OF_ORDER, fault_of
from volfeed.fitting.smile.wing_repair import repair
from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import atm_sd
from volfeed.surface.reshaping import FURTHEST_SLIDE, SKEWING, SLIDING, STRETCH, reshape_law
from volfeed.tracking.kalman import (
    COMMON,
    LEVEL,
    SKEW,
    SLIDE,
    STICKINESS,
    Noise,
    forward_at,
    predict,
    vol_at,
)
from volfeed.tracking.tables import USUAL_SKEW, Laws

_NEGLIGIBLE = 2e-4  # of the volatility: a smaller change waits, as no spread would show it
_STICKINESSES = (-1.0, 3.0)  # the range that markets show


@kernel
def advance(
    laws: Laws, noise: Noise, now: int, seconds: float, spent: Floats, move: float,
    level_variance: float,
) -> None:  # fmt: skip
    """Predict. Each expiry loses the share of its variance that is `spent`, and the level makes a
    log `move`, to which the smiles respond."""
    tracks, change = laws.tracks, np.zeros(len(laws.covariance))
    years, ageing = np.empty(len(tracks)), np.zeros(len(tracks))
    for j in range(len(tracks)):
        track = tracks[j]
        track["years"] = years[j] = (track["expiry"] - now) / YEAR
        change[forward_at(j)] = move
        ageing[j] = math.log(max(1 - spent[j], 1e-12)) / 2 if track["known"] else 0.0
        track["owed"][STRETCH] += ageing[j]
    predict(laws.covariance, noise, years, ageing, seconds, move, level_variance)
    change[LEVEL], change[SLIDE] = move, laws.common[STICKINESS] * move
    shift(laws, change)


@kernel
def shift(laws: Laws, change: Floats) -> None:
    """Add a change to the state's mean. The forwards move at once, and the smiles at `reshape`."""
    common = laws.common
    for i in range(COMMON):
        common[i] += change[i]
    common[STICKINESS] = min(max(common[STICKINESS], _STICKINESSES[0]), _STICKINESSES[1])
    for j in range(len(laws.tracks)):
        track = laws.tracks[j]
        furthest, owed, stretch = FURTHEST_SLIDE * track["sd"], track["owed"], change[vol_at(j)]
        slid = min(max(track["slid"] + change[SLIDE], -furthest), furthest)
        owed[STRETCH], owed[SKEWING] = owed[STRETCH] + stretch, owed[SKEWING] + change[SKEW]
        owed[SLIDING] += slid - track["slid"]
        track["forward"] *= math.exp(change[forward_at(j)])
        track["stretch"], track["slid"] = track["stretch"] + stretch, slid
        track["skew"] += change[SKEW]


@kernel
def reshape(laws: Laws, grains: float) -> None:
    """Make the changes that are owed, if they are so many of an expiry's tightest half-spreads."""
    for track in laws.tracks:
        owed = track["owed"]
        size = abs(owed[STRETCH]) + abs(owed[SKEWING])
        size += USUAL_SKEW * abs(owed[SLIDING]) / track["sd"]
        if not track["known"] or size < max(_NEGLIGIBLE, grains * track["grain"]):
            continue
        law = laws.components[track["first"] : track["last"]]
        ways = laws.directions[track["first"] : track["last"]]
        reshape_law(law, ways, owed, track["strain"], track["steepness"])
        for way in range(len(owed)):
            track["faulty"], owed[way] = track["faulty"] or owed[way] != 0, 0.0
        track["sd"], track["version"], track["unchecked"] = atm_sd(law), track["version"] + 1, True


@kernel
def gate(tracks: Records, components: Floats, mending: bool, in_order: bool) -> Ints:
    """Return the fault of each expiry that has changed, and mark it as faulty. If they must be
    `in_order`, each is held to the last one that passed.

    With `mending`, a far wing that a move has left just below the one before is raised first.
    """
    faults, before, moved = np.zeros(len(tracks), np.int64), components[:0], False
    for j in range(len(tracks)):
        track = tracks[j]
        if not track["known"]:
            continue
        if mending and track["violated"]:  # it will be refitted, and then the next is held to it
            before, moved = components[:0], False
            continue
        law = components[track["first"] : track["last"]]
        if moved or track["unchecked"]:
            faults[j] = fault_of(law, before[: 0 if mending else len(before)])
            if mending and len(before) and not faults[j]:
                ordered, changed = repair(law, before, track["sd"], ARBITRAGE_LIMIT)
                faults[j] = 0 if ordered else OUT_OF_ORDER
                track["unchecked"] |= changed
                track["version"] += changed
        moved, track["unchecked"] = track["unchecked"] or faults[j] > 0, faults[j] > 0
        track["faulty"] |= faults[j] > 0
        before = before if faults[j] or not in_order else law
    return faults
