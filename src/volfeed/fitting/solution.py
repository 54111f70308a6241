"""One expiry as it was solved, and how far it can be trusted."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from volfeed.fitting.smile import quality
from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.fitting.smile.quote_bands import bid_range
from volfeed.fitting.smile.structure_bands import StructureBand
from volfeed.numerics.arrays import Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.surface.surface import Basis

_JURY = 3  # two-sided quotes, of which a majority can contradict an expiry
_VAGUE = 0.2  # of the volatility: a standard error beyond which an expiry is unreliable
_RUIN = 0.5  # of its strike: a put bid that high is mostly a bet on a price of zero, or less

NEGATIVE = "no positive price of the underlying fits its puts"


class Reliability(NamedTuple):
    cause: str  # why it is unreliable; empty if it is reliable
    quoted: int  # two-sided quotes out of the money
    contradicted: bool  # by most of those


class Solution:
    """What is told of an expiry until it is solved again."""

    def __init__(self, fit: ExpiryFit, structures: Sequence[StructureBand]) -> None:
        self.fit, self._structures = fit, structures
        quoted, missed, negative = _count_missed(fit.evidence.bands, fit.value)
        contradicted, cause = quoted >= _JURY and 2 * missed > quoted, ""
        if negative:
            cause = NEGATIVE
        elif contradicted:
            cause = f"{missed} of its {quoted} two-sided quotes out of the money are priced outside"
        elif (error := fit.evidence.backbone.error) > _VAGUE and not fit.structures:
            cause = f"the quotes tell its volatility only to {error:.0%} of itself"
        self.reliability = Reliability(cause, quoted, contradicted)

    @cached_property
    def precision(self) -> quality.Precision:
        return quality.precision_of(self.fit, self.reliability.contradicted)

    @cached_property
    def support(self) -> tuple[Basis, tuple[float, float] | None]:
        """What it rests on, and over which moneyness."""
        evidence = self.fit.evidence
        ends = [x for x in bid_range(evidence.bands, self.fit.far) if x > 0]
        for quote in self._structures:
            ends += quote.legs[evidence.expiry].x.tolist() if evidence.expiry in quote.legs else []
        if self.fit.interpolated or not (ends or len(evidence.bands)):
            return "interpolated", None
        quoted = (min(ends), max(ends)) if ends else None
        return "quotes" if len(evidence.bands) else "structures", quoted


@kernel
def _count_missed(bands: Records, values: Floats) -> tuple[int, int, bool]:
    """Count the two-sided quotes out of the money, and those of them that are priced outside.

    The last result is whether two puts need a price below zero: a put's price over its strike
    rises with the strike, unless the underlying can end below 0.
    """
    quoted = missed = 0
    negative, ratio, bid = False, 0.0, 0.0
    for i in range(len(bands)):
        band = bands[i]
        x, low, high = band["x"], band["low"], band["high"]
        if band["is_call"] == (x >= 1) and band["firm"] and high - low < math.inf:
            quoted, missed = quoted + 1, missed + (not low <= values[i] <= high)
            if x < 1:
                negative |= bid < low and _RUIN < high / x < ratio
                ratio, bid = low / x, low
    return quoted, missed, negative
