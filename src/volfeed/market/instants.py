"""Instants are whole nanoseconds since the epoch; year fractions are ACT/365."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

SECOND = 1_000_000_000
DAY = 86_400 * SECOND
YEAR = 365 * DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_instant(moment: datetime) -> int:
    """Convert an aware datetime."""
    return (moment - _EPOCH) // _MICROSECOND * 1000


def to_datetime(instant: int) -> datetime:
    """Convert to an aware datetime in UTC."""
    return _EPOCH + timedelta(microseconds=int(instant) // 1000)


@lru_cache(maxsize=256)  # the same few expiries are written again and again
def to_iso(instant: int) -> str:
    """Write ISO 8601, in UTC."""
    return to_datetime(instant).isoformat().replace("+00:00", "Z")


def from_iso(text: str) -> int:
    """Read what `to_iso` wrote."""
    return to_instant(datetime.fromisoformat(text))
