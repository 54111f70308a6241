"""How a forward moves with the spot, with time and with the rate.

A quoted spot is often older than the options, and over a few days the gap would read as an
enormous yield. So the carry is measured from the spot that the forwards imply.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from volfeed.errors import InputError
from volfeed.pricing.american import Exercise
from volfeed.surface.carry_curve import TRUSTED_SPAN, CarryCurve

_NEAR, _FEWEST = 0.5, 4  # years after the first expiry, and expiries, that show the present yield
_AGREEING = 0.005  # a yield: the quoted spot stands if it implies one this close to theirs


class Motion(NamedTuple):
    """Of one expiry's forward. With no spot, the forward itself is the underlying."""

    by_spot: float
    by_time: float  # with the spot held
    by_rate: float
    carry: float  # the rate less the yield
    has_spot: bool


class SpotCarry:
    def __init__(self, curve: CarryCurve) -> None:
        self._curve = curve
        self.spot = curve.implied_spot
        if curve.spot and not (self.spot or curve.per_expiry):
            self.spot = _implied_spot(curve, curve.spot)

    @property
    def level(self) -> float:
        """What users know as the underlying's: the quoted spot, or else the first forward."""
        return (self._curve.spot or self.spot) if self.spot else float(self._curve.forwards[0])

    def motion(self, years: float) -> Motion:
        if self.spot is None:
            return Motion(1.0, 0.0, 0.0, 0.0, False)
        curve, horizon = self._curve, max(years, float(self._curve.years[0]))
        forward, rate = curve.forward(years), self._rate(years) if curve.dividends else 0.0
        paid = [(at, amount * math.exp(-rate * at)) for at, amount in curve.dividends]
        risky = self.spot - sum(worth for at, worth in paid if at <= horizon)
        carry = math.log(curve.forward(horizon) / max(risky, 1e-6 * self.spot)) / horizon
        ratio, paid = math.exp(carry * years), [own for own in paid if own[0] <= years]
        return Motion(
            ratio,
            -carry * forward - ratio * rate * sum(worth for _, worth in paid),
            years * forward + ratio * sum(at * worth for at, worth in paid),
            carry,
            True,
        )

    def exercise(self, years: float) -> Exercise:
        curve, rate = self._curve, self._rate(years)
        if self.spot is None or curve.on_future:
            return Exercise(curve.forward(years), years, rate, None, ())
        dividends = tuple(sorted(own for own in curve.dividends if 0 < own[0] <= years))
        return Exercise(
            curve.forward(years), years, rate, rate - self.motion(years).carry, dividends
        )

    def moved(self, level: float) -> CarryCurve:
        curve, change = self._curve, level - self.level
        ratios = np.array([self.motion(years).by_spot for years in curve.years.tolist()])
        forwards = curve.forwards + change * ratios
        if not (0 < level < math.inf and (forwards > 0).all()):
            raise InputError(
                f"a level must be finite and leave every forward positive, not {level}"
            )
        spot = curve.spot and (level if self.spot else curve.spot * level / self.level)
        return replace(
            curve, forwards=forwards, spot=spot, implied_spot=self.spot and self.spot + change
        )

    def _rate(self, years: float) -> float:
        return -math.log(self._curve.discount(years)) / years


def _implied_spot(curve: CarryCurve, spot: float) -> float:
    """The first expiry's prepaid forward, taken back to today at the near expiries' own yield."""
    count = max(int(curve.years.searchsorted(curve.years[0] + _NEAR)), _FEWEST)
    years, logs = curve.years[:count], curve.log_prepaid[:count]
    first, span = float(years[0]), float(years[-1] - years[0])
    quoted = (math.log(spot) - logs[0]) / first
    if len(years) == 1:
        payout = quoted * min(first / TRUSTED_SPAN, 1.0) ** 2
    else:  # the median slope, which a lump of dividends does not move
        early, late = np.triu_indices(len(years), 1)
        slopes = (logs[early] - logs[late]) / (years[late] - years[early])
        payout = float(np.median(slopes)) * min(span / TRUSTED_SPAN, 1.0) ** 2
        payout = sorted([payout, quoted, 0.0])[1] if len(years) == 2 else payout
    trust = min(max(2 - abs(quoted - payout) / _AGREEING, 0.0), 1.0)
    return math.exp(logs[0] + first * (payout + trust * (quoted - payout)))
