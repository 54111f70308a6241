"""One underlying's calibration. `volfeed.fit`, replay and the live daemon all run this."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from volfeed.calibration.carry.policies import carry_curve
from volfeed.calibration.fit_inputs import FitInputs
from volfeed.calibration.parametric import annealing
from volfeed.calibration.parametric.family_fit import Tie, smiles_of
from volfeed.calibration.parametric.heston_fit import ModelFit, cold_fit, vector, warm_fit
from volfeed.calibration.parametric.heston_objective import HestonProblem, heston_problem
from volfeed.calibration.parametric.other_models import Round
from volfeed.calibration.rejections import Rejections, judged
from volfeed.calibration.surface import quality
from volfeed.calibration.surface.arbitrage_gate import ArbitrageGate
from volfeed.calibration.surface.calendar_order import fit_surface
from volfeed.calibration.surface.expiry_fit import Evidence, ExpiryFit
from volfeed.calibration.surface.extension import extend
from volfeed.calibration.surface.quote_bands import bid_range
from volfeed.config.calibration import CalibrationSettings
from volfeed.errors import FitError
from volfeed.market.arrays import Codes, Floats
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, YEAR, to_iso
from volfeed.market.quotes import Batch, copied
from volfeed.market.rejection_reasons import Reason
from volfeed.models.carry_curve import CarryCurve
from volfeed.models.historical_vol import History
from volfeed.models.surface import Basis, Quality, Slice, Status, VolSurface

_LEAST_STRIKES = 3


@dataclass(frozen=True, eq=False)
class Calibration:
    """A surface that has passed the gate, with what was fitted beside it."""

    underlying: str
    now: int
    status: Status
    curve: CarryCurve
    slices: tuple[Slice, ...]
    models: Mapping[str, ModelFit] = field(default_factory=dict)
    skipped: Mapping[str, str] = field(default_factory=dict)  # what was left out, and why
    silent: frozenset[int] = frozenset()  # expiries whose quotes have stopped

    @property
    def surface(self) -> VolSurface:
        return VolSurface(self.underlying, self.now, self.curve, self.slices, self.status)


class Engine:
    """Apply batches to the book, and calibrate whenever a surface is wanted."""

    def __init__(
        self,
        underlying: str,
        spec: ContractSpec,
        settings: CalibrationSettings,
        history: History | None = None,
    ) -> None:
        self.history = history
        # The models beside Heston are fitted elsewhere, and handed in.
        self.other_fits: dict[str, ModelFit] = {}
        self.other_faults: dict[str, str] = {}
        self.underlying, self.spec, self.settings = underlying, spec, settings
        self.book = Book(settings.filter.polled_sources, settings.filter.source_gap_seconds)
        self.models: dict[str, ModelFit] = {}
        self.latest: Calibration | None = None
        self._evidence = FitInputs(spec, settings)
        self._gate = ArbitrageGate()
        self._fits: dict[int, ExpiryFit] = {}
        self._slices: dict[ExpiryFit, Slice] = {}
        self._extension: tuple[object, tuple[Slice, ...]] = (None, ())
        self._model_faults: dict[str, str] = {}
        self._skipped: dict[str, str] = {}
        self._curve: CarryCurve | None = None

    @property
    def fits(self) -> Mapping[int, ExpiryFit]:
        """Those of the last calibration, by expiry; none if it failed."""
        return self._fits

    def apply(self, batch: Batch) -> Codes:
        """Take in screened quotes, and return each one's reason so far."""
        return self.book.apply(self.book.without_wild_dates(batch))

    @property
    def provisional(self) -> bool:
        """Whether a fit with `reuse` has left some expiry on its earlier solution."""
        return any(fit.solved for fit in self._fits.values())

    def fit_surface(self, reuse: bool = False) -> None:
        """Fit what has changed. If that fails the last surface stays, marked; if none, raise."""
        try:
            self.latest = self._calibrate(reuse)
        except FitError as error:
            self._fits = {}
            if self.latest is None:
                raise
            status: Status = "stale" if Reason.STALE in self._evidence.standing else "degraded"
            self.latest = replace(self.latest, status=status, skipped={"surface": str(error)})
        finally:
            self.book.settle()

    def refit_models(self) -> None:
        """One warm step of each model on the quotes of the last surface."""
        if "heston" not in self.settings.models or not self._fits:
            return
        settings, last = self.settings.heston, self.models.get("heston")
        try:
            if last is not None:
                fit = warm_fit(self.heston_problem(), vector(last), settings)
            else:
                ends = min(self._fits), max(self._fits)
                first, final = (
                    self._fits[at].mixture.atm_sd / math.sqrt(self._years(at)) for at in ends
                )
                fit = cold_fit(
                    self.heston_problem(), self.heston_problem(True), (first, final), settings
                )
        except FitError as error:
            self.drop_heston(str(error))
        else:
            self.models, self._model_faults = {"heston": fit}, {}

    def drop_heston(self, cause: str) -> None:
        self.models, self._model_faults = {}, {"heston": cause}

    def forget_fits(self) -> None:
        """After a fit was broken off, nothing that it cached can be trusted."""
        self._evidence = FitInputs(self.spec, self.settings)
        self._fits, self._slices = {}, {}

    def calibration(self) -> Calibration:
        """The last surface, with the models as they are now."""
        assert self.latest is not None
        if self._fits:
            self.latest = replace(
                self.latest,
                slices=(*self._slices.values(), *self._extended()),
                models=self.models | self.other_fits,
                skipped=self._skipped | self._model_faults | self.other_faults,
            )
        return self.latest

    def heston_problem(self, thinned: bool = False) -> HestonProblem:
        return heston_problem(self._fits, self._evidence.inputs.now, self.settings.heston, thinned)

    def other_models_round(self, seed: int | None = None) -> Round:
        """The work of refitting the models beside Heston. With a `seed` it anneals them too."""
        settings, history, penalty = self.settings, self.history, None
        if history and self.latest:
            curve = self.latest.curve
            carry = math.log(curve.forward(1.0) / curve.forward(1e-6))
            penalty = Tie(settings.history.penalty, carry, history.mean, history.volatility**2)
        smiles = smiles_of(self._fits, self.book.now, settings.heston)
        return Round(settings.other_models, smiles, self.other_fits, penalty, seed)

    def consider(self, candidate: Floats) -> annealing.Contest:
        """Adopt what a global search found, if it beats the incumbent on the current book."""
        if "heston" not in self.models:
            raise FitError(self._model_faults.get("heston", "Heston has not been fitted"))
        contest = annealing.contest(
            self.heston_problem(),
            self.models["heston"],
            candidate,
            self.settings.heston,
            self.settings.annealing,
        )
        if contest.adopted:
            self.models = {"heston": contest.candidate}
        return contest

    def rejections(self) -> Rejections:
        """Call it after `fit_surface`, and before more quotes are applied."""
        book, evidence = self.book, self._evidence
        rows = copied(book.rows)
        rows["reason"] = evidence.standing
        structures = tuple(
            replace(structure, reason=evidence.structure_reason(structure, book.now))
            for structure in book.structures.values()
        )
        return Rejections(
            Batch(self.underlying, rows, tuple(book.sources), structures),
            book.now,
            book.spans,
            {expiry: evidence.states[expiry].chain for expiry in self._fits},
            self._fits,
            evidence.carries,
            self._curve,
            evidence.structures,
            self.settings.filter.moneyness,
            self.spec.underlier == "future",
        )

    def rejections_of_failure(self) -> Rejections | None:
        """After a fit that failed, if it got as far as judging the quotes."""
        return self.rejections() if len(self._evidence.standing) == len(self.book.rows) else None

    def _calibrate(self, reuse: bool) -> Calibration:
        self.book.forget_the_past()
        evidence = self._evidence.refresh(self.book, self._fits)
        self._require_enough(evidence)
        fits = fit_surface(evidence, self.book.now, self._fits, reuse)
        self._curve = carry_curve(self._evidence.carries, self._evidence.inputs)
        skipped = {
            to_iso(expiry): "its forward is unknown"
            for expiry, state in self._evidence.states.items()
            if len(state.chain.strike) and expiry not in fits
        }
        sound = True
        while fault := self._gate.first_fault([fit.mixture for fit in fits.values()]):
            expiry, sound = list(fits)[fault[0]], False
            skipped[to_iso(expiry)] = f"it failed the gate: {fault[1]}"
            del fits[expiry]
        if not fits or not np.isfinite([self._curve.forwards, self._curve.discounts]).all():
            raise FitError("the surface failed the gate")
        self._fits = fits
        self._slices = {fit: self._slices.get(fit) or self._slice(fit) for fit in fits.values()}
        self._skipped = skipped
        status: Status = "live" if sound else "degraded"
        slices = tuple(self._slices.values())
        return Calibration(self.underlying, self.book.now, status, self._curve, slices)

    def _require_enough(self, evidence: list[Evidence]) -> None:
        priced = sum(len(state.chain.strike) for state in self._evidence.states.values())
        if not evidence and not priced:
            reasons = np.bincount(self._evidence.standing)
            counts = [f"{n} {Reason(r).label}" for r, n in enumerate(reasons) if r and n]
            raise FitError(
                "no live option has a price" + (f" ({', '.join(counts)})" if counts else "")
            )
        if not evidence:
            raise FitError(
                "the forward is unknown: it needs a call and a put at a strike, a future or a spot"
            )
        count = sum(own.two_sided + len(own.structures) for own in evidence)
        if count < 4 * _LEAST_STRIKES:
            count = sum(len(set(o.bands.x[o.bands.fitted])) + len(o.structures) for o in evidence)
        if count < _LEAST_STRIKES:
            raise FitError(
                f"too few quotes: a smile needs prices at {_LEAST_STRIKES} strikes, not {count}"
            )
        if not any(own.sd > 0 or own.structures for own in evidence):
            raise FitError(
                "too few quotes: no option has both a bid and an ask above intrinsic value"
            )

    def _slice(self, fit: ExpiryFit) -> Slice:
        evidence, state = fit.evidence, self._evidence.states[fit.evidence.expiry]
        bands, years = evidence.bands, self._years(evidence.expiry)
        ends = [x for x in bid_range(bands.x, bands.low, bands.fitted, fit.far) if x > 0]
        for quote in self._evidence.structures:
            ends += quote.legs[evidence.expiry].x.tolist() if evidence.expiry in quote.legs else []
        basis: Basis = "quotes" if len(bands.x) else "structures"
        chain, standing, moneyness = state.chain, state.standing, self.settings.filter.moneyness

        def assess() -> Quality:
            rejected = len(standing) - standing.count(0)
            rejected += int(np.count_nonzero(judged(chain, fit, moneyness)))
            return quality.assess(fit, years, rejected)

        if fit.interpolated:
            return Slice(evidence.expiry, fit.mixture, "interpolated", None, assess)
        return Slice(
            evidence.expiry, fit.mixture, basis, (min(ends), max(ends)) if ends else None, assess
        )

    def _extended(self) -> tuple[Slice, ...]:
        if "heston" not in self.models:
            return ()
        expiry, now = max(self._fits), self.book.now
        last, params = self._fits[expiry].mixture, vector(self.models["heston"])
        key = (last, params.tobytes(), now // DAY)
        if key != self._extension[0]:
            laws = extend(params, last, expiry, now)
            fault = ArbitrageGate().first_fault([last, *laws.values()])
            slices = [
                Slice(
                    at,
                    law,
                    "heston",
                    None,
                    partial(quality.unquoted, law.atm_sd / math.sqrt(self._years(at))),
                )
                for at, law in laws.items()
            ]
            self._extension = key, tuple(slices[: fault[0] - 1] if fault else slices)
        return self._extension[1]

    def _years(self, expiry: int) -> float:
        return (expiry - self._evidence.inputs.now) / YEAR
