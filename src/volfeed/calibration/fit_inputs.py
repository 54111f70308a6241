"""From the book to each expiry's evidence, keeping whatever has not changed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from volfeed.calibration.carry import early_exercise
from volfeed.calibration.carry.implied_forward import Line, parity_line
from volfeed.calibration.carry.policies import Carry, CarryInputs, carry_curve, resolve_carry
from volfeed.calibration.surface import outliers
from volfeed.calibration.surface.expiry_fit import Evidence, ExpiryFit
from volfeed.calibration.surface.quote_bands import atm_estimate, quote_bands
from volfeed.calibration.surface.structure_bands import StructureBand, structure_band
from volfeed.config.calibration import CalibrationSettings
from volfeed.filtering.chains import Chain, chains_of, standing_reasons
from volfeed.market.arrays import Codes, Floats
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure

_STRIPPING_ROUNDS = 12
_NO_CHAIN = Chain._make(np.zeros(0, kind) for kind in "qqd?dd???")


@dataclass
class ExpiryState:
    chain: Chain
    standing: bytes
    premium: Floats  # of early exercise
    line: Line | None
    carry: Carry | None = None
    evidence: Evidence | None = None
    review_at: float = math.inf  # when a quote held as a spike will have stood long enough


class FitInputs:
    """What the book says about each expiry, as of the last `refresh`."""

    def __init__(self, spec: ContractSpec, settings: CalibrationSettings) -> None:
        self.spec, self.settings = spec, settings
        self.states: dict[int, ExpiryState] = {}
        self.standing: Codes = np.zeros(0, np.uint8)
        self.carries: dict[int, Carry] = {}
        self.structures: list[StructureBand] = []
        self.inputs = CarryInputs(0, spec, settings.carry, None, {})
        self._level = math.nan
        self._wanted: set[int] = set()

    def refresh(self, book: Book, last: Mapping[int, ExpiryFit]) -> list[Evidence]:
        """The evidence of each expiry that has a forward: the same object if it is unchanged."""
        self.standing = standing_reasons(book, self.spec, self.settings.filter)
        live = [s for s in book.structures.values() if not self.structure_reason(s, book.now)]
        self._read_chains(book, {leg.expiry for structure in live for leg in structure.legs})
        self.inputs = self._carry_inputs(book, live)
        self._settle_carry()

        spreads = self.settings.filter.outlier_spreads
        self.structures = [
            structure_band(structure, self.carries, self.inputs, spreads)
            for structure in live
            if all(leg.expiry in self.carries for leg in structure.legs)
        ]
        found = []
        for expiry, carry in self.carries.items():
            state = self.states[expiry]
            if state.evidence is None or book.now >= state.review_at:
                state.evidence = self._weigh(expiry, state, carry, book.now, last.get(expiry))
            own = [quote for quote in self.structures if quote.structure.last_expiry == expiry]
            found.append(replace(state.evidence, structures=own) if own else state.evidence)
        return found

    def structure_reason(self, structure: Structure, now: int) -> Reason:
        ttl = structure.ttl_seconds
        ttl = self.settings.filter.structure_ttl_seconds if math.isnan(ttl) else ttl
        if structure.reason:
            return structure.reason
        if structure.first_expiry <= now:
            return Reason.EXPIRED
        return Reason.STALE if now - structure.time > ttl * SECOND else Reason.NONE

    def _read_chains(self, book: Book, of_legs: set[int]) -> None:
        touched = book.fresh
        if book.level != self._level and not math.isnan(book.level):
            touched, self._level = touched | book.rows["tied"], book.level
        spans = {expiry: span for expiry, span in book.spans.items() if expiry > book.now}
        standing = {expiry: self.standing[span].tobytes() for expiry, span in spans.items()}
        starts = [span.start for span in spans.values()]
        moved = np.logical_or.reduceat(touched, starts).tolist() if spans else []
        dirty = [
            expiry
            for expiry, fresh in zip(spans, moved, strict=True)
            if fresh
            or expiry not in self.states
            or self.states[expiry].standing != standing[expiry]
        ]
        for expiry, chain in chains_of(book, self.standing, dirty, self.spec).items():
            old = self.states.get(expiry)
            if old and old.standing == standing[expiry] and chain.repeats(old.chain):
                continue
            premium = np.zeros(len(chain.strike))
            line = parity_line(chain, premium, (expiry - book.now) / YEAR)
            carry = old.carry if old else None
            self.states[expiry] = ExpiryState(chain, standing[expiry], premium, line, carry)
        for expiry in of_legs - self.states.keys():
            self.states[expiry] = ExpiryState(_NO_CHAIN, b"", np.zeros(0), None)
        self._wanted = of_legs | {at for at in spans if len(self.states[at].chain.strike)}
        self.states = {at: s for at, s in self.states.items() if at in spans or at in of_legs}

    def _carry_inputs(self, book: Book, structures: list[Structure]) -> CarryInputs:
        futures = book.underliers()
        spot = futures.pop(0, None)
        lines = sorted((at, state.line) for at, state in self.states.items() if state.line)
        if not (spot or futures or lines):
            spot = next((s.reference for s in structures if s.reference > 0), None)
        inputs = CarryInputs(book.now, self.spec, self.settings.carry, spot, futures)
        if not lines:
            return inputs

        def believable(expiry: int, price: float) -> bool:
            """A mistyped spot or future must not bend the curve that the options give."""
            at, line = min(lines, key=lambda pair: abs(pair[0] - expiry))
            apart = abs(inputs.years(max(expiry, book.now)) - inputs.years(at))
            return abs(math.log(price / line.forward(1.0))) < 0.3 + 0.3 * apart

        return replace(
            inputs,
            spot=spot if spot and believable(0, spot) else None,
            futures={at: price for at, price in futures.items() if believable(at, price)},
        )

    def _settle_carry(self) -> None:
        """American premiums depend on the carry, and the carry on them: repeat until both rest."""
        states = {expiry: self.states[expiry] for expiry in self._wanted}
        chains = {expiry: state.chain for expiry, state in states.items()}
        stripped = {e: s for e, s in states.items() if not s.evidence and s.chain.american.any()}

        def resolved() -> dict[int, Carry]:
            return resolve_carry(
                {e: state.line for e, state in states.items()}, chains, self.inputs
            )

        carries = resolved()
        carries |= {e: s.carry for e, s in stripped.items() if s.carry and e in carries}
        for _ in range(_STRIPPING_ROUNDS if stripped and carries else 0):
            curve, on_future = carry_curve(carries, self.inputs), self.spec.underlier == "future"
            for expiry in stripped.keys() & carries.keys():
                state, years = stripped[expiry], self.inputs.years(expiry)
                state.premium = early_exercise.stripped_premiums(
                    state.chain, state.premium, years, carries[expiry], curve, on_future
                )
                state.line = parity_line(state.chain, state.premium, years)
            before, carries = carries, resolved()
            if all(e in before and _close(before[e], c, 10.0) for e, c in carries.items()):
                break

        for expiry, carry in carries.items():
            state = states[expiry]
            old = state.carry if state.evidence else None
            if old and state.chain.coin.all():
                old = old._replace(discount=carry.discount)
            exact = self.settings.carry.policy == "options" or (
                old and old.forward == carry.forward
            )
            if old and exact and _close(old, carry, 1.0):
                carries[expiry] = state.carry = old
            else:
                state.carry, state.evidence = carry, None
        self.carries = carries

    def _weigh(
        self, expiry: int, state: ExpiryState, carry: Carry, now: int, last: ExpiryFit | None
    ) -> Evidence:
        rules, chain = self.settings.filter, state.chain
        bands = quote_bands(chain, state.premium, carry, rules.outlier_spreads)
        if rules.moneyness:
            bands.fitted[(bands.x < rules.moneyness[0]) | (bands.x > rules.moneyness[1])] = False
        arbitrage = outliers.breaking_arbitrage(bands)
        spiked, state.review_at = np.zeros(len(arbitrage), bool), math.inf
        if last is not None and not last.interpolated:
            hold = int(rules.spike_seconds * SECOND)
            spiked = outliers.spikes(bands, chain.time > now - hold, last.mixture)
            if spiked.any():
                state.review_at = int(chain.time[spiked].min()) + hold
        sd, doubt, count = atm_estimate(bands, bands.fitted & ~(arbitrage | spiked))
        return Evidence(expiry, bands, arbitrage, spiked, sd, doubt, count)


def _close(old: Carry, new: Carry, slack: float) -> bool:
    """Whether the change is too small to be worth fitting again."""
    return (
        abs(new.quoted_forward / old.quoted_forward - 1) < 2e-6 * slack
        and abs(new.discount - old.discount) < 2e-5 * slack
    )
