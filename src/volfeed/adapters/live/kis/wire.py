"""The stream's frames, and the streams of the day and of the night."""

from collections.abc import Iterator
from typing import Any, NamedTuple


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

_BOOK = {"ask": 2, "bid": 7, "ask_size": 22, "bid_size": 27}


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
