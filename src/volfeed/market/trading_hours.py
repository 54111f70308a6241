"""When a market trades: its day, curb and night sessions, from the contract's terms."""

from collections.abc import Collection, Iterator
from datetime import date, datetime, time, timedelta
from itertools import count
from typing import Literal, NamedTuple

from volfeed.market.contracts import FRIDAY, ContractSpec
from volfeed.market.instants import DAY, SECOND, to_datetime

SessionName = Literal["day", "curb", "night"]

_DAY = timedelta(1)
_STRAGGLERS = 60 * SECOND  # after a close, for which its last messages may still come
_EARLIEST_CLOSE = time(11, 30)  # of a half day, where the contract names none
_MORNING = 10  # the hour before which a fixing is made from opening prices


class Session(NamedTuple):
    name: SessionName
    opens: int
    closes: int


ALWAYS = Session("day", 0, 2**63 - 1)  # of a market that never closes


class TradingHours:
    """With `only`, the hours of a feed that carries just those sessions."""

    def __init__(self, spec: ContractSpec, only: Collection[SessionName] = ()) -> None:
        self._spec, self._only = spec, only if spec.night else ()
        self._since = 0
        self._session = ALWAYS if spec.opens == spec.closes else Session("day", 0, 0)

    def session(self, now: int) -> Session:
        """The one that is running, or else the next."""
        if not self._since <= now < self._session.closes:
            self._since, self._session = now, self._find(now)
        return self._session

    def due_since(self, last: int, now: int) -> int | None:
        """Since when a feed that last quoted at `last` has owed a quote. None if it owes none.

        Many feeds end with the day session, so the curb counts only for one that went on into it.
        """
        session = self.session(now)
        if now < session.opens or (session.name == "curb" and last < session.opens + _STRAGGLERS):
            return None
        return max(last, session.opens)

    def closed_since(self, last: int, now: int) -> bool:
        """Whether a feed last quoted in a session, or just after, and that has ended for it."""
        if self.due_since(last, now) == last:
            return False
        return self._find(last - _STRAGGLERS).opens <= last

    def reopened_since(self, last: int, now: int) -> bool:
        session = self.session(now)
        return last < session.opens <= now and session.name != "curb"

    def time_missed(self, last: int, now: int) -> int:
        """The trading time between two rows of a recording, which may well hold the days alone."""
        missed, session = 0, self.session(last)
        while session.opens < now:
            begun = session.opens + _STRAGGLERS <= last
            if session.name == "day" or begun:
                missed += min(session.closes, now) - max(session.opens, last)
            if session.closes >= now or missed > DAY:
                break
            session = self._find(session.closes)
        return missed

    def last_trade(self, expiry: int) -> int:
        """A series that fixes on opening prices stops with the day session before."""
        spec = self._spec
        fixing = to_datetime(expiry).astimezone(spec.zone)
        if spec.last_trade:
            return min(spec.instant(datetime.combine(fixing.date(), spec.last_trade)), expiry)
        if self._session is ALWAYS or fixing.hour >= _MORNING:
            return expiry
        eve = spec.business_day_on_or_before(fixing.date() - _DAY)
        return spec.instant(datetime.combine(eve, day_closes(spec, eve)))

    def _find(self, now: int) -> Session:
        first = to_datetime(now).astimezone(self._spec.zone).date() - _DAY
        sessions = (own for n in count() for own in _sessions(self._spec, first + n * _DAY))
        return next(s for s in sessions if s.closes > now and s.name in (self._only or (s.name,)))


def day_closes(spec: ContractSpec, day: date) -> time:
    if not spec.is_half_day(day):
        return spec.closes
    return min(spec.closes, spec.half_day_closes or spec.half_day_fixing or _EARLIEST_CLOSE)


def day_session(spec: ContractSpec, day: date) -> tuple[int, int] | None:
    """When that date's day session opens and closes, with any lunch inside it."""
    if not (hours := _day_hours(spec, day)):
        return None
    opens = datetime.combine(day - (hours[0] > hours[1]) * _DAY, hours[0])
    return spec.instant(opens), spec.instant(datetime.combine(day, hours[1]))


def _sessions(spec: ContractSpec, day: date) -> Iterator[Session]:
    """That date's day session and curb, and the night that begins on it, in order."""

    def at(moment: time, days: int = 0) -> int:
        return spec.instant(datetime.combine(day + days * _DAY, moment))

    if hours := day_session(spec, day):
        opens, closes = hours
        if spec.lunch and opens < at(spec.lunch[0]) < closes:
            yield Session("day", opens, at(spec.lunch[0]))
            opens = at(spec.lunch[1])
        if opens < closes:
            yield Session("day", opens, closes)
        if spec.curb and closes == at(spec.closes):
            yield Session("curb", at(spec.curb[0]), at(spec.curb[1]))
    if spec.night and _night_trades(spec, day):
        opens, closes = at(spec.night[0]), at(spec.night[1], spec.night[1] < spec.night[0])
        yield Session("night", opens, closes)


def _day_hours(spec: ContractSpec, day: date) -> tuple[time, time] | None:
    for special in spec.special_days:
        if special.date == day:
            return special.opens, special.closes
    if not spec.is_business_day(day):
        return None
    opens, closes = spec.opens, day_closes(spec, day)
    if spec.new_year_opens and spec.business_day_on_or_before(day - _DAY).year < day.year:
        opens = spec.new_year_opens
    return None if closes <= opens < spec.closes else (opens, closes)


def _night_trades(spec: ContractSpec, day: date) -> bool:
    if spec.nights == "before":
        return spec.is_business_day(day + _DAY)
    if not spec.is_business_day(day) or spec.is_half_day(day):
        return False
    return spec.nights == "after" or day.weekday() == FRIDAY or spec.is_business_day(day + _DAY)
