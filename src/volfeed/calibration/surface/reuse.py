"""Keeping an expiry's solution while its quotes have hardly moved, when more are waiting."""

import math
from dataclasses import replace

from volfeed.calibration.surface.expiry_fit import RICH, Evidence, ExpiryFit, unfitted
from volfeed.calibration.surface.quote_bands import QuoteBands
from volfeed.market.arrays import Bools, Floats
from volfeed.models.jit import kernel

_MOST_MOVE = 0.2  # of the mids since the solution, in half-spreads, as a root mean square


def reused(fit: ExpiryFit, evidence: Evidence) -> ExpiryFit | None:
    """The same law on new evidence, unless a quote has left it, changed its verdict, or the mids
    have moved. They are held against those that it was solved for, so small moves add up."""
    solved, bands = fit.solved or fit, evidence.bands
    before = solved.evidence
    if before.structures or evidence.structures or evidence.two_sided < RICH:
        return None
    if len(bands.x) != len(before.bands.x):
        return None
    judged = unfitted(evidence, fit.mixture)
    value, far, missed = judged.value, judged.far | evidence.spiked, judged.missed
    if not _move(before.bands, solved.value, solved.far, bands, value, far) <= _MOST_MOVE:
        return None
    return replace(fit, evidence=evidence, value=value, far=far, missed=missed, solved=solved)


@kernel
def _move(
    old: QuoteBands, old_value: Floats, old_far: Bools, new: QuoteBands, value: Floats, far: Bools
) -> float:
    squares, count = 0.0, 0
    for i in range(len(value)):
        if far[i] != old_far[i] or new.fitted[i] != old.fitted[i]:
            return math.inf
        if far[i] or not new.fitted[i]:
            continue
        outside = max(new.low[i] - value[i], value[i] - new.high[i])
        if outside > max(old.low[i] - old_value[i], old_value[i] - old.high[i], 0.0) + 1e-12:
            return math.inf
        gap = (new.low[i] + new.high[i]) / 2 - value[i]
        move = gap - ((old.low[i] + old.high[i]) / 2 - old_value[i])
        if abs(move) < math.inf:  # two-sided then and now
            squares, count = squares + (move / new.half[i]) ** 2, count + 1
    return math.sqrt(squares / count) if count else math.inf
