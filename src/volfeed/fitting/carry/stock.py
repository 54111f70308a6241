"""What a stock's American options imply of its carry."""

from typing import NamedTuple

from volfeed.market.instants import YEAR


class StockCarry(NamedTuple):
    time: int  # at which its dividends were last looked for
    borrow: float  # a yield, with any dividends too small or too many to be told apart
    dividends: tuple[tuple[int, float], ...]  # when each goes ex, and its amount
    lift: float  # the implied spot, over the spot that the first forward alone would imply

    def ahead(self, now: int) -> tuple[tuple[float, float], ...]:
        """Return the dividends still to come, with the years until each."""
        return tuple(((at - now) / YEAR, amount) for at, amount in self.dividends if at > now)
