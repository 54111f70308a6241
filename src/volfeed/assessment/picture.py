"""What the engine reads of a surface's maker, which is a lone fit or a tracker."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.solution import Solution
from volfeed.fitting.term.term_fit import Levels, TermFit
from volfeed.market.book import Book
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Codes, Floats, Ints
from volfeed.pricing.mixture import Mixture


class Tally(NamedTuple):
    """The counts of one expiry's quotes."""

    quotes: int
    rejected: int
    two_sided: int  # of those that are fitted
    inside: int


class Findings(NamedTuple):
    """The counts that the status goes by."""

    near: int  # fresh two-sided quotes within a standard deviation of the money
    missed: int  # of those
    rejected: int  # by the fit
    priced: int
    unconfirmed: float = 0.0  # the level's log move since the last option quote


class Picture(Protocol):
    """The expiries and the rejections at one moment. Later updates do not change it."""

    @property
    def standing(self) -> Codes:
        """Each row's reason before the fit."""

    @property
    def reasons(self) -> Codes:
        """Each row's reason after it."""

    @property
    def mixtures(self) -> Mapping[int, Mixture]: ...

    @property
    def tallies(self) -> Mapping[int, Tally]: ...

    def mixture(self, expiry: int) -> Mixture: ...


class Maker(Protocol):
    solutions: dict[int, Solution]  # never changed in place
    skipped: dict[int, str]  # the expiries that are left out, and why
    assumed: dict[str, str]  # of the carry
    stock: StockCarry | None
    count: int  # of the expiries solved so far

    @property
    def vol(self) -> float:
        """At the money, of the expiry nearest a month."""

    @property
    def stickiness(self) -> float: ...

    def update(
        self, book: Book, standing: Codes, structures: Sequence[Structure], inputs: CarryInputs,
        term: TermFit,
    ) -> None:  # fmt: skip
        """Bring the surface to the book, or raise `FitError`."""

    def nodes(self) -> tuple[Ints, Floats, Floats]:
        """Return the expiries of the surface, with their forwards and discount factors."""

    def levels(self) -> Levels: ...

    def findings(self) -> Findings: ...

    def picture(self) -> Picture: ...
