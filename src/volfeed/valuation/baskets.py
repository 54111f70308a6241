"""A European option on a weighted basket, or on the best or the worst of its members."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from volfeed.config.note import correlation_matrix
from volfeed.errors import InputError
from volfeed.numerics.arrays import Bools, Floats
from volfeed.surface.surface import VolSurface, level_of
from volfeed.valuation.estimates import Progress
from volfeed.valuation.scenarios import Scenarios, Underlying, newest_time
from volfeed.valuation.walk import Paths, Walk

PAYOFFS: dict[str, Callable[..., Floats]] = {
    "weighted": np.sum, "best-of": np.max, "worst-of": np.min,
}  # fmt: skip

_MOST_MEMBERS, _STEPS = 10, 100


class Basket(NamedTuple):
    payoff: str
    side: float  # 1 for a call, -1 for a put
    strike: float
    years: float
    weights: Sequence[float] | None  # units of each member
    correlations: tuple[float, ...]


def value_basket(
    basket: Basket, surfaces: Sequence[VolSurface], paths: int, seed: int, progress: Progress
) -> dict[str, Any]:
    """It is discounted on the first surface's curve."""
    if not 1 <= len({own.underlying for own in surfaces}) == len(surfaces) <= _MOST_MEMBERS:
        raise InputError(
            f"a basket needs the surfaces of 1 to {_MOST_MEMBERS} different underlyings"
        )
    newest_time(surfaces)  # which refuses those of days far apart
    try:
        correlation = correlation_matrix(basket.correlations, len(surfaces))
    except ValueError as error:
        raise InputError(str(error)) from None
    weights, times = _weights(basket, surfaces), np.linspace(0, basket.years, _STEPS + 1)[1:]
    members, unwatched = [Underlying(own, 1.0, times) for own in surfaces], np.empty((_STEPS, 0))
    market = Scenarios(members, correlation, [_STEPS - 1], unwatched)
    walk = Walk(market, market.for_greeks(), [_STEPS - 1], unwatched)
    factors = surfaces[0].discount(basket.years) * np.exp(-walk.rates * basket.years)

    def payoff(paths: Paths) -> tuple[Floats, Bools]:
        *_, last = paths.steps()
        level = PAYOFFS[basket.payoff](weights[:, None] * np.exp(paths.logs(last)), axis=1)
        paid = factors * np.maximum(basket.side * (level - basket.strike), 0)
        return paid, np.zeros((1, paths.count), bool)

    return market.report(walk.values(payoff, paths, seed, progress)[0])


def _weights(basket: Basket, surfaces: Sequence[VolSurface]) -> Floats:
    if basket.weights is None:
        each = 100 / len(surfaces) if basket.payoff == "weighted" else 100
        return np.array([each / level_of(own) for own in surfaces])
    sound = (
        isinstance(own, int | float | np.number) and math.isfinite(own) for own in basket.weights
    )
    if len(basket.weights) != len(surfaces) or not all(sound):
        raise InputError(f"weights must be {len(surfaces)} numbers, not {basket.weights!r}")
    return np.array(basket.weights, float)
