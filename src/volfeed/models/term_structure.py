"""Mixtures at some expiries, carried to every time without calendar arbitrage."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from volfeed.market.arrays import Floats
from volfeed.models import black
from volfeed.models.mixture import Mixture

LOCAL_VOL_RANGE = (0.005, 20.0)
_NEGLIGIBLE = 1e-10  # x times the density, below which Dupire's ratio is noise over noise


@dataclass(frozen=True, eq=False)
class TermStructure:
    years: Sequence[float]
    mixtures: Sequence[Mixture]

    def at(self, years: float) -> Mixture:
        """Shrink the first mixture, blend two neighbours, or add variance to the last."""
        after = bisect_left(self.years, years)
        if after == len(self.years):
            return self.mixtures[-1].diffused(self._final_rate() * (years - self.years[-1]))
        if years == self.years[after]:
            return self.mixtures[after]
        if after == 0:
            return self.mixtures[0].scaled(math.sqrt(years / self.years[0]))
        return self.mixtures[after - 1].blended(self.mixtures[after], self._share(after, years)[0])

    def local_vol(self, x: Floats, years: float) -> Floats:
        """Dupire's formula, with both derivatives in closed form."""
        after = bisect_left(self.years, years)
        if after == len(self.years):
            return np.full(len(x), math.sqrt(self._final_rate()))
        law = self.at(years)
        mass = x * law.density(x)
        if mass.min(initial=1.0) < _NEGLIGIBLE:  # hold the last meaningful value in each tail
            probes = np.exp(np.unique(law.log_means + np.outer([-6, -3, 0, 3, 6], law.widths)))
            meaningful = probes[probes * law.density(probes) >= _NEGLIGIBLE]
            x = np.clip(x, meaningful[0], meaningful[-1])
            mass = x * law.density(x)
        if after == 0:
            factor = math.sqrt(years / self.years[0])
            slope = self.mixtures[0].scaling_slope(factor, x) * factor / (2 * years)
        else:
            gap = self.mixtures[after].time_value(x) - self.mixtures[after - 1].time_value(x)
            slope = gap * self._share(after, years)[1]
        variance = 2 * np.maximum(slope, 0.0) / (x * np.maximum(mass, 1e-300))
        vol: Floats = np.clip(np.sqrt(variance), *LOCAL_VOL_RANGE)
        return vol

    def _share(self, after: int, years: float) -> tuple[float, float]:
        """The later mixture's weight that makes at-the-money variance linear, and its slope."""
        early, late = self.mixtures[after - 1], self.mixtures[after]
        span = self.years[after] - self.years[after - 1]
        elapsed = years - self.years[after - 1]
        rise = late.atm_value - early.atm_value
        if rise < 1e-9 * late.atm_value:
            return elapsed / span, 1 / span
        rate = (late.atm_sd**2 - early.atm_sd**2) / span
        sd = math.sqrt(early.atm_sd**2 + rate * elapsed)
        share = (2 * float(ndtr(sd / 2)) - 1 - early.atm_value) / rise
        vega = math.exp(-sd * sd / 8) / black.ROOT_TWO_PI
        return min(max(share, 0.0), 1.0), vega * rate / (2 * sd * rise)

    def _final_rate(self) -> float:
        """The variance a year that goes on after the last expiry."""
        return self.mixtures[-1].atm_sd ** 2 / self.years[-1]
