from datetime import date, timedelta

import exchange_calendars
import pytest

from volfeed.market.calendars import closes_early, is_business_day


@pytest.mark.parametrize(("calendar", "first"), [("XKRX", 2019), ("XNYS", 1999)])
def test_the_days_are_those_of_the_library_s_own_calendar(calendar, first):
    start, end = date(first, 1, 1), date(2030, 12, 31)
    days = [start + timedelta(n) for n in range((end - start).days + 1)]
    theirs = exchange_calendars.get_calendar(calendar, start=start, end=end)
    assert [day for day in days if is_business_day(calendar, day)] == [*theirs.sessions.date]
    assert [day for day in days if closes_early(calendar, day)] == [*theirs.early_closes.date]


def test_beyond_the_known_years_every_weekday_counts():
    assert is_business_day("XKRX", date(2064, 1, 1))
    assert not is_business_day("XKRX", date(2064, 1, 5))
