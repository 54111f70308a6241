"""Solving the expiries that are due, and handing them back to the tracker."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.errors import FitError
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.smile import quality
from volfeed.fitting.smile.calendar_order import fit_surface
from volfeed.fitting.smile.expiry_fit import Evidence, ExpiryFit
from volfeed.fitting.smile.quote_bands import bid_range
from volfeed.fitting.smile.structure_bands import StructureBand
from volfeed.market.book import Book
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.surface.surface import Basis
from volfeed.surface.vol_clock import VolClock
from volfeed.tracking.fit_inputs import FitInputs
from volfeed.tracking.tracker import Tracker

_NO_FORWARD = "its forward is unknown"
_LONE = "it has a lone quote"
_AT_ODDS = "it is quoted at one strike, at odds with the other expiries"
HARMLESS = (_NO_FORWARD, _LONE, _AT_ODDS)  # such an expiry is left out, and the surface stays live

_LEAST_STRIKES = 3
_AT_ODDS_BY = 0.15  # of the volatility: a year too many on a two-year option takes off 0.18
_FADED = 0.03**2  # the variance beyond which the last surface cannot stand in for quotes
_LAGGING_ROUNDS = 2
_STALE_DISCOUNT = 2e-4


class Solution:
    """One expiry as last solved, with what is told of it until it is solved again."""

    def __init__(self, fit: ExpiryFit, structures: Sequence[StructureBand]) -> None:
        self.fit, self._structures = fit, structures

    @cached_property
    def precision(self) -> quality.Precision:
        return quality.precision_of(self.fit)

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


class Solver:
    def __init__(self, tracker: Tracker, rules: FilterSettings) -> None:
        self._tracker, self._rules = tracker, rules
        self.solutions: dict[int, Solution] = {}  # never changed in place
        self.skipped: dict[int, str] = {}
        self.assumed: dict[str, str] = {}  # of the carry
        self.stock: StockCarry | None = None
        self.count = 0  # of the expiries solved so far
        self._structures: Sequence[Structure] = ()

    def settle(
        self, book: Book, structures: Sequence[Structure], inputs: CarryInputs, clock: VolClock
    ) -> None:
        """Leave every expiry fitted to its quotes and through the gate, or else left out."""
        tracker, tracks = self._tracker, self._tracker.tracks
        if not (structures or tracker.marks.flags.any()):
            reasons = np.bincount(tracker.marks.standing)
            counts = [f"{n} {Reason(r).label}" for r, n in enumerate(reasons) if r and n]
            raise FitError(
                "no live option has a price" + (f" ({', '.join(counts)})" if counts else "")
            )
        if not self.solutions.keys() <= tracker.places.keys() or self.skipped:
            self.solutions = {at: own for at, own in self.solutions.items() if at in tracker.places}
            self.skipped = {at: why for at, why in self.skipped.items() if at in tracker.places}
        self._mark_due(tracker.faults(mending=True))
        if (structures and tracks["due"].any()) or not _same(structures, self._structures):
            self._mark_due({leg.expiry for s in (*structures, *self._structures) for leg in s.legs})
        if tracks["due"].any() or not self.solutions:
            afresh: Collection[int] = ()
            if any(self.skipped.get(at) != _NO_FORWARD for at in tracker.rich(filling=True)):
                # A solution from a part of an expiry's quotes adds nothing to them, and guessed at
                # the rest. Calendar order has passed that guess on to the other expiries.
                self._mark_due(afresh := tracker.rich())
                tracker.restart_if_outgrown()
            lagging = tracker.guess_for_lagging(book)
            for _ in range(_LAGGING_ROUNDS if lagging else 0):
                rates = tracker.rates
                self._solve(structures, inputs, clock, afresh)
                tracker.take_as_guess(lagging)
                tracker.rates = rates
            self._solve(structures, inputs, clock, afresh)
        self._structures = structures
        if not self.solutions:
            raise FitError("the surface failed the gate")

    def _mark_due(self, expiries: Collection[int]) -> None:
        for expiry in self._tracker.places.keys() & expiries if expiries else ():
            self._tracker.tracks["due"][self._tracker.places[expiry]] = True

    def _solve(
        self,
        structures: Sequence[Structure],
        inputs: CarryInputs,
        clock: VolClock,
        afresh: Collection[int],
    ) -> None:
        tracker, tracks = self._tracker, self._tracker.tracks
        remembered = (tracks["known"] & (tracks["sd_variance"] < _FADED)).any()
        if not remembered:
            tracks["due"] = True
        inputs = inputs._replace(stock=self.stock)
        given = FitInputs(tracker, afresh, structures, inputs, self._rules)
        self.stock = given.inputs.stock
        self._leave_out(dict.fromkeys(given.gone, "") | dict.fromkeys(given.unknown, _NO_FORWARD))
        self._mark_due(given.unknown)
        evidence = {expiry: given.evidence(expiry) for expiry in given.due}
        if not remembered:
            _require_enough([*evidence.values()])
        unfounded = self._unfounded(given)
        self._leave_out(unfounded)
        evidence = {at: own for at, own in evidence.items() if at not in unfounded}
        kept, sds = {}, dict(zip(tracker.places, tracks["sd"].tolist(), strict=True))
        for expiry, law in tracker.laws().items():
            if expiry not in evidence:
                fit = self.solutions[expiry].fit
                if fit.mixture is not law:
                    own = fit.evidence
                    if not fit.interpolated:  # `_replace` is several times slower
                        own = Evidence._make((*own[:4], sds[expiry], *own[5:]))
                    fit = ExpiryFit(own, law, *fit[2:])
                kept[expiry], evidence[expiry] = fit, fit.evidence
        ordered = [evidence[expiry] for expiry in sorted(evidence)]
        fits = fit_surface(ordered, clock, kept, given.evidence, tracker.ordered)
        solved = {}
        for expiry, fit in fits.items():
            if expiry not in kept or fit.evidence is not kept[expiry].evidence:
                solved[expiry] = fit
            elif fit is not kept[expiry]:
                tracker.take_repaired(expiry, fit.mixture)
        for expiry, fit in solved.items():
            tracker.adopt(fit, *given.prepared[expiry][1:])
            self.skipped.pop(expiry, None)
        tracker.set_laws({expiry: fit.mixture for expiry, fit in solved.items()})
        tracker.rates, self.count = given.readings, self.count + len(solved)
        drift = abs(given.rates - tracks["rate"]) * tracks["years"]
        tracks["due"] |= tracks["known"] & (drift > _STALE_DISCOUNT)
        self.assumed = given.assumed()
        solutions = {expiry: Solution(fit, given.structures) for expiry, fit in solved.items()}
        self.solutions = dict(sorted((self.solutions | solutions).items()))
        self._leave_out({at: f"it failed the gate: {why}" for at, why in tracker.faults().items()})

    def _unfounded(self, given: FitInputs) -> dict[int, str]:
        """New expiries that a mistyped date would explain, where the others can do without them."""
        tracker, years = self._tracker, given.inputs.years
        thin = {
            at: chain
            for at, (evidence, chain, *_) in given.prepared.items()
            if len(chain)
            and chain["strike"][0] == chain["strike"][-1]
            and not (tracker.last_sd(at) or given.is_leg(at))
        }
        if not thin:
            return {}
        sds = {at: tracker.last_sd(at) for at in tracker.places}
        sds |= {at: own.evidence.sd for at, own in given.prepared.items()}
        vols = {
            years(at): sd / years(at) ** 0.5 for at, sd in sds.items() if sd > 0 and at not in thin
        }
        causes = {}
        for at, chain in thin.items() if vols else ():
            usual = np.interp(years(at), [*vols], [*vols.values()]) * years(at) ** 0.5
            if len(set(chain["is_call"].tolist())) == 1:
                causes[at] = _LONE
            elif not abs(sds[at] / usual - 1) < _AT_ODDS_BY:
                causes[at] = _AT_ODDS
        return causes

    def _leave_out(self, causes: dict[int, str]) -> None:
        if causes:
            for expiry in causes:
                self._tracker.forget(expiry)
            self.solutions = {at: own for at, own in self.solutions.items() if at not in causes}
            self.skipped = {at: why for at, why in (self.skipped | causes).items() if why}


def _same(first: Sequence[Structure], second: Sequence[Structure]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


def _require_enough(evidence: list[Evidence]) -> None:
    if not evidence:
        raise FitError(
            "the forward is unknown: it needs a call and a put at a strike, a future or a spot"
        )
    count = sum(own.two_sided + len(own.structures) for own in evidence)
    if count < 4 * _LEAST_STRIKES:
        strikes = (own.bands["x"][own.bands["fitted"]] for own in evidence)
        count = sum(len(set(own)) for own in strikes) + sum(len(o.structures) for o in evidence)
    if count < _LEAST_STRIKES:
        raise FitError(
            f"too few quotes: a smile needs prices at {_LEAST_STRIKES} strikes, not {count}"
        )
    if not any(own.sd > 0 or own.structures for own in evidence):
        raise FitError("too few quotes: no option has both a bid and an ask above intrinsic value")
