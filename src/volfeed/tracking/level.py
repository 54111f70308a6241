"""The level of the market, and the smile's response to it."""

import math
from dataclasses import dataclass, field

import numpy as np

from volfeed.market.book import Book
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.numerics.arrays import Floats
from volfeed.tracking.motion import STRETCH_WALK

_ALIVE = 10 * SECOND  # since its last tick, for a future or spot to anchor the level
_WILDEST_TICK = 0.3
_BUSY = 10.0  # in trading hours the level's variance comes so much faster than over a year
_BASIS = 0.25  # the share of it that a live future or spot leaves open
_FASTEST, _MEMORY = 100.0, 0.5  # times the usual pace; and the seconds over which it is measured
_STEP = 0.05  # daily standard deviations: a smaller move is mostly the bounce of the spread
_NOISE, _WANDER = 0.3, 0.03  # of the response: in one move, and from one to the next
_RESPONSES = (-1.0, 3.0)


@dataclass
class Walk:
    """Of a logarithm that the options reveal. Its fields are part of the stored format."""

    variance: float = 0.0  # of what is not yet known
    pace: float = 0.0  # the variance a second of its latest moves

    def age(self, seconds: float, usual: float) -> float:
        pace = min(max(self.pace, usual), _FASTEST * usual)
        self.variance = min(self.variance + pace * seconds + 1e-12, 1.0)
        return self.variance

    def note(self, move: float, variance: float, seconds: float) -> None:
        self.variance = variance
        if seconds:
            self.pace -= math.expm1(-seconds / _MEMORY) * (move**2 / seconds - self.pace)


@dataclass
class Level:
    """Its fields are part of the stored format."""

    seen: float = math.nan  # the future or spot at the last update, over the book's basis
    unconfirmed: float = 0.0  # its log move since the last option quote
    # The level's, then that of a stretch of all expiries, and that of a stretch of the short ones.
    walks: list[Walk] = field(default_factory=lambda: [Walk(), Walk(), Walk()])

    def tick(self, book: Book) -> float:
        """The log move of the future or spot. A mistyped one is no move."""
        level = book.level / book.basis
        move = math.log(level / self.seen) if self.seen > 0 and level > 0 else 0.0
        if abs(move) > _WILDEST_TICK:
            return 0.0
        self.seen, self.unconfirmed = level, self.unconfirmed + move
        return move

    def is_anchored(self, book: Book) -> bool:
        return self.seen > 0 and book.now - int(book.history.times[-1]) < _ALIVE

    def age(self, seconds: float, vol: float, anchored: bool) -> Floats:
        """Return the variance of each walk."""
        usual = vol**2 * _BUSY * SECOND / YEAR * (_BASIS if anchored else 1.0)
        paces = zip(self.walks, (usual, STRETCH_WALK, STRETCH_WALK), strict=True)
        return np.array([walk.age(seconds, pace) for walk, pace in paces])

    def confirm(self, book: Book, moves: Floats, variances: Floats, seconds: float) -> None:
        """Options have come, so many `seconds` after the last update, and shown these moves."""
        self.seen, self.unconfirmed = book.level / book.basis, 0.0
        for walk, move, variance in zip(
            self.walks, moves.tolist(), variances.tolist(), strict=True
        ):
            walk.note(move, variance, seconds)


@dataclass
class Response:
    """The skew-stickiness ratio: volatility at the money moves by it, times the skew, times the
    level's log move. Its fields are part of the stored format."""

    ratio: float
    variance: float = 0.5**2
    # Since it was last estimated: the level's move, the smile's slide, and the time.
    move: float = 0.0
    slide: float = 0.0
    seconds: float = 0.0

    def follow(self, move: float, seconds: float) -> None:
        self.move, self.slide = self.move + move, self.slide + self.ratio * move
        self.seconds += seconds

    def learn(self, slide: float, noise: float, likeness: float, vol: float) -> None:
        """From a further `slide`, of variance `noise`. A stretch looks like `likeness` as much."""
        self.slide += slide
        if abs(self.move) < _STEP * vol * math.sqrt(DAY / YEAR):
            return
        noise = (noise + STRETCH_WALK * self.seconds * likeness**2) / self.move**2 + _NOISE**2
        surprise, variance = self.slide / self.move - self.ratio, self.variance + _WANDER**2
        gain = variance / (variance + max(noise, surprise**2 / 4))  # a jump in volatility is none
        self.ratio = min(max(self.ratio + gain * surprise, _RESPONSES[0]), _RESPONSES[1])
        self.variance = min(variance * (1 - gain), 0.5**2)
        self.move = self.slide = self.seconds = 0.0
