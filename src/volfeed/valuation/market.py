"""The underlying of a valuation, and the rules that given numbers must keep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from volfeed.errors import InputError
from volfeed.numerics.arrays import Floats
from volfeed.pricing.families import FAMILIES, POSITIVE, VOLATILITY, Limit

_FINITE = -1e300, 1e300, "a finite number"
_RULES: dict[str, Limit] = {
    **dict.fromkeys(("spot", "strike", "barrier"), POSITIVE),
    **dict.fromkeys(("rate", "dividend_yield"), (-0.5, 1.0, "a fraction from -0.5 to 1")),
    "hedge_vol": VOLATILITY,
    "years": (1e-9, 100.0, "above 0, up to 100"),
    "steps": (1, 20_000, "a whole number from 1 to 20,000"),
    "paths": (100, 10**9, "a whole number from 100 to 1,000,000,000"),
    "hedges": (1, 5000, "a whole number from 1 to 5,000"),
    "cost": (0.0, 0.1, "a fraction from 0 to 0.1"),
    "seed": (0, 2**53, "a whole number from 0"),
}


def check(values: Mapping[str, object], family: str | None = None) -> None:
    """Refuse a missing or impossible number. The parameters of a `family` have its own limits."""
    rules = _RULES
    if family:
        own = FAMILIES[family]
        rules = rules | {name: own.limits.get(name, _FINITE) for name in own.parameters}
    for name, value in values.items():
        low, high, rule = rules[name]
        if value is None:
            raise InputError(f"{name} is needed")
        number = float(value) if isinstance(value, int | float | np.number) else math.nan
        if not low <= number <= high or (isinstance(low, int) and number % 1):
            raise InputError(f"{name} must be {rule}, not {value!r}")


@dataclass(frozen=True)
class Market:
    """Cash dividends are held in escrow: only the rest of the spot is random."""

    spot: float
    rate: float
    dividend_yield: float
    dividends: tuple[tuple[float, float], ...] = ()  # (years, amount), up to the expiry

    def escrow(self, times: Floats) -> Floats:
        """At each time, the value of the dividends still to come."""
        total = np.zeros(len(times))
        for at, amount in self.dividends:
            total += (times < at * (1 - 1e-12)) * amount * np.exp(-self.rate * (at - times))
        return total

    def forwards(self, times: Floats) -> Floats:
        """Of the random part."""
        risky = self.spot - self.escrow(np.zeros(1))[0]
        if risky <= 0:
            raise InputError(f"the dividends must be worth less than the spot, {self.spot:g}")
        forwards: Floats = risky * np.exp((self.rate - self.dividend_yield) * times)
        return forwards
