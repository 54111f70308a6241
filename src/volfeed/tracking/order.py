"""Keeping the moved expiries in calendar order, and putting them through the gate."""

import numpy as np

from volfeed.fitting.smile.arbitrage_gate import ARBITRAGE_LIMIT, OUT_OF_ORDER, fault_of
from volfeed.fitting.smile.wing_repair import repair
from volfeed.numerics.arrays import Floats, Ints, Records
from volfeed.numerics.jit import kernel


@kernel
def gate(tracks: Records, components: Floats, mending: bool, in_order: bool) -> Ints:
    """The fault of each expiry that has changed, and if they must be `in_order` against the last
    one that passed.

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
        if moved or track["unchecked"]:
            faults[j] = fault_of(law, before[: 0 if mending else len(before)])
            if mending and len(before) and not faults[j]:
                ordered, changed = repair(law, before, track["sd"], ARBITRAGE_LIMIT)
                faults[j] = 0 if ordered else OUT_OF_ORDER
                track["unchecked"] |= changed
                track["version"] += changed
        moved, track["unchecked"] = track["unchecked"] or faults[j] > 0, faults[j] > 0
        before = before if faults[j] or not in_order else law
    return faults
