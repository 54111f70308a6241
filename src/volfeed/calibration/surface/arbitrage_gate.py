"""The last check before a surface is published."""

import math
from collections.abc import Sequence

from volfeed.models.mixture import Mixture

ARBITRAGE_LIMIT = 5e-10  # of the forward


class ArbitrageGate:
    """Finds what is wrong with mixtures in order of expiry. It remembers pairs that passed."""

    def __init__(self) -> None:
        self._passed: set[tuple[Mixture | None, Mixture]] = set()

    def first_fault(self, mixtures: Sequence[Mixture]) -> tuple[int, str] | None:
        pairs = list(zip([None, *mixtures], mixtures, strict=False))
        self._passed.intersection_update(pairs)
        for j, pair in enumerate(pairs):
            if pair not in self._passed:
                if fault := _fault(*pair):
                    return j, fault
                self._passed.add(pair)
        return None


def _fault(before: Mixture | None, mixture: Mixture) -> str | None:
    """Weights that are not negative, with mass and mean 1, leave no arbitrage between strikes."""
    weights, means, widths = mixture.weights, mixture.means, mixture.widths
    mass, mean = float(weights.sum()), float(weights.dot(means))
    if not math.isfinite(mass + mean + widths.sum()):
        return "its values are not finite"
    if weights.min() < 0 or widths.min() <= 0 or max(abs(mass - 1), abs(mean - 1)) > 1e-11:
        return "it is not a distribution with the forward as its mean"
    if before is not None and len(mixture.shortfalls(before, ARBITRAGE_LIMIT)):
        return "it prices below the expiry before it"
    return None
