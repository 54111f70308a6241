"""Broker structures as evidence: each is a range for a weighted sum of time values."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.smile.quadratic_programme import Links
from volfeed.fitting.smile.quote_bands import plain_bands
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Floats
from volfeed.pricing import black
from volfeed.pricing.components import weighted_prices
from volfeed.pricing.mixture import Mixture
from volfeed.surface.surface import implied_sds

_PLAUSIBLE = (0.4, 2.5)  # times the volatility expected of a leg
_TOLERANCE = 3.0  # times a listed quote's: brokers' quotes are indicative


class Legs(NamedTuple):
    """A structure's legs at one expiry."""

    x: Floats
    amounts: Floats  # the structure's price per unit of each leg's time value


class StructureBand(NamedTuple):
    structure: Structure
    legs: dict[int, Legs]
    intrinsic: float
    low: float  # of the price less `intrinsic`
    high: float
    half: float
    tolerance: float

    def value(self, laws: Mapping[int, Mixture]) -> float:
        """The part of the price that is time value, from the expiries in `laws`."""
        return sum(
            float(legs.amounts @ laws[expiry].quick_time_value(legs.x))
            for expiry, legs in self.legs.items()
            if expiry in laws
        )

    def distance(self, laws: Mapping[int, Mixture]) -> float:
        """How far outside the quote its price lies; negative inside."""
        value = self.value(laws)
        return max(self.low - value, value - self.high)

    def is_plausible(self, expected: Mapping[int, Mixture]) -> bool:
        """Whether any volatilities within reason of the expected ones give this price."""
        least = most = 0.0
        for expiry, legs in self.legs.items():
            sds = implied_sds(expected[expiry], legs.x)
            ends = np.array([legs.amounts * black.time_value(legs.x, f * sds) for f in _PLAUSIBLE])
            least, most = least + ends.min(axis=0).sum(), most + ends.max(axis=0).sum()
        return self.low - self.tolerance <= most and self.high + self.tolerance >= least


def structure_band(
    structure: Structure, carries: Mapping[int, Carry], inputs: CarryInputs, outlier_spreads: float
) -> StructureBand:
    """Price the legs on the forwards that held at the structure's reference level."""
    shift = 1.0
    if not math.isnan(structure.reference):
        shift = structure.reference / _reference_now(structure, carries, inputs)
    legs, intrinsic, gross = {}, 0.0, 0.0
    for expiry in sorted({leg.expiry for leg in structure.legs}):
        is_call, _, strikes, ratios = np.array([g for g in structure.legs if g.expiry == expiry]).T
        forward = carries[expiry].forward * shift
        x = strikes / forward
        amounts = ratios * (1.0 if structure.coin else carries[expiry].discount * forward)
        legs[expiry] = Legs(x, amounts)
        intrinsic += float(amounts @ black.intrinsic(x, is_call > 0))
        gross += float(abs(amounts).sum())
    spread = structure.ask - structure.bid
    half = max(spread / 2, 1e-6 * gross) if spread >= 0 else 2e-4 * gross
    low = -math.inf if math.isnan(structure.bid) else structure.bid - intrinsic
    high = math.inf if math.isnan(structure.ask) else structure.ask - intrinsic
    tolerance = _TOLERANCE * outlier_spreads * max(2 * half, 2e-4 * gross)
    return StructureBand(structure, legs, intrinsic, low, high, half, tolerance)


def links_of(
    quotes: Sequence[StructureBand], grids: Mapping[int, Floats], fixed: Mapping[int, Mixture]
) -> Links:
    """Rows over the expiries in `grids`; legs at the other expiries keep their `fixed` prices."""
    blocks = []
    for expiry, grid in grids.items():
        block = np.zeros((len(grid), len(quotes)))
        for column, quote in enumerate(quotes):
            if legs := quote.legs.get(expiry):
                order = np.argsort(legs.x)
                x, scale = legs.x[order], legs.amounts[order] / quote.half
                block[:, column] = weighted_prices(grid, x, np.log(x), scale).sum(axis=1)
        blocks.append(block)
    known = np.array([quote.value(fixed) for quote in quotes])
    low, high, half = np.array([(quote.low, quote.high, quote.half) for quote in quotes]).T
    bands = plain_bands(np.ones(len(quotes)), low - known, high - known, half, firm=True)
    return Links(np.concatenate(blocks), bands)


def _reference_now(
    structure: Structure, carries: Mapping[int, Carry], inputs: CarryInputs
) -> float:
    """The reference instrument's present price, or the nearest thing to it that is known."""
    if structure.reference_kind == "forward":
        return carries[structure.first_expiry].forward
    future = inputs.futures[min(inputs.futures)] if inputs.futures else None
    first = carries[min(carries)]
    if structure.reference_kind == "spot":
        return inputs.spot or first.forward * first.discount
    return future or inputs.spot or first.forward
