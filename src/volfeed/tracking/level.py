"""The ticks of the future or spot, by which the filter predicts."""

import math
from dataclasses import dataclass

from volfeed.market.book import Book
from volfeed.market.chain import WILDEST_LAG
from volfeed.market.instants import SECOND
from volfeed.numerics.arrays import Floats
from volfeed.tracking.kalman import BASIS, NOISE
from volfeed.tracking.quote_table import Arrivals

_ALIVE = 10 * SECOND  # since its last tick, for a future or spot to anchor the level


@dataclass
class Level:
    """Its fields are part of the stored format."""

    seen: float = math.nan  # the future or spot as last followed, over the book's basis
    unconfirmed: float = 0.0  # its log move since the last option quote
    ticked: float = 0.0  # the sum of the log moves that the surface has made with it

    def is_live(self, book: Book) -> bool:
        return self.seen > 0 and book.now - int(book.history.times[-1]) < _ALIVE

    def pending(self, book: Book, common: Floats) -> float:
        """Return the log move that is yet to be followed. What closes the basis is none, as the
        future or spot is then only catching up with the options."""
        tick, lead = self._tick(book), -float(common[BASIS])
        return tick - min(max(tick, min(lead, 0.0)), max(lead, 0.0))

    def follow(self, book: Book, common: Floats, arrivals: Arrivals, seconds: float) -> float:
        """Return the move to make. A wild one may be mistyped, so it waits for another tick, or for
        options that have jumped too."""
        tick, move, levels = self._tick(book), self.pending(book, common), book.history.levels
        again = len(levels) > 1 and abs(math.log(levels[-1] / levels[-2])) < WILDEST_LAG
        if abs(move) > WILDEST_LAG and not (again or 3 * arrivals.jumped > len(arrivals.arrived)):
            return 0.0
        if tick:
            common[BASIS] = (common[BASIS] + tick - move) * 0.5 ** (seconds / NOISE.half_life)
        self.seen, self.ticked = book.level / book.basis, self.ticked + move
        self.unconfirmed = 0.0 if len(arrivals.arrived) else self.unconfirmed + move
        return move

    def _tick(self, book: Book) -> float:
        ratio = book.level / book.basis / self.seen
        return math.log(ratio) if ratio > 0 else 0.0
