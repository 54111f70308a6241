"""Forwards and discount factors at any time, from their values at the quoted expiries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from volfeed.market.arrays import Floats

_TRUSTED_SPAN = 0.05  # years: a yield seen over much less than this is mostly noise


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

    def discount(self, years: float) -> float:
        at = int(self.years.searchsorted(years))
        if at < len(self.years) and self.years[at] == years:
            return float(self.discounts[at])
        if at == len(self.years):
            return float(self.discounts[-1] ** (years / self.years[-1]))
        return float(np.exp(np.interp(years, *self._log_discounts)))

    def forward(self, years: float) -> float:
        at = int(self.years.searchsorted(years))
        if at < len(self.years) and self.years[at] == years:
            return float(self.forwards[at])
        if self.per_expiry:
            return float(np.interp(years, self.years, self.forwards))
        times, logs = self._log_prepaid
        span = times[-1] - times[0]
        slope = (logs[-1] - logs[0]) * span / (span**2 + _TRUSTED_SPAN**2)
        beyond = years - min(max(years, times[0]), times[-1])
        prepaid = float(np.exp(np.interp(years, times, logs) + slope * beyond))
        return max(prepaid - self.dividends_to(years), 1e-6 * prepaid) / self.discount(years)

    def dividends_to(self, years: float) -> float:
        """The present value of the scheduled dividends up to a time."""
        return sum(amount * self.discount(at) for at, amount in self.dividends if at <= years)

    @cached_property
    def _log_discounts(self) -> tuple[Floats, Floats]:
        return np.append(0.0, self.years), np.append(0.0, np.log(self.discounts))

    @cached_property
    def _log_prepaid(self) -> tuple[Floats, Floats]:
        paid = np.array([self.dividends_to(years) for years in self.years])
        logs = np.log(self.forwards * self.discounts + paid)
        if self.spot is None:
            return self.years, logs
        return np.append(0.0, self.years), np.append(np.log(self.spot), logs)
