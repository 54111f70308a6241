"""Holidays, kept in Redis once any process has worked them out.

That spares a calibrator a pause of a second, and 80 MB of libraries.
"""

from contextlib import suppress
from functools import partial
from importlib.metadata import version

import redis

from volfeed.errors import InputError
from volfeed.market import calendars
from volfeed.store.connection import Store
from volfeed.store.keys import SharedKey
from volfeed.store.serialisation import Codec

_DAYS = Codec[calendars.Days]("a calendar", calendars.Days)


def share_calendars(store: Store) -> None:
    calendars.take_days_from(partial(_days, store))


def _days(store: Store, calendar: str, first_year: int) -> calendars.Days:
    key = store.key(SharedKey.CALENDARS)
    field = f"{calendar}:{first_year}:{version('exchange_calendars')}"
    with suppress(redis.RedisError, InputError):
        if text := store.client.hget(key, field):
            return _DAYS.decode(text)
    days = calendars.worked_out(calendar, first_year)
    with suppress(redis.RedisError):
        store.client.hset(key, field, _DAYS.encode(days))
    return days
