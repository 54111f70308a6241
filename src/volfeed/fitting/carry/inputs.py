"""What is known of the carry beside the options."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import CarrySettings
from volfeed.fitting.carry.stock import StockCarry
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.numerics.arrays import Floats, Ints

SAME_DAY, SAME_FIXING = DAY // 2, 3600 * SECOND

_USUAL_RATES, _DEFAULT_RATE = {"INR": 0.06, "CNY": 0.02}, 0.04


def delivery_lag(spec: ContractSpec) -> int:
    """The longest by which the future that an option delivers outlives it."""
    if spec.per_expiry:  # one that settles in cash, as on VIX, is not delivered
        return 10 * DAY * (spec.exercise == "american")
    return 100 * YEAR * (spec.underlier == "future")


class CarryInputs(NamedTuple):
    now: int
    spec: ContractSpec
    settings: CarrySettings
    spot: float | None
    futures: Mapping[int, float]
    stock: StockCarry | None = None
    needs_rate: bool = False  # the options are American, or all of one kind: the fit turns on it

    @property
    def default_rate(self) -> float:
        """What is believed before the quotes are seen."""
        return _USUAL_RATES.get(self.spec.currency, _DEFAULT_RATE * self.needs_rate)

    @property
    def borrow(self) -> float | None:
        return self.stock.borrow if self.stock else self.settings.borrow

    def years(self, expiry: int) -> float:
        return (expiry - self.now) / YEAR

    def given_rates(self, years: Floats) -> Floats | None:
        """None if they are left to the options."""
        if self.spec.premium == "futures-style":
            return np.zeros(len(years))
        return self.configured_rates(years) if self.settings.zero_rates else None

    def configured_rates(self, years: Floats) -> Floats:
        rates: Floats = np.interp(years, *np.array(self.settings.zero_rates).T)
        return rates

    def dividends(self) -> tuple[tuple[float, float], ...]:
        """The configured schedule, or else the implied one."""
        if not self.settings.dividends:
            return self.stock.ahead(self.now) if self.stock else ()
        opens = self.spec.opens
        dated = (
            (self.years(self.spec.instant(datetime.combine(paid.ex_date, opens))), paid.amount)
            for paid in self.settings.dividends
        )
        return tuple(sorted(dividend for dividend in dated if dividend[0] > 0))

    def future_for(self, expiry: int) -> float | None:
        """The future that expires with these options, or that they deliver."""
        # An afternoon weekly cannot deliver the future that settled that morning.
        earliest = expiry - (SAME_FIXING if self.spec.underlier == "future" else SAME_DAY)
        at = min((at for at in self.futures if at > earliest), default=None)
        return (
            self.futures[at]
            if at and at <= expiry + max(delivery_lag(self.spec), SAME_DAY)
            else None
        )

    def believed(self, expiries: Ints, forwards: Floats) -> "CarryInputs":
        """Without a spot or future that these rising expiries' forwards show to be mistyped."""
        if not len(expiries):
            return self

        def believable(expiry: int, price: float) -> bool:
            at = max(expiry, self.now)
            after = int(expiries.searchsorted(at))
            around = range(max(after - 1, 0), min(after + 1, len(expiries)))
            apart, nearest = min((abs(int(expiries[j]) - at), j) for j in around)
            return abs(math.log(price / forwards[nearest])) < 0.3 + 0.3 * apart / YEAR

        return self._replace(
            spot=self.spot if self.spot and believable(0, self.spot) else None,
            futures={at: price for at, price in self.futures.items() if believable(at, price)},
        )
