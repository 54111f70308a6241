"""Solving the expiries that are due, and handing them back to the tracker."""

from collections.abc import Collection, Sequence

from volfeed.config.calibration import FilterSettings
from volfeed.errors import FitError
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.fit import NO_FORWARD, require_enough, require_prices, unfounded
from volfeed.fitting.smile.calendar_order import fit_surface
from volfeed.fitting.smile.expiry_fit import Evidence, ExpiryFit
from volfeed.fitting.solution import Solution
from volfeed.fitting.term.term_fit import TermFit
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Codes
from volfeed.surface.vol_clock import VolClock
from volfeed.tracking.fit_inputs import FitInputs
from volfeed.tracking.tracker import Picture, Tracker

_FADED = 0.03**2  # the variance beyond which the last surface cannot stand in for quotes
_LAGGING_ROUNDS = 2


class Solver:
    """The `Maker` of a surface that follows the market."""

    def __init__(self, spec: ContractSpec, rules: FilterSettings) -> None:
        self.tracker, self._rules = Tracker(spec, rules), rules
        self.nodes, self.levels, self.findings = (
            self.tracker.nodes,
            self.tracker.levels,
            self.tracker.findings,
        )
        self.solutions: dict[int, Solution] = {}  # never changed in place
        self.skipped: dict[int, str] = {}
        self.assumed: dict[str, str] = {}  # of the carry
        self.stock: StockCarry | None = None
        self.count = 0  # of the expiries solved so far
        self._structures: Sequence[Structure] = ()

    @property
    def vol(self) -> float:
        return self.tracker.vol

    @property
    def stickiness(self) -> float:
        return self.tracker.response.ratio

    def picture(self) -> Picture:
        return Picture(self.tracker)

    def update(
        self, book: Book, standing: Codes, structures: Sequence[Structure], inputs: CarryInputs,
        term: TermFit,
    ) -> None:  # fmt: skip
        legs = {leg.expiry for structure in structures for leg in structure.legs}
        clock = term.clock(self.tracker.now or book.now)
        self.tracker.advance(book, standing, legs, clock)
        require_prices(bool(structures or self.tracker.marks.flags.any()), standing)
        self._settle(book, structures, inputs, term.usual_clock(book.now))

    def _settle(
        self, book: Book, structures: Sequence[Structure], inputs: CarryInputs, clock: VolClock
    ) -> None:
        """Leave every expiry fitted to its quotes and through the gate, or else left out."""
        tracker, tracks = self.tracker, self.tracker.tracks
        if not self.solutions.keys() <= tracker.places.keys() or self.skipped:
            self.solutions = {at: own for at, own in self.solutions.items() if at in tracker.places}
            self.skipped = {at: why for at, why in self.skipped.items() if at in tracker.places}
        self._mark_due(tracker.faults(mending=True))
        if (structures and tracks["due"].any()) or not _same(structures, self._structures):
            self._mark_due({leg.expiry for s in (*structures, *self._structures) for leg in s.legs})
        if tracks["due"].any() or not self.solutions:
            afresh: Collection[int] = ()
            if any(self.skipped.get(at) != NO_FORWARD for at in tracker.rich(filling=True)):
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
        for expiry in self.tracker.places.keys() & expiries if expiries else ():
            self.tracker.tracks["due"][self.tracker.places[expiry]] = True

    def _solve(
        self,
        structures: Sequence[Structure],
        inputs: CarryInputs,
        clock: VolClock,
        afresh: Collection[int],
    ) -> None:
        tracker, tracks = self.tracker, self.tracker.tracks
        remembered = (tracks["known"] & (tracks["sd_variance"] < _FADED)).any()
        if not remembered:
            tracks["due"] = True
        inputs = inputs._replace(stock=self.stock)
        given = FitInputs(tracker, afresh, structures, inputs, clock, self._rules)
        self.stock = given.inputs.stock
        self._leave_out(dict.fromkeys(given.gone, "") | dict.fromkeys(given.unknown, NO_FORWARD))
        self._mark_due(given.unknown)
        evidence = {expiry: given.evidence(expiry) for expiry in given.due}
        if not remembered:
            require_enough([*evidence.values()])
        self._leave_out(causes := self._unfounded(given))
        evidence = {at: own for at, own in evidence.items() if at not in causes}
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
        if given.whole:
            self.assumed = given.posterior.assumed
            tracker.rated_quotes = given.rated_quotes
        solutions = {expiry: Solution(fit, given.structures) for expiry, fit in solved.items()}
        self.solutions = dict(sorted((self.solutions | solutions).items()))
        self._leave_out({at: f"it failed the gate: {why}" for at, why in tracker.faults().items()})

    def _unfounded(self, given: FitInputs) -> dict[int, str]:
        tracker = self.tracker
        sds = {at: sd for at in tracker.places if (sd := tracker.last_sd(at))}
        new = {at: own for at, own in given.prepared.items() if not (at in sds or given.is_leg(at))}
        sds |= {at: own.evidence.sd for at, own in new.items()}
        return (
            unfounded({at: own.chain for at, own in new.items()}, sds, given.inputs.now)
            if new
            else {}
        )

    def _leave_out(self, causes: dict[int, str]) -> None:
        if causes:
            for expiry in causes:
                self.tracker.forget(expiry)
            self.solutions = {at: own for at, own in self.solutions.items() if at not in causes}
            self.skipped = {at: why for at, why in (self.skipped | causes).items() if why}


def _same(first: Sequence[Structure], second: Sequence[Structure]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))
