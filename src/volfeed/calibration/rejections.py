"""What one calibration made of each quote in the book: its reason, and its model price."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from volfeed.calibration.carry import early_exercise
from volfeed.calibration.carry.policies import Carry
from volfeed.calibration.surface import outliers
from volfeed.calibration.surface.expiry_fit import ExpiryFit
from volfeed.calibration.surface.structure_bands import StructureBand
from volfeed.filtering.chains import Chain
from volfeed.market.arrays import Bools, Codes, Floats
from volfeed.market.instants import YEAR
from volfeed.market.quotes import Batch, Kind, copied, select
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.models import black
from volfeed.models.carry_curve import CarryCurve
from volfeed.models.surface import implied_sds


@dataclass(frozen=True, eq=False)
class Rejections:
    """Worked out only when asked for. Arrays hold the book's rows, then its structures."""

    book: Batch  # a copy, with each quote's standing reason
    now: int
    spans: Mapping[int, slice]
    chains: Mapping[int, Chain]
    fits: Mapping[int, ExpiryFit]
    carries: Mapping[int, Carry]
    curve: CarryCurve | None
    structure_quotes: Sequence[StructureBand]
    moneyness: tuple[float, float] | None
    on_future: bool

    @cached_property
    def reasons(self) -> Codes:
        reasons = self.book.records["reason"].copy()
        for expiry in self.fits.keys() & self.spans.keys():
            reasons[self.spans[expiry]] = self.reasons_at(expiry)
        return np.append(reasons, np.array([*map(self._reason, self.book.structures)], np.uint8))

    def judged_book(self) -> Batch:
        """The book, with each quote's final reason."""
        records, count = copied(self.book.records), len(self.book.records)
        records["reason"] = self.reasons[:count]
        structures = tuple(replace(s, reason=self._reason(s)) for s in self.book.structures)
        return replace(self.book, records=records, structures=structures)

    def reasons_at(self, expiry: int) -> Codes:
        """The reasons of one fitted expiry's rows."""
        reasons: Codes = self.book.records["reason"][self.spans.get(expiry, slice(0))].copy()
        reasons[self.chains[expiry].offset] = judged(
            self.chains[expiry], self.fits[expiry], self.moneyness
        )
        return reasons

    def late_rejections(self, sound: Bools) -> Batch:
        """Of the quotes marked as `sound` on arrival, those that the calibration refused."""
        count = len(self.book.records)
        reasons = self.book.records["reason"].copy()
        for expiry in self.fits.keys() & self.spans.keys():
            if sound[self.spans[expiry]].any():
                reasons[self.spans[expiry]] = self.reasons_at(expiry)
        refused = sound[:count] & (reasons > 0)
        records = select(self.book.records, refused)
        records["reason"] = reasons[refused]
        structures = (
            replace(structure, reason=self._reason(structure))
            for structure in compress(self.book.structures, sound[count:])
        )
        return replace(
            self.book, records=records, structures=tuple(s for s in structures if s.reason)
        )

    def model_prices(self) -> Floats:
        """In each quote's own unit, and with its right to exercise early. NaN where not fitted."""
        prices = np.full(len(self.book.records), np.nan)
        for expiry in self.fits.keys() & self.spans.keys():
            prices[self.spans[expiry]] = self._row_prices(expiry)
        return np.append(prices, [self._price(structure) for structure in self.book.structures])

    def _row_prices(self, expiry: int) -> Floats:
        assert self.curve is not None
        rows, carry = self.book.records[self.spans[expiry]], self.carries[expiry]
        law, chain = self.fits[expiry].mixture, self.chains[expiry]
        option, is_call = rows["kind"] <= Kind.PUT, rows["kind"] == Kind.CALL
        # A tied quote is priced at its own level, as its strike in the chain shows.
        forward = np.full(len(rows), carry.forward)
        forward[chain.offset] *= rows["strike"][chain.offset] / chain.strike
        x = np.where(option, rows["strike"] / forward, 1.0)
        value = law.time_value(x) + black.intrinsic(x, is_call)
        prices = value * np.where(rows["coin"], 1.0, carry.discount * forward)
        early = option & rows["american"] & ~rows["coin"]
        if early.any():
            prices[early] += early_exercise.exercise_premiums(
                x[early] * carry.forward,
                is_call[early],
                implied_sds(law, x[early]),
                (expiry - self.now) / YEAR,
                carry._replace(quoted_forward=carry.forward),
                self.curve,
                self.on_future,
            )
        return np.where(option, prices, carry.forward)

    @cached_property
    def _quotes(self) -> dict[object, StructureBand]:
        fitted = (q for q in self.structure_quotes if self.fits.keys() >= q.legs.keys())
        return {quote.structure.key: quote for quote in fitted}

    def _price(self, structure: Structure) -> float:
        quote = self._quotes.get(structure.key)
        if quote is None:
            return math.nan
        return quote.intrinsic + quote.value({at: self.fits[at].mixture for at in quote.legs})

    def _reason(self, structure: Structure) -> Reason:
        quote = self._quotes.get(structure.key)
        if (
            quote is None
            or quote.distance({at: self.fits[at].mixture for at in quote.legs}) <= quote.tolerance
        ):
            return structure.reason
        bid, ask, price = np.array([[structure.bid], [structure.ask], [self._price(structure)]])
        # Where nothing else holds the price, the surface knows it only roughly.
        slipped = outliers.slipped_decimal(bid - 0.3 * abs(bid), ask + 0.3 * abs(ask), price)[0]
        return Reason.TYPO if slipped else Reason.OUTLIER


def judged(chain: Chain, fit: ExpiryFit, moneyness: tuple[float, float] | None) -> Codes:
    """The reason of each quote of the chain."""
    evidence, x = fit.evidence, fit.evidence.bands.x
    arbitrage = evidence.arbitrage | fit.interpolated
    reasons = outliers.outlier_reasons(
        chain, evidence.bands, fit.value, fit.far, arbitrage, evidence.spiked
    )
    if moneyness:
        reasons[(x < moneyness[0]) | (x > moneyness[1])] = Reason.OUT_OF_RANGE
    return reasons
