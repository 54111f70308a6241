from datetime import date, timedelta

import exchange_calendars

from volfeed.market.calendars import is_business_day


def test_korea_s_days_are_those_of_the_library_s_own_calendar():
    start, end = date(2019, 1, 1), date(2030, 12, 31)
    days = (start + timedelta(n) for n in range((end - start).days + 1))
    ours = [day for day in days if is_business_day("XKRX", day)]
    assert ours == [*exchange_calendars.get_calendar("XKRX", start=start, end=end).sessions.date]


def test_beyond_the_known_years_every_weekday_counts():
    assert is_business_day("XKRX", date(2064, 1, 1))
    assert not is_business_day("XKRX", date(2064, 1, 5))
