"""A contract's terms, and how a date becomes a fixing instant."""

import re
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PositiveFloat, field_validator

from volfeed.errors import InputError
from volfeed.market import calendars
from volfeed.market.instants import to_instant
from volfeed.numerics.arrays import Floats

MONDAY, TUESDAY, WEDNESDAY, THURSDAY, FRIDAY, SATURDAY = range(6)

_NAME = re.compile(r"[A-Z0-9][A-Z0-9._-]{0,31}")


def _two_or_none(times: tuple[time, ...]) -> tuple[time, ...]:
    if times and (len(times) != 2 or times[0] == times[1]):
        raise ValueError('needs a start and a different end, as in ["12:00", "13:00"], or else []')
    return times


# From one local time to another, or empty for none.
Hours = Annotated[tuple[time, ...], AfterValidator(_two_or_none)]


class SpecialDay(BaseModel):
    """A date whose day session has hours of its own, even if it is a holiday."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    date: date
    opens: time
    closes: time


class ContractSpec(BaseModel):
    """The terms shared by an underlying's options. The defaults serve unknown underlyings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    timezone: str = "UTC"
    calendar: str = "24/5"
    currency: str = ""
    multiplier: PositiveFloat = 1.0
    exercise: Literal["european", "american"] = "european"
    premium: Literal["cash", "futures-style", "coin"] = "cash"
    underlier: Literal["spot", "future", "future-per-expiry"] = "spot"
    # What the calendar has wrong: more holidays, holidays that are none, and more half days.
    holidays: frozenset[date] = frozenset()
    business_days: frozenset[date] = frozenset()
    half_days: frozenset[date] = frozenset()
    # The day session. One that opens later than it closes begins on the evening before.
    opens: time = time(0)
    closes: time = time(0)
    lunch: Hours = ()
    curb: Hours = ()
    night: Hours = ()
    # Which nights trade: those after a business day, before one, or between two and on Fridays.
    nights: Literal["after", "before", "between"] = "after"
    half_day_closes: time | None = None
    new_year_opens: time | None = None  # on the year's first business day
    special_days: tuple[SpecialDay, ...] = ()
    fixing: time = time(16)
    last_trade: time | None = None  # of an expiring series, if before the fixing
    half_day_fixing: time | None = None
    # The standard series expires on the `monthly_week`-th `monthly_weekday` (Monday is 0) of each
    # of `monthly_months`, and may have a fixing time of its own. Week 5 is the month's last.
    monthly_week: Annotated[int, Field(ge=1, le=5)] = 3
    monthly_weekday: Annotated[int, Field(ge=0, le=6)] = FRIDAY
    monthly_months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    monthly_fixing: time | None = None
    # In place of the week and the weekday: this many business days before the month's last.
    monthly_days_before_end: Annotated[int, Field(ge=0, le=15)] | None = None
    # The smile's response to the level, until it has been seen: 0 if it moves with the level, and 1
    # if it stays with the strikes.
    stickiness: Annotated[float, Field(ge=-1, le=3)] = 0.0
    # The variance of an hour outside the day session beside one within it, and of a closed day
    # beside a business day. Unless set, they are refined from the quotes.
    night_weight: Annotated[float, Field(ge=0.01, le=2)] | None = None
    closed_day_weight: Annotated[float, Field(ge=0.01, le=2)] | None = None
    holiday_weight: Annotated[float, Field(ge=0, le=1)] = 0.1  # how far it is a business day
    long_run_vol: Annotated[float, Field(ge=0.01, le=3)] | None = None  # at the money, years ahead
    # (premium from which it applies, tick), rising.
    ticks: Annotated[tuple[tuple[float, PositiveFloat], ...], Field(min_length=1)] = ((0.0, 0.01),)

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{name!r} is not an IANA time zone, such as Asia/Seoul") from None
        return name

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def per_expiry(self) -> bool:
        """Whether each expiry has an underlying of its own, so that nothing ties two together."""
        return self.underlier == "future-per-expiry"

    def instant(self, moment: datetime) -> int:
        """Convert a datetime, taking a naive one in the exchange's zone."""
        return to_instant(moment if moment.tzinfo else moment.replace(tzinfo=self.zone))

    def is_business_day(self, day: date) -> bool:
        if day in self.holidays:
            return False
        return day in self.business_days or calendars.is_business_day(self.calendar, day)

    def is_half_day(self, day: date) -> bool:
        if day in self.half_days:
            return True
        return day not in self.business_days and calendars.closes_early(self.calendar, day)

    def business_day_on_or_before(self, day: date) -> date:
        while not self.is_business_day(day):
            day -= timedelta(1)
        return day

    def monthly_expiry(self, year: int, month: int) -> date:
        """The standard series' expiry: the business day before, if the exchange is closed."""
        if self.monthly_days_before_end is None:
            return self.business_day_on_or_before(self._monthly_day(year, month))
        day = date(year + month // 12, month % 12 + 1, 1)
        for _ in range(self.monthly_days_before_end + 1):
            day = self.business_day_on_or_before(day - timedelta(1))
        return day

    def fixing_instant(self, day: date, *, monthly: bool | None = None) -> int:
        """The settlement fixing on `day`. Unless told, that of the standard series if any."""
        if day.weekday() == SATURDAY and day.year < 2016 and self.calendar != "24/7":
            eve = day - timedelta(1)  # until then, a US standard series bore the next day's date
            if eve == self._monthly_day(day.year, day.month):
                day = self.business_day_on_or_before(eve)
        if self.monthly_fixing is not None:
            if monthly is None:
                monthly = self.is_monthly(day)
            if monthly:
                return self.instant(datetime.combine(day, self.monthly_fixing))
        if self.half_day_fixing is not None and self.is_half_day(day):
            return self.instant(datetime.combine(day, self.half_day_fixing))
        return self.instant(datetime.combine(day, self.fixing))

    def is_monthly(self, day: date) -> bool:
        return day.month in self.monthly_months and day == self.monthly_expiry(day.year, day.month)

    def tick(self, premium: Floats) -> Floats:
        """The price step at each premium."""
        starts, steps = np.array(self.ticks).T
        step: Floats = steps[np.maximum(np.searchsorted(starts, premium, "right") - 1, 0)]
        return step

    def _monthly_day(self, year: int, month: int) -> date:
        first = 1 + (self.monthly_weekday - date(year, month, 1).weekday()) % 7
        day = date(year, month, first) + timedelta(7 * (self.monthly_week - 1))
        return day if day.month == month else day - timedelta(7)


# Option roots on another name's index. They are never its standard monthly series.
WEEKLY_ROOTS = {
    "SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "RUTW": "RUT", "NDXP": "NDX", "VIXW": "VIX",
}  # fmt: skip


def root_name(text: str) -> str:
    """Normalise a symbol, and refuse one that is unsafe in a key, a label or a path."""
    name = text.strip().lstrip("^_$/").upper().replace(" ", "")
    if not _NAME.fullmatch(name):
        raise InputError(
            f"underlying {text[:40]!r} is not a name: use 1 to 32 letters, digits, '.', '_' or '-'"
        )
    return name


def underlying_name(text: str) -> str:
    """The name under which a symbol's quotes are kept."""
    root = root_name(text)
    return WEEKLY_ROOTS.get(root, root)
