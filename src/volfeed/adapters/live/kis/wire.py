"""The stream's frames, and which streams run when."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

from volfeed.market import calendars
from volfeed.market.contracts import ContractSpec


class Hours(NamedTuple):
    """The TR ids of the streams, and the market codes for polling."""

    streams: dict[str, str]
    markets: dict[str, str]


DAY = Hours(
    {"call": "H0IOASP0", "put": "H0IOASP0", "future": "H0IFASP0", "spot": "H0UPCNT0"},
    {"call": "O", "put": "O", "future": "F"},
)
NIGHT = Hours(
    {"call": "H0EUASP0", "put": "H0EUASP0", "future": "H0MFASP0"},
    {"call": "EU", "put": "EU", "future": "CM"},
)

_NIGHT_OPENS, _NIGHT_LASTS = time(18), timedelta(hours=12)
_BOOK = {"ask": 2, "bid": 7, "ask_size": 22, "bid_size": 27}


def trading_period(now: datetime, spec: ContractSpec) -> tuple[Hours, datetime, datetime]:
    """The period that is running, or else the next, with its open and its close."""

    def trades(days: int) -> bool:
        return calendars.is_business_day(spec.calendar, day + timedelta(days))

    day = now.astimezone(spec.zone).date() - timedelta(1)
    while True:
        opens, closes, night = (
            datetime.combine(day, at, spec.zone) for at in (spec.opens, spec.closes, _NIGHT_OPENS)
        )
        if trades(0) and now < closes:
            return DAY, opens, closes
        # There is no night before a midweek holiday, but there is on every Friday.
        if trades(0) and (trades(1) or day.weekday() == 4) and now < night + _NIGHT_LASTS:
            return NIGHT, night, night + _NIGHT_LASTS
        day += timedelta(1)


def data_records(frame: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each code in a data frame, and its prices. Fields may be added, so the width is counted."""
    _, stream, count, payload = frame.split("|", 3)
    fields = payload.split("^")
    width, extra = divmod(len(fields), int(count))
    places = {"last": 2} if stream == DAY.streams["spot"] else _BOOK
    if extra or width <= max(places.values()):
        raise ValueError(f"{len(fields)} fields do not make {count} records")
    for start in range(0, len(fields), width):
        yield fields[start], {name: float(fields[start + at]) for name, at in places.items()}
