"""Business days. The calendars' own hours are the cash market's, so only their days are used."""

from collections.abc import Callable
from copy import copy
from datetime import date, timedelta
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from volfeed.errors import InputError

_YEARS_AT_ONCE = 10


class Days(NamedTuple):
    closed: frozenset[date]  # the weekdays
    early: frozenset[date]


Source = Callable[[str, int], Days]  # from a calendar's name and a decade's first year


def take_days_from(source: Source) -> None:
    """For processes that share what one of them has `worked_out`, which takes a second."""
    global _source
    _source = source


def is_business_day(calendar: str, day: date) -> bool:
    if calendar == "24/7":
        return True
    return day.weekday() < 5 and day not in _days_around(calendar, day).closed


def closes_early(calendar: str, day: date) -> bool:
    return day in _days_around(calendar, day).early


def check_calendar(calendar: str) -> None:
    import exchange_calendars

    if calendar not in exchange_calendars.get_calendar_names():
        raise InputError(f"{calendar!r} is not a calendar of exchange_calendars, such as XKRX")


def _days_around(calendar: str, day: date) -> Days:
    if calendar in ("24/7", "24/5"):
        return Days(frozenset(), frozenset())
    return _decade(calendar, day.year - day.year % _YEARS_AT_ONCE)


@lru_cache(maxsize=512)
def _decade(calendar: str, first_year: int) -> Days:
    return _source(calendar, first_year)


def worked_out(calendar: str, first_year: int) -> Days:
    start, end = date(first_year, 1, 1), date(first_year + _YEARS_AT_ONCE - 1, 12, 31)
    try:
        known = _built(calendar, start, end)
    except ValueError:  # beyond the years whose holidays are known: every weekday counts
        return Days(frozenset(), frozenset())
    every_day = (start + timedelta(days=n) for n in range((end - start).days + 1))
    weekdays = {day for day in every_day if day.weekday() < 5}
    return Days(frozenset(weekdays - set(known.sessions.date)), frozenset(known.early_closes.date))


_source: Source = worked_out


def _built(calendar: str, start: date, end: date) -> Any:
    # Imported here: it takes half a second, and most quotes name their expiry in full.
    import exchange_calendars
    from exchange_calendars.exchange_calendar_xkrx import XKRXExchangeCalendar
    from exchange_calendars.exchange_calendar_xnys import XNYSExchangeCalendar

    whole = {"XKRX": XKRXExchangeCalendar, "XNYS": XNYSExchangeCalendar}.get(calendar)
    if whole is None:
        return exchange_calendars.get_calendar(calendar, start=start, end=end)

    class Decade(whole):  # type: ignore[misc, valid-type]
        """Left alone, it works out each holiday from 1970 to 2200: for Korea that takes seconds."""

        regular_holidays = None

        @cached_property
        def adhoc_holidays(self) -> list[Any]:
            regular = super().regular_holidays
            regular.rules = [_from(start, rule) for rule in regular.rules]
            return [*super().adhoc_holidays, *regular.holidays(start, end)]

    return Decade(start, end)


def _from(start: date, rule: Any) -> Any:
    """pandas works a rule out from its own first year, if it has one, whatever is asked for."""
    rule = copy(rule)
    if rule.start_date is not None and rule.start_date.year < start.year - 1:
        rule.start_date = None
    return rule
