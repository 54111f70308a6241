"""Han's penalty, which draws a model's mean and variance of returns to history's."""

import math
from typing import NamedTuple


class Tie(NamedTuple):
    """It adds `weight` times the two squared gaps to the mean squared error. Each is of a year.

    A model's mean log return is the carry less half its variance. So both gaps depend on the
    variance alone, and their squares add up to one square and a constant. The constant is left
    out: it would move no minimum, but would blunt every test of a relative gain in the cost.
    """

    weight: float
    carry: float  # the forward's rate of growth
    mean: float
    variance: float

    @property
    def slope(self) -> float:
        """Of the residual, by the model's variance."""
        return math.sqrt(1.25 * self.weight)

    def residual(self, variance: float) -> float:
        """Its square is the penalty on a model with this variance in the long run."""
        return self.slope * (variance - (self.variance + (self.carry - self.mean) / 2) / 1.25)
