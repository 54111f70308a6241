"""What the engine reads of a surface's maker, which is a lone fit or a tracker."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.solution import Solution
from volfeed.fitting.term.term_fit import Levels, TermFit
from volfeed.market.book import Book
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Codes, Floats, Ints
from volfeed.pricing.mixture import Mixture

# The share of quotes near the money that must have changed, for silence to be a fault.
RESTLESS = 0.4


class Tally(NamedTuple):
    """The counts of one expiry's quotes."""

    quotes: int
    rejected: int
    two_sided: int  # of those that are fitted
    inside: int


class Confirmation(NamedTuple):
    """How far the quotes near the money vouch for a tracked surface. Shares are of those quotes."""

    unconfirmed: float = 0.0  # the share that is from before a jump, which is not yet measured
    move: float = 0.0  # the level's log move since the last option quote
    frozen: float = 0.0  # the share that is repeated, though the level has left it
    frozen_source: str = ""  # of one such quote
    frozen_move: float = 0.0  # the level's log move since that quote changed
    overtaken: float = 0.0  # the share that the level has left, repeated or not
    tight: float = 0.0  # the share that an ordinary move would soon leave


class Findings(NamedTuple):
    """The counts that the status goes by."""

    near: int  # fresh two-sided quotes within a standard deviation of the money
    missed: int  # of those
    rejected: int  # by the fit
    priced: int
    confirmation: Confirmation = Confirmation()


class Snapshot(Protocol):
    """The expiries and the rejections at one moment. Later updates do not change it."""

    vol: float  # at the money, of the expiry nearest a month
    stickiness: float
    standing: Codes  # each row's reason before the fit

    @property
    def reasons(self) -> Codes:
        """Each row's reason after the fit."""

    @property
    def nodes(self) -> tuple[Ints, Floats, Floats]:
        """The expiries of the surface, with their forwards and discount factors."""

    @property
    def levels(self) -> Levels: ...

    @property
    def findings(self) -> Findings: ...

    @property
    def restless(self) -> Collection[int]:
        """The expiries whose quotes cannot rightly stand still."""

    @property
    def mixtures(self) -> Mapping[int, Mixture]: ...

    @property
    def tallies(self) -> Mapping[int, Tally]: ...

    def mixture(self, expiry: int) -> Mixture: ...


class Fits(Protocol):
    """The last fit of each expiry."""

    solutions: dict[int, Solution]  # never changed in place
    skipped: dict[int, str]  # the expiries that are left out, and why
    assumed: dict[str, str]  # of the carry
    stock: StockCarry | None
    counts: Counter[str]  # of the expiries fitted so far, by reason


class Maker(Protocol):
    @property
    def fits(self) -> Fits: ...

    def update(
        self, book: Book, standing: Codes, structures: Sequence[Structure], inputs: CarryInputs,
        term: TermFit,
    ) -> None:  # fmt: skip
        """Bring the surface to the book, or raise `FitError`."""

    def snapshot(self) -> Snapshot: ...
