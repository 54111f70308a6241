"""The pure fit of one book, as the engine reads it. Nothing is tracked."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from volfeed.assessment.snapshot import Findings, Tally
from volfeed.config.calibration import FilterSettings
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.fit import Fit, Terms, fit, quotes_of, require_prices
from volfeed.fitting.smile.outliers import outlier_reasons
from volfeed.fitting.solution import Solution
from volfeed.fitting.term.term_fit import Levels, TermFit
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, YEAR
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calibration import Calibration


class LoneFit:
    """A `Maker` for one update, and its own `Fits` and `Snapshot`."""

    restless = ()

    def __init__(
        self, spec: ContractSpec, rules: FilterSettings, prior: Calibration | None
    ) -> None:
        self._spec, self._rules, self._prior = spec, rules, prior
        self.solutions: dict[int, Solution] = {}
        self.skipped: dict[int, str] = {}
        self.assumed: dict[str, str] = {}
        self.stock: StockCarry | None = None
        self.counts, self.vol, self.stickiness = Counter[str](), math.nan, spec.stickiness
        self.standing: Codes = np.zeros(0, np.uint8)
        self.reasons = self.standing

    def update(
        self, book: Book, standing: Codes, structures: Sequence[Structure], inputs: CarryInputs,
        term: TermFit,
    ) -> None:  # fmt: skip
        self.standing, self.reasons, self._spans = standing, standing.copy(), book.spans
        quotes = quotes_of(book, standing, structures, self._spec)
        require_prices(bool(quotes.chains), standing)
        terms = Terms(inputs, term.clock(book.now), self._rules)
        self._fit: Fit = fit(quotes, terms, self._prior)
        posterior, self.solutions, fitted, self.skipped = self._fit
        self.assumed, self.stock = posterior.assumed, posterior.inputs.stock
        moneyness = self._rules.moneyness
        self._counts = np.zeros((len(self.solutions), 6), np.int64)
        for counts, (at, solution) in zip(self._counts, self.solutions.items(), strict=True):
            own = solution.fit
            judged = own.evidence.bands, own.value, own.far, own.interpolated, own.mixture.atm_sd
            _judge(self.reasons, counts, fitted[at], *judged, moneyness or (0.0, math.inf))
        month = min(self.solutions, key=lambda at: abs(at - book.now - 30 * DAY))
        self.vol = self.mixture(month).atm_sd * math.sqrt(YEAR / (month - book.now))

    @property
    def fits(self) -> "LoneFit":
        return self

    @property
    def nodes(self) -> tuple[Ints, Floats, Floats]:
        carries = np.array([self._fit.posterior.carries[at] for at in self.solutions])
        return np.array([*self.solutions]), carries[:, 0].copy(), carries[:, 1].copy()

    @property
    def levels(self) -> Levels:
        fits = [own.fit for own in self.solutions.values()]
        fits = [own for own in fits if not own.interpolated] or fits
        columns = (
            [own.mixture.atm_sd for own in fits],
            [own.evidence.backbone.error for own in fits],
        )
        return Levels(np.array([own.evidence.expiry for own in fits]), *map(np.array, columns))

    @property
    def findings(self) -> Findings:
        _, rejected, _, _, near, missed = self._counts.sum(axis=0).tolist()
        return Findings(near, missed, rejected, sum(map(len, self._fit.chains.values())))

    def snapshot(self) -> "LoneFit":
        return self

    @cached_property
    def mixtures(self) -> dict[int, Mixture]:
        return {at: own.fit.mixture for at, own in self.solutions.items()}

    def mixture(self, expiry: int) -> Mixture:
        return self.solutions[expiry].fit.mixture

    @cached_property
    def tallies(self) -> dict[int, Tally]:
        return {
            at: Tally(
                own[0],
                int(np.count_nonzero(self.reasons[self._spans.get(at, slice(0))])),
                *own[2:4],
            )
            for at, own in zip(self.solutions, self._counts.tolist(), strict=True)
        }


@kernel
def _judge(
    reasons: Codes, counts: Ints, chain: Records, bands: Records, values: Floats, far: Bools,
    interpolated: bool, sd: float, moneyness: tuple[float, float],
) -> None:  # fmt: skip
    """Write one expiry's rejections into the book's `reasons`. Count the quotes that are accepted,
    rejected, fitted and two-sided, inside, near the money, and missed there."""
    verdicts = outlier_reasons(bands, values, far, interpolated)
    for n in range(len(chain)):
        band = bands[n]
        verdict = (
            verdicts[n] if moneyness[0] <= band["x"] <= moneyness[1] else Reason.OUT_OF_RANGE.value
        )
        reasons[chain[n]["place"]] = verdict
        counted = band["fitted"] and band["high"] - band["low"] < math.inf
        inside = band["low"] - 1e-12 <= values[n] <= band["high"] + 1e-12
        near = band["firm"] and chain[n]["spread"] >= 0 and abs(band["x"] - 1) < sd
        near &= counted or not verdict
        counts[0] += not verdict
        counts[1] += verdict >= Reason.ARBITRAGE.value
        counts[2], counts[3] = counts[2] + counted, counts[3] + (counted and inside)
        counts[4], counts[5] = counts[4] + near, counts[5] + (near and not inside)
