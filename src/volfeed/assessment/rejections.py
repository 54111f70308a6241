"""What one calibration made of each quote in the book: its reason, and its model price."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from volfeed.assessment.snapshot import Snapshot
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.smile.outliers import slipped_decimal
from volfeed.fitting.smile.structure_bands import StructureBand, structure_band
from volfeed.market.book_rows import Image
from volfeed.market.quotes import Batch, Kind, select
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Bools, Codes, Floats, Records
from volfeed.pricing import black
from volfeed.pricing.american import american_values
from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.spot_carry import SpotCarry
from volfeed.surface.surface import implied_sds


@dataclass(eq=False)
class Rejections:
    """Worked out only when asked for. Arrays hold the book's rows, then its structures."""

    underlying: str
    image: Image
    sources: tuple[str, ...]
    structures: Sequence[Structure]  # each with its standing reason
    level: float
    snapshot: Snapshot
    curve: CarryCurve | None  # None if the fit failed
    inputs: CarryInputs
    outlier_spreads: float

    @cached_property
    def reasons(self) -> Codes:
        return np.append(
            self.snapshot.reasons, np.array([*map(self._reason, self.structures)], np.uint8)
        )

    def judged_rows(self) -> Records:
        """The book's, each with its final reason."""
        records = self.image.rows()
        records["reason"] = self.snapshot.reasons
        return records

    def judged_book(self) -> Batch:
        structures = tuple(replace(s, reason=self._reason(s)) for s in self.structures)
        return Batch(self.underlying, self.judged_rows(), self.sources, structures)

    def late_rejections(self, sound: Bools, rows: Records) -> Batch:
        """Of the quotes marked as `sound` on arrival, those that the calibration refused.

        `rows` are the book's, which has not changed since.
        """
        refused = (sound[: len(rows)] & (self.snapshot.reasons > 0)).nonzero()[0]
        records = select(rows, refused)
        records["reason"] = self.snapshot.reasons[refused]
        structures = (
            replace(structure, reason=self._reason(structure))
            for structure in compress(self.structures, sound[len(rows) :])
        )
        return Batch(
            self.underlying, records, self.sources, tuple(s for s in structures if s.reason)
        )

    def model_prices(self) -> Floats:
        """In each quote's own unit, and with its right to exercise early. NaN where not fitted."""
        rows = self.image.rows()
        prices, expiries = np.full(len(rows), np.nan), rows["expiry"].copy()
        for expiry in self._carries:
            own = slice(*np.searchsorted(expiries, [expiry, expiry + 1]))
            prices[own] = self._row_prices(rows[own], expiry)
        return np.append(prices, [self._price(structure) for structure in self.structures])

    @cached_property
    def _carries(self) -> dict[int, Carry]:
        curve, years = self.curve, self.inputs.years
        if curve is None:
            return {}
        return {
            at: Carry(curve.forward(years(at)), curve.discount(years(at)), 0.0)
            for at in self.snapshot.mixtures
        }

    @cached_property
    def _spot_carry(self) -> SpotCarry:
        assert self.curve is not None
        return SpotCarry(self.curve)

    def _row_prices(self, rows: Records, expiry: int) -> Floats:
        carry, option = self._carries[expiry], rows["kind"] <= Kind.PUT
        # A tied quote is priced at its own level.
        move = np.nan_to_num(np.where(rows["tied"], rows["reference"] / self.level, 1.0), nan=1.0)
        forward, is_call = carry.forward * move, rows["kind"] == Kind.CALL
        x = np.where(option, rows["strike"] / forward, 1.0)
        law = self.snapshot.mixtures[expiry]
        value = law.time_value(x) + black.intrinsic(x, is_call)
        if (early := rows["american"] & ~rows["coin"] & option).any():
            exercise = self._spot_carry.exercise(self.inputs.years(expiry))
            terms = x[early] * carry.forward, is_call[early], implied_sds(law, x[early])
            value[early] = american_values(exercise, *terms) / (carry.discount * carry.forward)
        prices = value * np.where(rows["coin"], 1.0, carry.discount * forward)
        return np.where(option, prices, carry.forward)

    def _band(self, structure: Structure) -> StructureBand | None:
        if structure.reason or any(leg.expiry not in self._carries for leg in structure.legs):
            return None
        return structure_band(structure, self._carries, self.inputs, self.outlier_spreads)

    def _price(self, structure: Structure) -> float:
        quote = self._band(structure)
        return quote.intrinsic + quote.value(self.snapshot.mixtures) if quote else math.nan

    def _reason(self, structure: Structure) -> Reason:
        quote = self._band(structure)
        if quote is None or quote.distance(self.snapshot.mixtures) <= quote.tolerance:
            return structure.reason
        bid, ask = structure.bid, structure.ask
        # Where nothing else holds the price, the surface knows it only roughly.
        slipped = slipped_decimal(
            bid - 0.3 * abs(bid), ask + 0.3 * abs(ask), self._price(structure)
        )
        return Reason.TYPO if slipped else Reason.OUTLIER
