"""What a stock's American options imply of its carry."""

import math
from typing import NamedTuple

from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Floats


class StockCarry(NamedTuple):
    time: int  # at which it was fitted
    spot: float  # then
    rate: float  # the zero rate to a year
    slope: float
    borrow: float  # a yield, with any dividends too small or too many to be told apart
    rate_error: float
    dividends: tuple[tuple[int, float], ...]  # when each goes ex, and its amount
    quotes: int = 0  # in the book then
    lift: float = 1.0  # of the spot that the first forward implies, to agree with exercise values

    def rates(self, years: Floats) -> Floats:
        return self.rate + self.slope * bend(years)

    def prepaid(self, years: float, paid: float) -> float:
        """The discounted forward then, where dividends have this present value."""
        return max(self.spot - paid, 1e-3 * self.spot) * math.exp(-self.borrow * years)

    def ahead(self, now: int) -> tuple[tuple[float, float], ...]:
        """The dividends still to come, with the years until each."""
        return tuple(((at - now) / YEAR, amount) for at, amount in self.dividends if at > now)


def bend(years: Floats) -> Floats:
    """The shape of a curve of rates: -1 at once, 0 at a year, and 1 in the end."""
    return (years - 1) / (years + 1)
