"""When a market is expected to be quoting."""

from datetime import date, datetime, time, timedelta

from volfeed.market import calendars
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, to_datetime

_BEFORE_THE_CLOSE, _AFTER_THE_CLOSE = timedelta(minutes=2), timedelta(minutes=20)
_EARLIEST_CLOSE = time(11, 30)  # of a half day


def next_quote_due(spec: ContractSpec, last: int) -> int:
    """At once, unless the quote at `last` came as the market closed: then, at the next open.

    A feed that runs outside the listed hours is thus still watched while it runs.
    """
    if spec.opens == spec.closes:
        return last
    moment = to_datetime(last).astimezone(spec.zone)
    today = moment.date()
    close = datetime.combine(today, spec.closes, spec.zone)
    if not -_BEFORE_THE_CLOSE <= moment - close <= _AFTER_THE_CLOSE and not (
        moment.time() >= _EARLIEST_CLOSE and calendars.closes_early(spec.calendar, today)
    ):
        return last
    days = (today + timedelta(n) for n in range(15))
    opens = (_open(spec, day) for day in days if calendars.is_business_day(spec.calendar, day))
    return next((at for at in opens if at > last + 60 * SECOND), last)


def _open(spec: ContractSpec, day: date) -> int:
    """A trading day that runs overnight opens on the evening before."""
    return spec.instant(datetime.combine(day - timedelta(spec.opens > spec.closes), spec.opens))
