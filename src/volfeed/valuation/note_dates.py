"""When a note looks at its underlyings, and what it pays on each date."""

import math
from datetime import date, datetime
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from volfeed.config.note import Note
from volfeed.market.contracts import ContractSpec
from volfeed.market.trading_hours import day_closes, day_session

_MONTH = 365.25 / 12  # days


class Redemption(NamedTuple):
    """Amounts are over the notional, and leave out a monthly coupon of the same day."""

    day: date
    barrier: float
    amount: float
    lizard_amount: float


def close_of(spec: ContractSpec, day: date) -> int:
    """The end of the day session, even on a holiday. A market that never closes has its fixing."""
    if spec.opens == spec.closes:
        return spec.instant(datetime.combine(day, spec.fixing))
    if session := day_session(spec, day):
        return session[1]
    return spec.instant(datetime.combine(day, day_closes(spec, day)))


def redemption_dates(note: Note, issued: date) -> list[date]:
    numbers = range(1, len(note.barriers) + 1)
    return list(note.dates) or [issued + relativedelta(months=n * note.months) for n in numbers]


def redemptions(note: Note, issued: date) -> list[Redemption]:
    lizards, found = {lizard.date: lizard for lizard in note.lizards}, []
    coupon = note.coupon if note.coupon_barrier is None else 0.0
    for n, day in enumerate(redemption_dates(note, issued), 1):
        years = (day - issued).days / 365 if note.dates else n * note.months / 12
        lizard = lizards.get(n)
        by_lizard = 1 + lizard.coupon * years if lizard else 0.0
        found.append(Redemption(day, note.barriers[n - 1], 1 + coupon * years, by_lizard))
    return found


def is_touched(note: Note, barrier: float) -> bool:
    """Tell whether the terms imply a close below this level, as a touch of any lower one does."""
    touched = [own.barrier for own in note.lizards if own.touched]
    if note.knocked_in and note.knock_in != "none":
        touched.append(note.knock_in)
    return barrier >= min(touched, default=math.inf)


def coupon_dates(note: Note, issued: date) -> list[date]:
    """Monthly from the issue, with each redemption date in place of the one nearest to it."""
    if note.coupon_barrier is None:
        return []
    found, month = [], 0
    for day in redemption_dates(note, issued):
        last = round((day - issued).days / _MONTH)
        found += [issued + relativedelta(months=n) for n in range(month + 1, last)]
        found += [day] * (last > month)
        month = last
    return found
