"""Forwards and discount factors at any time, from their values at the quoted expiries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from volfeed.numerics.arrays import Floats

TRUSTED_SPAN = 0.05  # years: a yield seen over much less than this is mostly noise


@dataclass(frozen=True, eq=False)
class CarryCurve:
    """What is interpolated is the prepaid forward with its dividends put back.

    That is smooth, so the forward itself drops on each dividend's own date.
    """

    years: Floats
    forwards: Floats
    discounts: Floats
    spot: float | None = None
    dividends: tuple[tuple[float, float], ...] = ()  # (years to the ex-date, amount)
    per_expiry: bool = False  # each has a future of its own, which no carry ties to the spot
    borrow: float | None = None  # a year. It is in the forwards already
    dividends_implied: bool = False
    on_future: bool = False  # exercise delivers a future, whatever the spot does
    implied_spot: float | None = None  # of a stock, at which its American options are exercised

    def discount(self, years: float) -> float:
        if node := self._nodes.get(years):
            return node[1]
        if years > self.years[-1]:
            return float(self.discounts[-1] ** (years / self.years[-1]))
        return float(np.exp(np.interp(years, *self._log_discounts)))

    def forward(self, years: float) -> float:
        if node := self._nodes.get(years):
            return node[0]
        if self.per_expiry:
            return float(np.interp(years, self.years, self.forwards))
        times, logs = self._from_the_spot
        span = times[-1] - times[0]
        slope = (logs[-1] - logs[0]) * span / (span**2 + TRUSTED_SPAN**2)
        beyond = years - min(max(years, times[0]), times[-1])
        prepaid = float(np.exp(np.interp(years, times, logs) + slope * beyond))
        return max(prepaid - self.dividends_to(years), 1e-6 * prepaid) / self.discount(years)

    def dividends_to(self, years: float) -> float:
        """The present value of the scheduled dividends up to a time."""
        return sum(amount * self.discount(at) for at, amount in self.dividends if at <= years)

    @cached_property
    def _nodes(self) -> dict[float, tuple[float, float]]:
        values = zip(self.forwards.tolist(), self.discounts.tolist(), strict=True)
        return dict(zip(self.years.tolist(), values, strict=True))

    @cached_property
    def _log_discounts(self) -> tuple[Floats, Floats]:
        return np.append(0.0, self.years), np.append(0.0, np.log(self.discounts))

    @cached_property
    def log_prepaid(self) -> Floats:
        paid = [self.dividends_to(years) for years in self.years] if self.dividends else 0.0
        return np.log(self.forwards * self.discounts + paid)

    @cached_property
    def _from_the_spot(self) -> tuple[Floats, Floats]:
        if self.spot is None:
            return self.years, self.log_prepaid
        return np.append(0.0, self.years), np.append(np.log(self.spot), self.log_prepaid)
