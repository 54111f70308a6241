"""From the tracker to each expiry's evidence: its quotes, its carry and its last surface."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.fitting.carry import early_exercise
from volfeed.fitting.carry.american_pairs import pairs_of
from volfeed.fitting.carry.forwards import resolve_carry
from volfeed.fitting.carry.implied_forward import Line, parity_line
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.one_sided import line_of_one_side
from volfeed.fitting.carry.policies import Carry, implied_spot
from volfeed.fitting.carry.rates import Reading, pooled_rates, rate_error, read_rates
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.carry.stock_fit import fit_stock
from volfeed.fitting.smile.expiry_fit import Evidence
from volfeed.fitting.smile.outliers import mark_arbitrage, mark_spikes
from volfeed.fitting.smile.quadratic_programme import NO_LAW
from volfeed.fitting.smile.quote_bands import NO_BANDS, atm_estimate, quote_bands
from volfeed.fitting.smile.structure_bands import StructureBand, structure_band
from volfeed.fitting.smile.wings import ask_ceiling
from volfeed.market.instants import SECOND
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.tracking.tracker import Tracker

_STRIPPING_ROUNDS = 12
_HELD = 900 * SECOND  # for which an expiry outlives its last price
_STOCK_KEPT, _MORE = 600 * SECOND, 1.2
_VAGUE_RATE = 0.02
_OUTDONE = 10.0  # times its error: what a forward from fewer of the same quotes is still worth
_NEVER = 2**62


class Prepared(NamedTuple):
    evidence: Evidence
    chain: Records
    carry: Carry
    review_at: int  # when a spike will have stood long enough, or an empty expiry; or 0


class FitInputs:
    """For one solve. It settles the carry of the expiries that are due.

    Those solved `afresh` do without their last surface."""

    def __init__(
        self,
        tracker: Tracker,
        afresh: Collection[int],
        structures: Sequence[Structure],
        inputs: CarryInputs,
        rules: FilterSettings,
    ) -> None:
        self._tracker, self._rules, self.inputs = tracker, rules, inputs
        self._tracked = tracker.carries()
        self._legs = {leg.expiry for structure in structures for leg in structure.legs}
        self._chains = {expiry: tracker.chain(expiry) for expiry in tracker.due()}
        self.gone = [at for at, chain in self._chains.items() if not (len(chain) or self._held(at))]
        for expiry in self.gone:
            del self._chains[expiry]
            self._tracked.pop(expiry, None)
        self._afresh = afresh
        for expiry in self._tracked.keys() & afresh:
            prior = self._tracked[expiry]
            self._tracked[expiry] = prior._replace(error=_OUTDONE * prior.error)
        self.readings: dict[int, Reading] = tracker.rates
        self.rates = np.zeros(len(tracker.tracks))
        self.carries = self._tracked | self._settled_carry(structures)
        self.due = sorted(self._chains.keys() & self.carries.keys())
        self.unknown = [
            at for at, own in self._chains.items() if at not in self.carries and len(own)
        ]
        self.structures: list[StructureBand] = [
            structure_band(structure, self.carries, self.inputs, rules.outlier_spreads)
            for structure in structures
            if all(leg.expiry in self.carries for leg in structure.legs)
        ]
        self.prepared: dict[int, Prepared] = {}

    def evidence(self, expiry: int) -> Evidence:
        """Of any expiry that has a carry."""
        if expiry not in self.prepared:
            self.prepared[expiry] = self._prepare(expiry)
        return self.prepared[expiry].evidence

    def is_leg(self, expiry: int) -> bool:
        """Whether a live structure has a leg that expires then."""
        return expiry in self._legs

    def assumed(self) -> dict[str, str]:
        """What the quotes have left open of the carry."""
        inputs, told = self.inputs, {}
        blind = inputs.stock and not inputs.spot and len(self.carries) == 1
        if (error := rate_error(self.readings, inputs)) > _VAGUE_RATE or (blind and error):
            told["rate"] = (
                f"{inputs.default_rate:.1%} by default, as the quotes tell little of it; "
                f"with them, {self.rates[-1]:.1%} (carry.rate)"
            )
        if not (self._paired or inputs.futures or self._tracker.has_pairs()):
            told["forward"] = (
                "no strike has both a call and a put, so it rests on those deep in the money, or "
                "else on the spot (give a future, or carry.rate and carry.dividends)"
            )
        return told

    def _chain(self, expiry: int) -> Records:
        return self._chains[expiry] if expiry in self._chains else self._tracker.chain(expiry)

    def _held(self, expiry: int) -> bool:
        if self.is_leg(expiry):
            return True
        return (
            expiry in self._tracked and self.inputs.now < self._tracker.emptied_at(expiry) + _HELD
        )

    def _prepare(self, expiry: int) -> Prepared:
        tracker, rules, carry = self._tracker, self._rules, self.carries[expiry]
        chain = self._chain(expiry)
        last, hold = tracker.last_sd(expiry), int(rules.spike_seconds * SECOND)
        bands, suspect, spiked_at, sd, doubt, count, ceiling = _weighed(
            chain, *carry, rules.outlier_spreads, tracker.moneyness,
            self.inputs.now - hold if last else _NEVER,
        )  # fmt: skip
        remembered = last and expiry not in self._afresh
        memory, review_at = tracker.memory(expiry, bands) if remembered else NO_BANDS, 0
        if len(memory) and not abs(math.log(sd / last)) > doubt:
            sd, doubt = last, doubt if doubt < 0.05 else 0.05
        if spiked_at:
            review_at = spiked_at + hold
        elif not len(chain) and not self.is_leg(expiry):
            review_at = tracker.emptied_at(expiry) + _HELD
        own = [quote for quote in self.structures if quote.structure.last_expiry == expiry]
        law = tracker.law_table(expiry) if len(memory) else NO_LAW
        evidence = Evidence(expiry, bands, suspect, memory, sd, doubt, count, ceiling, law, own)
        return Prepared(evidence, chain, carry, review_at)

    def _settled_carry(self, structures: Sequence[Structure]) -> dict[int, Carry]:
        """American premiums depend on the carry, and the carry on them: repeat until both rest."""
        chains, years = self._chains, self.inputs.years
        lines = {expiry: parity_line(chain, years(expiry)) for expiry, chain in chains.items()}
        implied = {at: line.forward(1.0) for at, line in lines.items() if line and line.pairs > 1}
        implied = implied or {at: carry.forward for at, carry in self._tracked.items()}
        self.inputs = inputs = self.inputs.believed(
            *(np.array([*own]) for own in (implied, implied.values()))
        )
        self._paired = any(lines.values())
        if not (self._paired or inputs.futures or self._tracker.has_both_kinds()):
            self.inputs = inputs = inputs._replace(needs_rate=bool(chains) and not structures)
            known = inputs.spot, inputs.default_rate
            lines = {at: line_of_one_side(own, years(at), *known) for at, own in chains.items()}
        if not (inputs.spot or inputs.futures or implied or any(lines.values())):
            spot = next((s.reference for s in structures if s.reference > 0), None)
            self.inputs = inputs = inputs._replace(spot=spot)
        american = [
            at for at, chain in chains.items() if (chain["american"] & ~chain["coin"]).any()
        ]
        if american:
            self.inputs = inputs._replace(needs_rate=True)
            self.inputs = inputs = self.inputs._replace(stock=self._stock())
        carries = self._resolved(lines)
        american = [expiry for expiry in american if expiry in carries]
        dividends = np.array(inputs.dividends() if american else (), float).reshape(-1, 2)
        if inputs.stock and inputs.stock.time == inputs.now:
            # Pairs of which one would be exercised say little, and would hold a poor first guess.
            for expiry in american:
                discount, (times, amounts) = carries[expiry].discount, dividends.T
                paid = amounts @ (discount ** (times / years(expiry)) * (times <= years(expiry)))
                forward = inputs.stock.prepaid(years(expiry), paid) / discount
                carries[expiry] = carries[expiry]._replace(forward=forward)
        for _ in range(_STRIPPING_ROUNDS if american else 0):
            on_stock = inputs.spec.underlier == "spot"
            plain = implied_spot(self._tracked | carries, inputs) if on_stock else 0.0
            spot = plain and early_exercise.within_exercise_values(plain, chains.values())
            if spot and inputs.stock and 2 * len(chains) > len(self._tracked):
                self.inputs = inputs._replace(stock=inputs.stock._replace(lift=spot / plain))
            for expiry in american:
                chain, carry = chains[expiry], carries[expiry]
                table = self._tracker.premiums(expiry)
                terms = (spot, dividends) if spot else (carry.forward, dividends[:0])
                early_exercise.strip(chain, table, years(expiry), carry, *terms)
                lines[expiry] = parity_line(chain, years(expiry))
            before, carries = carries, carries | self._resolved(lines)
            american = [at for at in american if not _close(before[at], carries[at])]
            if not american:
                break
        return carries

    def _stock(self) -> StockCarry | None:
        """The last fit does, until it is old or there is much more to go by."""
        tracker, inputs, last = self._tracker, self.inputs, self.inputs.stock
        if inputs.spec.underlier != "spot":
            return None
        quotes = int(np.count_nonzero(tracker.marks.flags))
        if last and 0 <= inputs.now - last.time < _STOCK_KEPT and quotes < _MORE * last.quotes:
            return last
        pairs = pairs_of({inputs.years(at): self._chain(at) for at in tracker.places})
        return fit_stock(pairs, inputs)._replace(quotes=quotes) if pairs else last

    def _resolved(self, lines: Mapping[int, Line | None]) -> dict[int, Carry]:
        tracker, years = self._tracker, self._tracker.tracks["years"]
        self.readings = read_rates(tracker.rates, lines, self.inputs)
        self.rates = pooled_rates(self.readings, years, self.inputs)
        discounts = dict(zip(tracker.places, np.exp(-self.rates * years).tolist(), strict=True))
        return resolve_carry(lines, self._chains, discounts, self._tracked, self.inputs)


def _close(old: Carry, new: Carry) -> bool:
    return abs(new.forward / old.forward - 1) < 2e-5 and abs(new.discount - old.discount) < 2e-4


@kernel
def _weighed(
    chain: Records, forward: float, discount: float, error: float, spreads: float,
    moneyness: tuple[float, float], young: int,
) -> tuple[Records, Bools, int, float, float, int, Floats]:  # fmt: skip
    bands = quote_bands(chain, forward, discount, error, spreads)
    suspect = np.empty(len(chain), np.bool_)
    for band in bands:
        band["fitted"] &= moneyness[0] <= band["x"] <= moneyness[1]
    mark_arbitrage(bands)
    spiked_at = mark_spikes(bands, chain, young)
    for i in range(len(bands)):
        suspect[i] = bands[i]["arbitrage"] or bands[i]["spiked"]
    sd, doubt, count = atm_estimate(bands, suspect)
    return bands, suspect, spiked_at, sd, doubt, count, ask_ceiling(bands, suspect)
