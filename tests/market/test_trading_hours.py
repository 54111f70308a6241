"""The hours are the exchanges' own, written out here."""

import pandas as pd
import pytest

from volfeed.config.loading import parse_settings
from volfeed.errors import InputError
from volfeed.market.trading_hours import ALWAYS, TradingHours


def spec_of(name, **contract):
    return parse_settings({"underlyings": {name: {"contract": contract}}}, "test").spec(name)


def instant(spec, local):
    return pd.Timestamp(f"2026-{local}", tz=spec.timezone).value


def session_at(spec, local, only=()):
    name, *ends = TradingHours(spec, only).session(instant(spec, local))
    return name, *(f"{pd.Timestamp(at, tz=spec.timezone):%m-%d %H:%M}" for at in ends)


@pytest.mark.parametrize(
    ("name", "now", "session"),
    [
        ("KOSPI200", "03-04 10:00", ("day", "03-04 08:45", "03-04 15:45")),
        ("KOSPI200", "03-04 15:45", ("night", "03-04 18:00", "03-05 06:00")),
        ("KOSPI200", "03-07 07:00", ("day", "03-09 08:45", "03-09 15:45")),
        ("KOSPI200", "05-04 16:00", ("day", "05-06 08:45", "05-06 15:45")),  # Children's Day's eve
        ("KOSPI200", "02-27 16:00", ("night", "02-27 18:00", "02-28 06:00")),  # Monday is closed
        ("KOSPI200", "11-19 07:00", ("day", "11-19 09:45", "11-19 16:45")),  # the exam
        ("KOSPI200", "01-01 12:00", ("day", "01-02 09:45", "01-02 15:45")),
        ("SPX", "03-06 16:15", ("curb", "03-06 16:15", "03-06 17:00")),
        ("SPX", "03-06 17:00", ("night", "03-08 20:15", "03-09 09:25")),  # the clocks change
        ("SPX", "03-09 09:26", ("day", "03-09 09:30", "03-09 16:15")),
        ("SPX", "07-02 17:30", ("night", "07-05 20:15", "07-06 09:25")),
        ("SPX", "11-27 10:00", ("day", "11-27 09:30", "11-27 13:15")),
        ("SPX", "11-27 13:15", ("night", "11-29 20:15", "11-30 09:25")),
        ("SX5E", "04-02 18:00", ("day", "04-07 09:00", "04-07 17:30")),  # Easter
        ("NIKKEI225", "03-19 16:00", ("night", "03-19 17:00", "03-20 06:00")),
        ("NIKKEI225", "03-20 07:00", ("day", "03-23 08:45", "03-23 15:45")),
        ("HSCEI", "03-04 11:00", ("day", "03-04 09:15", "03-04 12:00")),
        ("HSCEI", "03-04 12:00", ("day", "03-04 13:00", "03-04 16:30")),
        ("HSCEI", "03-05 02:00", ("night", "03-04 17:15", "03-05 03:00")),
        ("HSCEI", "12-24 12:00", ("day", "12-28 09:15", "12-28 12:00")),
        ("ES", "03-03 16:30", ("day", "03-03 17:00", "03-04 16:00")),
        ("ES", "03-06 16:30", ("day", "03-08 17:00", "03-09 16:00")),
        ("ES", "11-27 09:00", ("day", "11-26 17:00", "11-27 12:15")),
    ],
)
def test_the_session_that_runs_or_comes_next(name, now, session):
    assert session_at(spec_of(name), now) == session


@pytest.mark.parametrize(
    ("contract", "now", "session"),
    [
        ({"holidays": ["2026-07-17"]}, "07-16 16:00", ("day", "07-20 08:45", "07-20 15:45")),
        ({"business_days": ["2026-05-05"]}, "05-05 07:00", ("day", "05-05 08:45", "05-05 15:45")),
        ({"night": []}, "03-04 16:00", ("day", "03-05 08:45", "03-05 15:45")),
        ({"closes": "15:00"}, "03-04 15:00", ("day", "03-05 08:45", "03-05 15:00")),
        ({"lunch": ["12:00", "12:30"]}, "03-04 12:10", ("day", "03-04 12:30", "03-04 15:45")),
        (
            {"half_days": ["2026-03-04"], "half_day_closes": "12:00"},
            "03-04 09:00",
            ("day", "03-04 08:45", "03-04 12:00"),
        ),
        (
            {"special_days": [{"date": "2026-03-08", "opens": "10:00", "closes": "11:00"}]},
            "03-07 07:00",
            ("day", "03-08 10:00", "03-08 11:00"),
        ),
    ],
)
def test_all_of_it_can_be_overridden(contract, now, session):
    assert session_at(spec_of("KOSPI200", **contract), now) == session


def test_an_added_holiday_moves_an_expiry():
    assert spec_of("KOSPI200", holidays=["2026-03-12"]).monthly_expiry(2026, 3).day == 11


def test_hours_need_both_ends():
    with pytest.raises(InputError, match="night: needs a start and a different end"):
        spec_of("SPX", night=["20:00"])


def test_equal_times_never_close_and_a_feed_may_carry_only_the_days():
    for spec in (spec_of("BTC"), spec_of("XYZ"), spec_of("SPX", opens="00:00", closes="00:00")):
        assert TradingHours(spec).session(instant(spec, "12-26 12:00")) is ALWAYS
    assert session_at(spec_of("KOSPI200"), "03-04 16:00", ["day"])[1] == "03-05 08:45"


@pytest.mark.parametrize(
    ("last", "now", "since"),
    [
        ("03-05 12:00", "03-05 12:01", "03-05 12:00"),
        ("03-05 16:15", "03-05 16:30", None),  # it does not carry the curb
        ("03-05 16:20", "03-05 16:30", "03-05 16:20"),
        ("03-05 12:00", "03-05 18:00", None),
        ("03-05 17:00", "03-05 20:16", "03-05 20:15"),
    ],
)
def test_since_when_a_quote_is_owed(last, now, since):
    spec = spec_of("SPX")
    found = TradingHours(spec).due_since(instant(spec, last), instant(spec, now))
    assert found == (since and instant(spec, since))


@pytest.mark.parametrize(
    ("last", "now", "minutes"),
    [
        ("03-06 16:15", "03-09 09:30", 0),
        ("03-05 16:00", "03-06 09:40", 25),
        ("03-06 09:00", "03-06 09:30", 25),
    ],
)
def test_a_recording_misses_no_night_that_it_never_held(last, now, minutes):
    spec = spec_of("SPX")
    missed = TradingHours(spec).time_missed(instant(spec, last), instant(spec, now))
    assert missed == minutes * 60e9
