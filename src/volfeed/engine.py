"""One underlying's calibration. `volfeed.fit`, replay and the live daemon all run this."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from volfeed.assessment.health import Health, unreliable_of
from volfeed.assessment.lone_fit import LoneFit
from volfeed.assessment.rejections import Rejections
from volfeed.assessment.slices import Slices
from volfeed.assessment.snapshot import Maker, Snapshot
from volfeed.config.calibration import CalibrationSettings, HestonSettings
from volfeed.errors import FitError
from volfeed.estimation.historical_vol import History
from volfeed.filtering.standing import Standing, structure_reason
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.policies import published_curve
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.fit import HARMLESS
from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.fitting.smile.extension import Extension
from volfeed.fitting.solution import Solution
from volfeed.fitting.term.term_fit import TermFit
from volfeed.market.book import Book
from volfeed.market.book_rows import Image
from volfeed.market.contracts import ContractSpec
from volfeed.market.costs import Costs, costs_of
from volfeed.market.instants import SECOND, YEAR, to_iso
from volfeed.market.quotes import Batch, Origin
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes, Floats
from volfeed.parametric import annealing
from volfeed.parametric.family_fit import Round, smiles_of
from volfeed.parametric.heston_fit import cold_fit, vector, warm_fit
from volfeed.parametric.heston_objective import HestonProblem, heston_problem
from volfeed.parametric.history_penalty import Tie
from volfeed.parametric.pricing_errors import ModelSample
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calibration import Calibration, ModelFit
from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.surface import Slice, Status
from volfeed.tracking.tracker import Tracker

# Heston takes a step once so many seconds have passed, or this share of the expiries has been
# solved, or volatility has moved by this share of itself.
_REST, _SOLVED_SHARE, _VOL_MOVE = 5.0, 0.25, 0.002
_TELLING = 20, 3  # quotes and expiries: fewer are fitted well by any model


def _moved(solutions: Mapping[int, Solution], snapshot: Snapshot | None) -> dict[int, ExpiryFit]:
    laws = snapshot.mixtures if snapshot else {}
    return {at: own.fit._replace(mixture=laws[at]) for at, own in solutions.items()}


def _model_sample(
    now: int,
    solutions: Mapping[int, Solution],
    snapshot: Snapshot | None,
    settings: HestonSettings,
    models: dict[str, ModelFit],
) -> ModelSample:
    return ModelSample(now, smiles_of(_moved(solutions, snapshot), now, settings), models)


class Engine:
    """Apply batches to the book, and calibrate whenever a surface is wanted."""

    def __init__(
        self,
        underlying: str,
        spec: ContractSpec,
        settings: CalibrationSettings,
        history: History | None,
        origin: Origin,
    ) -> None:
        self.history, self.origin = history, origin
        # The models beside Heston are fitted elsewhere, and handed in.
        self.other_fits: dict[str, ModelFit] = {}
        self.other_faults: dict[str, str] = {}
        self.underlying, self.spec, self.settings = underlying, spec, settings
        rules = settings.filter
        self.book = Book(rules.is_polled, rules.source_gap_seconds, rules.source_silence_seconds)
        self.models: dict[str, ModelFit] = {}
        self.latest: Calibration | None = None
        self.updates = 0  # of the surface
        self.health, self._standing = Health(), Standing(self.book, spec, settings.filter)
        self._inputs = CarryInputs(0, spec, settings.carry, None, {})
        self.term = TermFit(spec, settings)
        self._extension = Extension(self.term)
        self._model_faults: dict[str, str] = {}
        self._skipped: dict[str, str] = {}
        self._unreliable = unreliable_of({}, True)
        self._maker: Maker | None = None
        self.forget_fits()

    def fit_once(self, prior: Calibration | None) -> None:
        """Have the next surface be the pure fit of the book, which nothing will follow."""
        self._maker = LoneFit(self.spec, self.settings.filter, prior)
        if prior and "heston" in prior.models and "heston" in self.settings.models:
            self.models = {"heston": prior.models["heston"]}
            self._modelled = prior.now, 0, math.nan

    def forget_fits(self) -> None:
        """After a fit was broken off, nothing that it left can be trusted."""
        self._maker = None
        self.snapshot: Snapshot | None = None
        self._modelled = 0, 0, math.nan  # at Heston's last step: the time, the solves and the vol
        self.solutions: Mapping[int, Solution] = {}  # by expiry; none if the last fit failed

    @property
    def maker(self) -> Maker:
        self._maker = self._maker or Tracker(self.spec, self.settings.filter)
        return self._maker

    @property
    def is_lone(self) -> bool:
        """Whether the book is fitted only once, and so will not change."""
        return isinstance(self._maker, LoneFit)

    @property
    def vol(self) -> float:
        """At the money, of the last surface's expiry nearest a month."""
        assert self.snapshot is not None
        return self.snapshot.vol

    @property
    def costs(self) -> Costs:
        usual = costs_of(self.underlying, self.origin.market, self.spec.multiplier)
        return self.settings.parity.costs(usual)

    @property
    def stock(self) -> StockCarry | None:
        """What the last fit implied of a stock's carry."""
        return self._inputs.stock

    @property
    def tracker(self) -> Tracker:
        assert isinstance(self.maker, Tracker)
        return self.maker

    @property
    def fits(self) -> dict[int, ExpiryFit]:
        """Each solution's quotes and their values, with the mixture as it has moved since."""
        return _moved(self.solutions, self.snapshot)

    def mixture(self, expiry: int) -> Mixture:
        """That of one of the `solutions`, as it has moved since."""
        assert self.snapshot is not None
        return self.snapshot.mixture(expiry)

    def apply(self, batch: Batch) -> Codes:
        """Take in screened quotes, and return each one's reason so far."""
        return self.book.apply(self.book.without_wild_dates(batch))

    def fit_surface(self) -> None:
        """Follow what has changed. If that fails the last surface stays, marked; if none, raise."""
        try:
            self.latest, self.updates = self._calibrate(), self.updates + 1
        except FitError as error:
            self.solutions, self.snapshot = {}, self.maker.snapshot()
            if self.latest is None:
                raise
            status: Status = "stale" if Reason.STALE in self.snapshot.standing else "degraded"
            self.latest = replace(self.latest, status=status, skipped={"surface": str(error)})
        finally:
            self.book.settle()

    def refit_models(self) -> None:
        """One warm step of Heston on the quotes of the last surface, if they have moved."""
        if "heston" not in self.settings.models or not self.solutions:
            return
        if self.spec.per_expiry:
            self.drop_heston("each expiry has a future of its own, and it models one underlying")
            return
        settings, last = self.settings.heston, self.models.get("heston")
        now, count, vol = present = self.book.now, self.maker.fits.counts.total(), self.vol
        seconds, solved = (now - self._modelled[0]) / SECOND, count - self._modelled[1]
        calm = abs(vol / self._modelled[2] - 1) < _VOL_MOVE
        if last and seconds < _REST and solved < _SOLVED_SHARE * len(self.solutions) and calm:
            return
        try:
            if last is not None:
                seconds = seconds if self._modelled[0] else 0.0
                fit = warm_fit(self.heston_problem(), vector(last), settings, seconds)
            else:
                fits, years = self.fits, self._inputs.years
                first, final = (
                    fits[at].mixture.atm_sd / math.sqrt(years(at)) for at in (min(fits), max(fits))
                )
                fit = cold_fit(
                    self.heston_problem(), self.heston_problem(True), (first, final), settings
                )
        except FitError as error:
            self.drop_heston(str(error))
        else:
            self.models, self._model_faults, self._modelled = {"heston": fit}, {}, present

    def drop_heston(self, cause: str) -> None:
        self.models, self._model_faults = {}, {"heston": cause}

    def calibration(self) -> Calibration:
        """The last surface, with the models as they are now."""
        assert self.latest is not None
        models, faults = self.models | self.other_fits, self._model_faults | self.other_faults
        if self.solutions and self.snapshot and (models or faults or self.latest.models):
            extension, clock = list[Slice](), self.latest.clock
            if heston := self.models.get("heston"):
                last = max(self.solutions)
                misfit = self._heston_misfit(heston)
                extension, tilts = self._extension.slices(
                    vector(heston), misfit, self.mixture(last), last, clock.now
                )
                clock = replace(clock, tilts={**clock.tilts, **tilts})
            self.latest = replace(
                self.latest,
                clock=clock,
                slices=Slices(clock.now, self.snapshot, self.solutions, extension),
                models=models,
                skipped=self._skipped | faults,
            )
        return self.latest

    def _heston_misfit(self, fit: ModelFit) -> float:
        """Its error as a share of the volatility, if that can vouch for its term structure."""
        telling = fit.quotes >= _TELLING[0] and len(self.solutions) >= _TELLING[1]
        in_vol = self.settings.heston.error in ("vega", "vol")
        return fit.error / self.vol if telling and in_vol else math.inf

    def heston_problem(self, thinned: bool = False) -> HestonProblem:
        settings, theta = self.settings.heston, self.term.prior.theta
        return heston_problem(self.fits, self._inputs.now, settings, theta, thinned, self._tie())

    def other_models_round(self, seed: int | None = None) -> Round:
        """The work of refitting the models beside Heston. With a `seed` it anneals them too."""
        smiles = smiles_of(self.fits, self.book.now, self.settings.heston)
        return Round(self.settings.other_models, smiles, self.other_fits, self._tie(), seed)

    def _tie(self) -> Tie | None:
        history, weight = self.history, self.settings.history.penalty
        if not (weight and history and self.latest):
            return None
        curve = self.latest.curve
        carry = math.log(curve.forward(1.0) / curve.forward(1e-6))
        return Tie(weight, carry, history.mean, history.volatility**2)

    def snapshot_taker(self) -> Callable[[], ModelSample]:
        """It gives the quotes and the models as they are now. Until it is called, it is free."""
        terms = self.solutions, self.snapshot, self.settings.heston, self.models | self.other_fits
        return partial(_model_sample, self.book.now, *terms)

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
        book, rules = self.book, self.settings.filter
        assert self.snapshot is not None
        structures = [
            replace(structure, reason=structure_reason(structure, book.now, rules))
            for structure in book.structures.values()
        ]
        return Rejections(
            self.underlying,
            Image(None, slice(None), book.rows, 0) if self.is_lone else book.image(),
            tuple(book.sources),
            structures,
            book.level,
            self.snapshot,
            self.latest.curve if self.latest and self.solutions else None,
            self._inputs,
            rules.outlier_spreads,
        )

    def rejections_of_failure(self) -> Rejections | None:
        """After a fit that failed, if it got as far as judging the quotes."""
        return self.rejections() if self.snapshot else None

    def _calibrate(self) -> Calibration:
        book, maker, rules = self.book, self.maker, self.settings.filter
        book.forget_the_past()
        live = [s for s in book.structures.values() if not structure_reason(s, book.now, rules)]
        futures, standing = book.underliers(), self._standing.reasons()
        quoted = CarryInputs(
            book.now, self.spec, self.settings.carry, futures.pop(0, None), futures
        )
        maker.update(book, standing, live, quoted, self.term)
        fits, snapshot = maker.fits, maker.snapshot()
        self.term.follow(book.now, snapshot.levels)

        expiries, forwards, discounts = snapshot.nodes
        self._inputs = quoted.believed(expiries, forwards)._replace(stock=fits.stock)
        curve = published_curve(expiries, forwards, discounts, self._inputs)
        if not math.isfinite(np.add(curve.forwards, curve.discounts).sum()):
            raise FitError("the surface failed the gate")
        if fits.solutions is not self.solutions:
            self._unreliable = unreliable_of(fits.solutions, not self.spec.per_expiry)
        self.solutions, self.snapshot = fits.solutions, snapshot
        fitted = CarryCurve(
            (expiries - book.now) / YEAR, forwards, discounts, None, curve.dividends
        )
        failed = self.health.check(snapshot.findings, standing, self._unreliable, fitted, quoted)
        left_out = {to_iso(expiry): why for expiry, why in fits.skipped.items()}
        self._skipped = left_out | self._unreliable.causes | failed
        sound = not failed and all(why in HARMLESS for why in left_out.values())
        return Calibration(
            self.underlying,
            self.term.clock(book.now),
            "live" if sound else "degraded",
            curve,
            Slices(book.now, self.snapshot, self.solutions),
            skipped=self._skipped,
            stickiness=snapshot.stickiness,
            market=self.origin.market or None,
            assumed=self.origin.assumed | fits.assumed,
        )
