"""Mixtures at some expiries, carried to every time without calendar arbitrage."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from volfeed.market.arrays import Floats
from volfeed.models.mixture import Mixture
from volfeed.models.quantile_interpolation import QuantileBlend

Law = Mixture | QuantileBlend

_LEAST_VOL = 0.005
# Times the volatility at the money. Short expiries' far bids of one tick leave a valley in the
# density, where Dupire's ratio would reach thousands of percent.
_MOST = 30.0
_NEGLIGIBLE = 1e-10  # x times the density, below which Dupire's ratio is noise over noise
_NEAREST = 1e-12  # that a share comes to 0 or 1


@dataclass(frozen=True, eq=False)
class TermStructure:
    years: Sequence[float]
    mixtures: Sequence[Mixture]

    def at(self, years: float) -> Law:
        after = bisect_left(self.years, years)
        if 0 < after < len(self.years) and years < self.years[after]:
            return self._blend(after, years)[0]
        return self.mixture_at(years)

    def mixture_at(self, years: float) -> Mixture:
        """Shrink the first mixture, blend two neighbours, or add variance to the last."""
        after = bisect_left(self.years, years)
        if after == len(self.years):
            return self.mixtures[-1].diffused(self._final_rate() * (years - self.years[-1]))
        if years == self.years[after]:
            return self.mixtures[after]
        if after == 0:
            return self.mixtures[0].scaled(math.sqrt(years / self.years[0]))
        share = self._blend(after, years)[0].share
        return self.mixtures[after - 1].blended(self.mixtures[after], share)

    def local_vol(self, x: Floats, years: float) -> Floats:
        """Dupire's formula, with no finite differences."""
        after = bisect_left(self.years, years)
        if after == len(self.years):
            return np.full(len(x), math.sqrt(self._final_rate()))
        if after == 0:
            x = np.clip(x, *_meaningful(law := self.mixture_at(years)))
            factor = math.sqrt(years / self.years[0])
            slope = self.mixtures[0].scaling_slope(factor, x) * factor / (2 * years)
            density = law.density(x)
        else:
            blend, pace = self._blend(after, years)
            ends = _meaningful(blend.early), _meaningful(blend.late)
            x = np.clip(x, *(ends[0] + blend.share * (ends[1] - ends[0])))
            _, density, by_share = blend.terms(x)
            slope = by_share * pace
        variance = 2 * np.maximum(slope, 0.0) / (x * np.maximum(x * density, 1e-200))
        early, late = (0.0, 0.0), (self.years[after], self.mixtures[after].atm_sd ** 2)
        if after:
            early = self.years[after - 1], self.mixtures[after - 1].atm_sd ** 2
        usual = max(late[1] / late[0], (late[1] - early[1]) / (late[0] - early[0]))
        vol: Floats = np.clip(np.sqrt(variance), _LEAST_VOL, _MOST * math.sqrt(usual) + _LEAST_VOL)
        return vol

    def _blend(self, after: int, years: float) -> tuple[QuantileBlend, float]:
        """At the share that makes at-the-money variance linear in time; and the share's slope."""
        early, late = self.mixtures[after - 1], self.mixtures[after]
        span = self.years[after] - self.years[after - 1]
        elapsed = (years - self.years[after - 1]) / span
        sd = math.sqrt(early.atm_sd**2 + elapsed * (late.atm_sd**2 - early.atm_sd**2))
        both = early.atm_sd + late.atm_sd
        share = min(max(elapsed * both / (early.atm_sd + sd), _NEAREST), 1 - _NEAREST)
        return QuantileBlend(early, late, share), both / (2 * sd * span)

    def _final_rate(self) -> float:
        """The variance a year that goes on after the last expiry."""
        return self.mixtures[-1].atm_sd ** 2 / self.years[-1]


def _meaningful(law: Mixture) -> Floats:
    """The range of x outside which the local volatility is held at its last value."""
    probes = np.exp(np.unique(law.log_means + np.outer([-6, -3, 0, 3, 6], law.widths)))
    ends: Floats = probes[probes * law.density(probes) >= _NEGLIGIBLE][[0, -1]]
    return ends
