"""When a table's rows were quoted, and when they expire."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta

from volfeed.adapters import cells
from volfeed.adapters.context import Context
from volfeed.adapters.files.layouts import Layout
from volfeed.adapters.files.vol_grids import TENOR
from volfeed.adapters.symbols import Month
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR, to_datetime
from volfeed.market.trading_hours import TradingHours, day_session

NIGHT, _NIGHT_ENDS = "야간", time(6)  # as KRX marks its night session

_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?(?: [A-Z]{2,4})?")
_COMPACT_CLOCK = re.compile(r"(\d\d?)(\d\d)(\d\d)?")
_NOTE = re.compile(r"\([^()]*\)")
_ONE_DOWNLOAD = timedelta(hours=1)
_TENOR_UNITS = {
    "d": relativedelta(days=1), "w": relativedelta(weeks=1), "m": relativedelta(months=1),
    "y": relativedelta(years=1),
}  # fmt: skip


def is_clock(cell: str) -> bool:
    """Whether it is a time of day with no date."""
    return bool(_CLOCK.fullmatch(cell.strip().upper()))


@dataclass(frozen=True)
class RowTimes:
    layout: Layout
    context: Context
    assume: Callable[[str, str], None]

    def quoted(self, cell: object, hour: str | None, spec: ContractSpec, night: bool) -> datetime:
        """From a row's own time, or its date and its hour."""
        given = self._given(spec)
        when = given if cells.is_absent(cell) else self._moment(cell)
        if when is None:
            raise ValueError("time is missing")
        day = when.date() if isinstance(when, datetime) else when
        if not cells.is_absent(hour):
            when = self._at_hour(day, str(hour).strip().upper())
        elif night:
            when = datetime.combine(day, _NIGHT_ENDS)
        elif not isinstance(when, datetime):
            when = self._on(day, spec)
        if not when.tzinfo and self.layout.zone and not cells.is_absent(cell):
            when = when.replace(tzinfo=ZoneInfo(self.layout.zone))
        return to_datetime(cells.quote_time(when, spec))

    def downloaded(self, cell: object, spec: ContractSpec) -> datetime:
        """A download made out of hours holds the prices of the last close."""
        if self.context.time is not None or cells.is_absent(cell):
            return self.quoted(None, None, spec, False)
        stamp = self.quoted(cell, None, spec, False)
        day, now = stamp.astimezone(spec.zone).date() + timedelta(1), spec.instant(stamp)
        while spec.opens != spec.closes:
            if (session := day_session(spec, day)) and session[0] <= now:
                if now > session[1] + 60 * SECOND:
                    close = to_datetime(session[1]).astimezone(spec.zone)
                    self.assume(
                        "time", f"downloaded out of hours: valued at the close, {close} (--as-of)"
                    )
                return to_datetime(min(now, session[1]))
            day -= timedelta(1)
        return stamp

    def are_of_a_download(self, stamps: list[str], spec: ContractSpec) -> bool:
        """Whether a column holds only the time at which a script ran, with the market closed."""
        try:
            first, last = (self._moment(end(stamps)) for end in (min, max))
        except (ValueError, OverflowError):
            return False
        if not (isinstance(first, datetime) and isinstance(last, datetime)):
            return False
        if first.tzinfo or last.tzinfo or abs(last - first) > _ONE_DOWNLOAD:
            return False
        hours, now = TradingHours(spec), spec.instant(first)
        return 1970 < first.year < 2200 and hours.session(now - 900 * SECOND).opens > spec.instant(
            last
        )

    def expiry(self, cell: object, unit: str, now: datetime, spec: ContractSpec) -> object:
        """What is left for the contract's terms to complete. The `unit` is that of a bare number:
        days, years or none."""
        today = now.astimezone(spec.zone).date()
        if isinstance(cell, Month):
            return spec.monthly_expiry(
                cell.year or today.year + (cell.month < today.month), cell.month
            )
        if not isinstance(cell, str) or cells.is_absent(cell):
            return cell
        if found := TENOR.fullmatch(cell.strip()):
            return today + _TENOR_UNITS[found[2].lower()] * int(found[1])
        if unit:
            size = cells.number(cell, self.context.decimal_comma)
            if unit == "days" and size.is_integer():
                return today + timedelta(size)
            return to_datetime(
                spec.instant(now) + int(size * YEAR / (365 if unit == "days" else 1))
            )
        try:
            when = cells.moment(cell, self.context.day_first)
        except ValueError:
            return cell
        # Many programs write a date as its midnight in UTC.
        if isinstance(when, datetime) and when.utcoffset() == timedelta(0):
            return when.date() if when.astimezone(UTC).time() == time() else when
        return cell

    def _moment(self, cell: object) -> date:
        text = _NOTE.sub("", cell) if isinstance(cell, str) else cell
        return cells.moment(text, self.context.day_first)

    def _given(self, spec: ContractSpec) -> date | None:
        given = self.context.time
        when = None if given is None else cells.moment(given)
        return when.astimezone(spec.zone) if isinstance(when, datetime) and when.tzinfo else when

    def _on(self, day: date, spec: ContractSpec) -> datetime:
        given = self._given(spec)
        if isinstance(given, datetime) and given.date() == day and not self.layout.clock:
            return given
        clock = self.layout.clock or spec.closes
        self.assume("time", f"a date alone is taken as {clock:%H:%M} in {spec.timezone} (--as-of)")
        return datetime.combine(day, clock)

    def _at_hour(self, day: date, hour: str) -> datetime:
        if is_clock(hour):
            when = cells.moment(f"{day} {hour}")
            assert isinstance(when, datetime)
            return when
        if found := _COMPACT_CLOCK.fullmatch(hour):
            return datetime.combine(day, time(*(int(own or 0) for own in found.groups())))  # type: ignore[arg-type]
        if not 0 <= (hours := cells.number(hour, self.context.decimal_comma)) <= 24:
            raise ValueError(f"{cells.shown(hour)} is not an hour of the day")
        return datetime.combine(day, time()) + timedelta(hours=hours + self.layout.hour_ends)
