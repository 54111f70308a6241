"""How much of a stretch of time is a market's day session, its nights and its closed days."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from volfeed.market.contracts import FRIDAY, ContractSpec
from volfeed.market.instants import DAY
from volfeed.market.trading_hours import day_session
from volfeed.numerics.arrays import Floats, Ints

# Days ahead. Further out than the first, a week's business days are one stretch; further than the
# second, a weekend moves no volatility by more than 0.3% of itself.
_BY_SESSION, _HORIZON = 70, 371


class SessionTime(NamedTuple):
    """Running totals at each knot. A night is all the time before a business day's open."""

    knots: Ints
    totals: Floats  # rows: day sessions, nights and closed days
    session: float  # a usual one's share of the day


@lru_cache(maxsize=64)
def session_time(spec: ContractSpec, first: date) -> SessionTime:
    """From that date's close. A market that never closes has its weekends as closed days.

    A holiday is partly a business day, as far as the world trades on.
    """
    closes = spec.opens != spec.closes
    usual = (_of_day(spec.closes) - _of_day(spec.opens)) % 1 or 1.0
    knots, steps, kept = list[int](), list[tuple[float, float, float]](), list[bool]()
    for ahead in range(_HORIZON + 1):
        day = first + timedelta(ahead)
        if closes and (hours := day_session(spec, day)):
            knots += hours
            steps += [(0, 1, 0), (min((hours[1] - hours[0]) / DAY / usual, 1.0), 0, 0)]
            kept += [ahead <= _BY_SESSION] * 2
            continue
        weekend = day.weekday() > FRIDAY
        busy = 0.0 if weekend else spec.holiday_weight
        busy = 1.0 if not (closes or weekend) and spec.is_business_day(day) else busy
        step = (busy, busy, 1 - busy)
        if steps:
            kept[-1] = steps[-1] != step
        knots.append(spec.instant(datetime.combine(day + timedelta(not closes), spec.closes)))
        steps.append(step)
        kept.append(True)
    kept[0] = kept[-1] = True
    rising = np.maximum.accumulate(knots)  # a special day may overlap its neighbour
    taken = np.array(kept) & (np.diff(rising, prepend=0) > 0)
    totals = np.cumsum(steps, axis=0) - steps[0]
    return SessionTime(rising[taken], totals[taken].T, usual)


def _of_day(moment: time) -> float:
    return (moment.hour * 60 + moment.minute) / 1440
