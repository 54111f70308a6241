"""Mixtures at some expiries, carried to every time without calendar arbitrage."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Floats
from volfeed.pricing.mixture import Mixture
from volfeed.surface.quantile_interpolation import QuantileBlend
from volfeed.surface.vol_clock import VolClock

Law = Mixture | QuantileBlend

_LEAST_VOL = 0.005
# Times the volatility at the money. Short expiries' far bids of one tick leave a valley in the
# density, where Dupire's ratio would reach thousands of percent.
_MOST = 30.0
_NEGLIGIBLE = 1e-10  # x times the density, below which Dupire's ratio is noise over noise
_NEAREST = 1e-12  # that a share comes to 0 or 1
_DAY, _BY_WEEKS = 1 / 365, 63 / 365


class TermStructure:
    """At-the-money variance grows by the clock, and sets how far a law has moved on."""

    def __init__(
        self, expiries: Sequence[int], mixtures: Sequence[Mixture], clock: VolClock
    ) -> None:
        self.years = [(expiry - clock.now) / YEAR for expiry in expiries]
        self.mixtures, self.clock = mixtures, clock
        self._tilts = [clock.tilts.get(expiry, 0.0) for expiry in expiries]

    def at(self, years: float) -> Law:
        after = bisect_left(self.years, years)
        if 0 < after < len(self.years) and years < self.years[after]:
            return self._blend(after, self.share(after, years))[0]
        return self.mixture_at(years)

    def mixture_at(self, years: float) -> Mixture:
        """Shrink the first mixture, blend two neighbours, or add variance to the last."""
        after = bisect_left(self.years, years)
        if after == len(self.years):
            return self.mixtures[-1].diffused(self._beyond(years))
        if years == self.years[after]:
            return self.mixtures[after]
        if after == 0:
            return self.mixtures[0].scaled(math.sqrt(self.share(0, years)))
        share = self._blend(after, self.share(after, years))[0].share
        return self.mixtures[after - 1].blended(self.mixtures[after], share)

    def atm_variance(self, years: float) -> float:
        """The total variance that the law of that time aims at, and has very nearly."""
        after = bisect_left(self.years, years)
        if after == len(self.years):
            return self.mixtures[-1].atm_sd ** 2 + self._beyond(years)
        if years == self.years[after]:
            return self.mixtures[after].atm_sd ** 2
        (_, early), (_, late) = self.ends(after)
        return early + self.share(after, years) * (late - early)

    def ends(self, after: int) -> tuple[tuple[float, float], tuple[float, float]]:
        """The time and the total variance at the money: of the expiry before, and of this one."""
        late = self.years[after], self.mixtures[after].atm_sd ** 2
        if not after:
            return (0.0, 0.0), late
        return (self.years[after - 1], self.mixtures[after - 1].atm_sd ** 2), late

    def share(self, after: int, years: float) -> float:
        """How much has come by then of the variance that an expiry adds to the one before."""
        (start, early), (end, late) = self.ends(after)
        return self.clock.share(start, years, end, late - early, self._tilts[after])

    def local_vol(self, x: Floats, years: float, span: tuple[float, float] | None = None) -> Floats:
        """Dupire's formula, with the clock at its mean pace over a span: by default, that day.

        So a daily step gets the day's variance at whatever hour it looks, an event's included.
        """
        after = bisect_left(self.years, years)
        first, last = span or self._span_of(after, years)
        if after == len(self.years):
            first = max(first, self.years[-1])
            rate = (self._beyond(last) - self._beyond(first)) / (last - first)
            return np.full(len(x), math.sqrt(rate))
        (start, early), (end, late) = self.ends(after)
        first, last = max(first, start), min(last, end)
        share = self.share(after, first)
        pace = (self.share(after, last) - share) / (last - first)
        share += pace * (years - first)
        if after == 0:
            factor = math.sqrt(share)
            x = np.clip(x, *_meaningful(law := self.mixtures[0].scaled(factor)))
            slope = self.mixtures[0].scaling_slope(factor, x) * pace / (2 * factor)
            density = law.density(x)
        else:
            blend, gearing = self._blend(after, share)
            ends = _meaningful(blend.early), _meaningful(blend.late)
            x = np.clip(x, *(ends[0] + blend.share * (ends[1] - ends[0])))
            _, density, by_share, _ = blend.terms(x)
            slope = by_share * gearing * pace
        variance = 2 * np.maximum(slope, 0.0) / (x * np.maximum(x * density, 1e-200))
        usual = max(late / end, (late - early) * pace)
        vol: Floats = np.clip(np.sqrt(variance), _LEAST_VOL, _MOST * math.sqrt(usual) + _LEAST_VOL)
        return vol

    def _span_of(self, after: int, years: float) -> tuple[float, float]:
        """The day, or far out the week, counted back from the next expiry."""
        anchor = self.years[min(after, len(self.years) - 1)]
        if self.clock.is_calendar and not any(self._tilts):
            return 0.0, max(anchor, 2 * years)  # the pace is even, so any span will do
        start = self.years[after - 1] if after else 0.0
        length = _DAY if start < _BY_WEEKS else 7 * _DAY
        last = anchor + length * math.ceil((years - anchor) / length - 1e-9)
        last += length * (last - start < 1e-9 * length)
        return last - length, last

    def _blend(self, after: int, risen: float) -> tuple[QuantileBlend, float]:
        """Where at-the-money variance has risen by this share; and the blend's pace by that."""
        early, late = self.mixtures[after - 1], self.mixtures[after]
        sd = math.sqrt(early.atm_sd**2 + risen * (late.atm_sd**2 - early.atm_sd**2))
        both = early.atm_sd + late.atm_sd
        share = min(max(risen * both / (early.atm_sd + sd), _NEAREST), 1 - _NEAREST)
        return QuantileBlend(early, late, share), both / (2 * sd)

    def _beyond(self, years: float) -> float:
        """The variance that is added after the last expiry, at its own rate."""
        return self.clock.added(self.years[-1], years, self.mixtures[-1].atm_sd ** 2)


def _meaningful(law: Mixture) -> Floats:
    """The range of x outside which the local volatility is held at its last value."""
    probes = np.exp(np.unique(law.log_means + np.outer([-6, -3, 0, 3, 6], law.widths)))
    return probes[probes * law.density(probes) >= _NEGLIGIBLE][[0, -1]]
