"""What a night and a closed day weigh: the contract's defaults, and what dense expiries say."""

from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from volfeed.fitting.term.forward_variance import ForwardVariance
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR, to_datetime
from volfeed.market.session_time import session_time
from volfeed.numerics.arrays import Floats, Ints

_NIGHT, _CLOSED_DAY = 0.27, 0.12  # the usual ones of an index
_NIGHTS = _NIGHT ** (np.arange(17) / 8)  # the calendar's own is among them
_CLOSED_DAYS = np.arange(2, 101, 2) / 100
# How far each is from its default, as a rule. The night's is in the logarithm.
_NIGHT_DOUBT, _CLOSED_DOUBT, _WEEKEND_DOUBT = 0.3, 0.05, 0.4
_FADE = 70 / 365  # years
_DENSE, _LEAST_DENSE = 4.5 / 365, 3  # so many stretches between expiries are so short


class Weights(NamedTuple):
    night: Any  # numbers, or arrays of candidates
    closed_day: Any


def default_weights(spec: ContractSpec) -> Weights:
    closed_day = 1.0 if spec.opens == spec.closes else _CLOSED_DAY
    return Weights(spec.night_weight or _NIGHT, spec.closed_day_weight or closed_day)


class Timetable:
    """A contract's sessions from now on, and the clock that any weights make of them."""

    def __init__(self, spec: ContractSpec, now: int) -> None:
        self._spec, self._never_closes = spec, spec.opens == spec.closes
        self._time = session_time(spec, to_datetime(now).date() - timedelta(2))
        self._years = (self._time.knots - now) / YEAR
        self._yearly = self._time.totals[:, -1] / (self._years[-1] - self._years[0])

    def knots(self, weights: Weights) -> tuple[Ints, Floats]:
        """In seconds, with the clock's reading at each. The calendar has none."""
        if self._never_closes and weights.closed_day == 1:
            return np.zeros(0, np.int64), np.zeros(0)
        readings = self._worth(weights) @ self._time.totals
        # Past its knots the clock keeps the calendar. A week that met a weekend but not its
        # busier weekdays would be a hole in local volatility, so the weekly cycle fades out first.
        fading = np.clip(1 + (self._years - self._years[-1]) / _FADE, 0.0, None)
        cycle = readings - self._years
        readings += fading * (cycle[fading > 0].mean() - cycle)
        return self._time.knots // SECOND, readings.round(9)

    def parts(self, years: Floats) -> Floats:
        """The sessions, nights and closed days from each of these times to the next."""
        beyond = np.maximum(years - self._years[-1], 0.0)
        totals = np.array([np.interp(years, self._years, row) for row in self._time.totals])
        parts: Floats = np.diff(totals + np.outer(self._yearly, beyond))
        return parts

    def lengths(self, parts: Floats, weights: Weights) -> Floats:
        """In years of the clock."""
        return self._worth(weights) @ parts

    def doubt(self, parts: Floats, weights: Weights) -> Floats:
        """How far each log length may be out, if the weights are only defaults."""
        other = 0.3 if self._never_closes else weights.closed_day + _CLOSED_DOUBT
        other = self._spec.closed_day_weight or other
        ratios = self.lengths(parts, Weights(weights.night, other)) / self.lengths(parts, weights)
        return np.log(ratios)

    def refined(
        self, weights: Weights, parts: Floats, rises: Floats, model: ForwardVariance
    ) -> Weights | None:
        """Those that make forward variance smoothest, in turn. None unless expiries are dense.

        Both the likelihood and the prior are Student's, so a chain that is sure overrules it.
        """
        spec, usual, (starts, ends) = self._spec, default_weights(self._spec), model.spans
        dense = np.count_nonzero(model.used & (ends - starts < _DENSE))
        if dense < _LEAST_DENSE:
            return None

        def best(tried: Weights, away: Floats) -> int:
            misfits = model.misfits(np.log(rises / self.lengths(parts, tried)))
            return int(np.argmin((dense + 2) * np.log(misfits + 1) + 4 * np.log1p(away**2 / 3)))

        night, closed_day = weights
        if not spec.closed_day_weight:
            doubt = _WEEKEND_DOUBT if self._never_closes else _CLOSED_DOUBT
            away = (_CLOSED_DAYS - usual.closed_day) / doubt
            closed_day = _CLOSED_DAYS[best(Weights(night, _CLOSED_DAYS), away)].item()
        if not (spec.night_weight or self._never_closes):
            away = np.log(_NIGHTS / usual.night) / _NIGHT_DOUBT
            night = _NIGHTS[best(Weights(_NIGHTS, closed_day), away)].item()
        return Weights(night, closed_day)

    def _worth(self, weights: Weights) -> Floats:
        """Of a session, a night and a closed day, such that a year of them is 1."""
        session = self._time.session
        night = (1 - session) * weights.night
        closed_day = (session + night) * weights.closed_day
        worth = np.array([session + 0 * closed_day, night + 0 * closed_day, closed_day])
        scaled: Floats = (worth / (self._yearly @ worth)).T
        return scaled
