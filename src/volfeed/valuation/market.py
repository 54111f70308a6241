"""The underlying of a valuation, and the rules that given numbers must keep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from volfeed.errors import InputError
from volfeed.numerics.arrays import Floats

_POSITIVE, _RATE = (1e-12, 1e12, "above 0"), (-0.5, 1.0, "a fraction from -0.5 to 1")
_VOL, _PACE = (1e-6, 10.0, "a fraction above 0, up to 10"), (0.0, 1e4, "from 0 to 10,000")
_RULES = {
    **dict.fromkeys(("spot", "strike", "barrier", "alpha"), _POSITIVE),
    **dict.fromkeys(("rate", "dividend_yield"), _RATE),
    **dict.fromkeys(("sigma", "sigma1", "sigma2", "theta", "hedge_vol"), _VOL),
    **dict.fromkeys(("lambda1", "lambda2", "nu", "b"), _PACE),
    **dict.fromkeys(("kappa", "xi"), (1e-6, 1e3, "above 0, up to 1,000")),
    **dict.fromkeys(("a", "m"), (-100.0, 100.0, "from -100 to 100")),
    "years": (1e-9, 100.0, "above 0, up to 100"),
    "v0": (0.0, 100.0, "a variance from 0 to 100"),
    "rho": (-0.9999, 0.9999, "between -1 and 1"),
    "beta": (0.0, 1.0, "from 0 to 1"),
    "kurtosis": (3.0, 1e3, "from 3 to 1,000"),
    "regime": (1, 2, "1 or 2"),
    "steps": (1, 20_000, "a whole number from 1 to 20,000"),
    "paths": (100, 10**9, "a whole number from 100 to 1,000,000,000"),
    "hedges": (1, 5000, "a whole number from 1 to 5,000"),
    "cost": (0.0, 0.1, "a fraction from 0 to 0.1"),
    "seed": (0, 2**53, "a whole number from 0"),
}


def check(values: Mapping[str, object]) -> None:
    for name, value in values.items():
        low, high, rule = _RULES[name]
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
