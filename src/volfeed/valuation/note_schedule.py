"""What is left of a note at some time: the closes at which it is watched, and what each pays."""

import math
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from volfeed.config.note import Note
from volfeed.errors import InputError
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR, to_datetime
from volfeed.numerics.arrays import Bools, Floats
from volfeed.valuation.note_dates import close_of, coupon_dates, is_touched, redemptions

_LONGEST = 15.0  # years
_SOONEST = 60 * SECOND  # that a close is taken to be, as a step must have a length


class Payment(NamedTuple):
    """A date. Levels are logarithms of the worst over its initial one, and amounts are over the
    notional. On the last date a note that is paid no other amount is paid the worst's level."""

    day: date
    years: float  # whole days, for discounting
    discount: float
    barrier: float  # from which the note is redeemed for the `amount`
    amount: float
    below: Floats  # what it is redeemed for below that, by the number of watched levels breached
    coupon_barrier: float
    coupon: float


class Schedule(NamedTuple):
    """A step ends at each close."""

    years: Floats  # from now to each underlying's close, by underlying and step
    closed: Bools  # whether each underlying's first close is past
    payments: dict[int, Payment]  # by step
    watched: Floats  # by step: the lizards' barriers and the knock-in that still hold, falling
    knock_in: int  # the number of those that a note has breached once it is knocked in

    def barriers(self, fixed: float) -> Floats:
        """By step, the levels at which the payoff jumps, once the worst has closed at `fixed`."""
        paying = np.full((len(self.watched), 2), math.inf)
        for step, own in self.payments.items():
            paying[step] = own.barrier, own.coupon_barrier
        return np.hstack([paying, self.watched[:, self.watched[0] <= fixed]])


def today_of(now: int, specs: Sequence[ContractSpec]) -> date:
    """The newest day to have begun for an underlying, once the day before has closed for all."""
    today = max(to_datetime(now).astimezone(spec.zone).date() for spec in specs)
    eve = today - timedelta(1)
    late = (spec for spec in specs if to_datetime(now).astimezone(spec.zone).date() == eve)
    return eve if any(close_of(spec, eve) > now for spec in late) else today


def schedule_of(
    note: Note, specs: Sequence[ContractSpec], now: int, issued: date,
    discount: Callable[[float], float],
) -> Schedule:  # fmt: skip
    """The note is taken to have outlived the dates before today."""
    today, every = today_of(now, specs), redemptions(note, issued)
    first, last = max(today, issued + timedelta(1)), every[-1].day
    if last < first:
        raise InputError(f"the note has matured: its last date, {last}, is before {first}")
    if (last - today).days > 365 * _LONGEST:
        raise InputError(f"the last date must be within {_LONGEST:g} years of {today}, not {last}")
    dates = {own.day: own for own in every if own.day >= first}
    coupons = {day for day in coupon_dates(note, issued) if day >= first}
    weekends = any(spec.calendar == "24/7" for spec in specs)
    days = [first + timedelta(n) for n in range((last - first).days + 1)]
    days = [day for day in days if weekends or day.weekday() < 5 or day in {*dates, *coupons}]
    knock_in = 0.0 if note.knock_in == "none" or note.knocked_in else note.knock_in
    lizards = {
        every[own.date - 1].day: own.barrier
        for own in note.lizards
        if every[own.date - 1].day >= first and not is_touched(note, own.barrier)
    }
    levels = np.array(sorted({knock_in, *lizards.values()} - {0.0}, reverse=True))
    lowest: Floats = np.append(levels, 0.0)  # the lowest close, by the number breached
    lost = note.knocked_in or note.knock_in == "none"
    payments = {}
    for step, day in enumerate(days):
        barrier, amount, below = math.inf, 0.0, np.zeros_like(lowest)
        if own := dates.get(day):
            barrier, amount = _log(own.barrier), own.amount
            if day == last and not lost:
                below = np.where(lowest >= knock_in, own.amount, 0.0)
            elif day in lizards:
                below = np.where(lowest >= lizards[day], own.lizard_amount, 0.0)
        paid = (
            (_log(note.coupon_barrier or 0), note.coupon / 12) if day in coupons else (math.inf, 0)
        )
        if own or day in coupons:
            years = (day - today).days / 365
            payments[step] = Payment(day, years, discount(years), barrier, amount, below, *paid)
    closes = np.array([_closes(spec, days, today) for spec in specs]) - now
    years = np.maximum(np.where(closes > 0, closes, closes.max(axis=0)), _SOONEST) / YEAR
    breached = 0 if note.knocked_in else int(np.sum(lowest >= knock_in))
    watched = np.tile(np.log(levels), (len(days), 1))
    return Schedule(years, closes[:, 0] <= 0, payments, watched, breached)


def _closes(spec: ContractSpec, days: Sequence[date], today: date) -> list[int]:
    """Only today's needs the calendar, for a half day."""
    usual = spec.fixing if spec.opens == spec.closes else spec.closes
    return [
        close_of(spec, day) if day == today else spec.instant(datetime.combine(day, usual))
        for day in days
    ]


def _log(share: float) -> float:
    return math.log(share) if share else -math.inf
