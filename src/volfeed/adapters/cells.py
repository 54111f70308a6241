"""Single values, as people and spreadsheets write them. A `ValueError` says what is wrong."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from decimal import Decimal
from numbers import Real
from types import NoneType
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from volfeed.errors import InputError
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR, to_datetime
from volfeed.market.markets import PLAIN
from volfeed.numerics.arrays import Ints

# Wide enough for any market, and narrow enough that no arithmetic on them overflows.
EARLIEST, LATEST = 0, 230 * YEAR
LARGEST = 1e15
LEAST_LEVEL = 1e-12  # of a strike or an underlying's price, which are divided by

_ABSENT = frozenset({"", "-", "--", "n/a", "na", "#n/a", "nan", "nat", "null", "none"})
_ABSENT |= {"<empty>", "---", "\N{EM DASH}", "\N{EN DASH}"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d\d)*(,\d{3})+(\.\d*)?")  # also India's lakhs
_SUFFIXED = re.compile(r"(.*\d)([^\d.,]{1,2})")
# After a price: it is a settlement, was an ask or a bid, or has a footnote.
_PRICE_SUFFIXES = {"s": 1.0, "a": 1.0, "b": 1.0, "*": 1.0, "k": 1e3}
_COUNT_SUFFIXES = {"k": 1e3, "m": 1e6, "b": 1e9, "l": 1e5, "cr": 1e7, "万": 1e4, "亿": 1e8}
_EPOCH = re.compile(r"\d{9,19}(\.\d*)?|\d\.\d+E\+?\d\d?")
_GROUPED_EPOCH = re.compile(r"\d{1,3}([,. ]\d{3}){3,6}")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d) ?([0-2]\d[0-5]\d(?:[0-5]\d)?)")
_MONTH = re.compile(r"(20\d\d)[-/]?(0[1-9]|1[0-2])")
_EASTERN_DATE = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")
_DOTTED = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_SERIAL = re.compile(r"[3-6]\d{4}(\.\d+)?")  # a spreadsheet's days since 1899-12-30
_DAY_OR_MONTH = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2\d{2,4}\b")
_CLOCK = re.compile(r"\d:\d|T\d")
_HOUR_MINUTE = r"([01]\d|2[0-3]):[0-5]\d"
_FULL_ISO = rf"^20\d\d-\d\d-\d\dT{_HOUR_MINUTE}:[0-5]\d(\.\d{{1,9}})?(Z|[+-]{_HOUR_MINUTE})$"
_ZONES = {
    "UTC": 0,
    "GMT": 0,
    "EST": -5,
    "EDT": -4,
    "KST": 9,
    "JST": 9,
    "HKT": 8,
    "CET": 1,
    "CEST": 2,
    "CDT": -5,
    "PST": -8,
    "PDT": -7,
}
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "IST": "Asia/Kolkata"}


def is_absent(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _ABSENT
    return (
        cell is None
        or cell is pd.NA
        or cell is pd.NaT
        or (isinstance(cell, float) and cell != cell)
    )


def shown(cell: object) -> str:
    """A cell, short enough for a message."""
    try:
        text = repr(cell)
    except (RecursionError, ValueError):  # nested too deeply, or a number with too many digits
        text = f"<{type(cell).__name__}>"
    return text if len(text) <= 50 else text[:47] + "..."


def number(cell: object, decimal_comma: bool = False, count: bool = False) -> float:
    """NaN if absent. A `count`, such as a volume, may be written as 1.2M."""
    if is_absent(cell):
        return math.nan
    text, factor = cell, 1.0
    if isinstance(cell, str):
        text = "".join(cell.split()).strip("$€£¥₩₹").replace("\N{MINUS SIGN}", "-")
        text, suffixes = text.replace("'", ""), _COUNT_SUFFIXES if count else _PRICE_SUFFIXES
        if len(text) < 64 and (found := _SUFFIXED.fullmatch(text)) and found[2].lower() in suffixes:
            text, factor = found[1], suffixes[found[2].lower()]
        if (
            decimal_comma
            and text.count(",") < 2
            and (text.rfind(",") > text.rfind(".") or _DOTTED.fullmatch(text))
        ):
            text = text.replace(".", "").replace(",", ".")
        elif _GROUPED.fullmatch(text):
            text = text.replace(",", "")
    try:
        value = math.nan if isinstance(cell, bool) else factor * float(text)  # type: ignore[arg-type]
    except (ValueError, TypeError, OverflowError):
        value = math.nan
    if not abs(value) < LARGEST:
        raise ValueError(f"{shown(cell)} is not a number below {LARGEST:g}")
    return value


def number_or_nan(cell: object, decimal_comma: bool) -> float:
    """Read a number as `number` does, with NaN for what is none."""
    try:
        return number(cell, decimal_comma)
    except ValueError:
        return math.nan


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """Whether dates such as 05/01/2024 are day first: None if nothing tells."""
    dates = filter(None, map(_DAY_OR_MONTH.match, map(str.strip, cells)))
    for found in sorted(dates, key=lambda found: found.string):
        if int(found[1]) > 12 or found[2] == ".":
            return True
        if int(found[3]) > 12:
            return False
    return None


def moment(cell: object, day_first: bool | None = None) -> date:
    """A datetime, naive or not, or a date where the cell has no time of day."""
    if isinstance(cell, date):
        return cell
    if isinstance(cell, Real) and cell < 1e19 and not cell <= 1e5:
        cell = str(int(float(cell))) if cell < 1e8 else str(cell)
    if not isinstance(cell, str) or len(cell) > 64:
        raise ValueError(f"{shown(cell)} is not a date or time: use ISO 8601")
    text = _EASTERN_DATE.sub(r"\1/\2/\3", cell.strip().upper())
    text = re.sub(r"\D", "", text) if _GROUPED_EPOCH.fullmatch(text) else text
    if found := _COMPACT.fullmatch(text):
        text = f"{found[1]}T{found[2]}"
    elif _EPOCH.fullmatch(text) and float(text) >= 1e8:
        return _since_1970(Decimal(text))
    if _SERIAL.fullmatch(text):
        serial = datetime(1899, 12, 30) + timedelta(milliseconds=round(float(text) * 86_400_000))
        return serial if "." in text else serial.date()
    try:
        parsed = datetime.fromisoformat(text)
    except ValueError:
        parsed = _spelled_out(text, day_first)
    return parsed if _CLOCK.search(text) else parsed.date()


def check_arguments(as_of: object, expiry: object = None, day_first: bool | None = None) -> None:
    name = "as_of"
    try:
        if as_of is not None:
            quote_time(as_of, PLAIN, day_first)
        name = "expiry"
        if expiry is not None:
            expiry_time(expiry, PLAIN, day_first)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name} {error}") from None


def quote_time(cell: object, spec: ContractSpec, day_first: bool | None = None) -> int:
    """A date alone means that day's close."""
    when = moment(cell, day_first)
    if not isinstance(when, datetime):
        when = datetime.combine(when, spec.closes)
    if not EARLIEST < (instant := spec.instant(when)) < LATEST:
        raise ValueError(f"{shown(cell)} is not between 1970 and 2199")
    return instant


def full_times(column: list[object]) -> Ints:
    """What `quote_time` gives for each ISO time with an offset, all at once. 0 for other cells."""
    instants = np.zeros(len(column), np.int64)
    if set(map(type, column)) <= {str, NoneType}:
        with suppress(ValueError):  # a day that does not exist, or text that is not Unicode
            text = pa.array(column, pa.string())
            full = pc.match_substring_regex(text, _FULL_ISO).fill_null(False)
            ticks = text.filter(full).cast(pa.timestamp("ns", "UTC")).cast(pa.int64())
            instants[full.to_numpy(zero_copy_only=False)] = ticks.to_numpy() // 1000 * 1000
    return instants


def asked_time(text: str, spec: ContractSpec, late: bool) -> datetime:
    """A time in a query. A date alone is that day's start, or if `late` its end."""
    try:
        when = moment(re.sub(r"(?<=\d:\d\d) (?=\d\d:\d\d$)", "+", text))  # a URL's plus sign
        if not isinstance(when, datetime):
            when = datetime.combine(when, datetime.max.time() if late else datetime.min.time())
        return to_datetime(quote_time(when, spec))
    except (ValueError, OverflowError) as error:
        raise InputError(str(error)) from None


def expiry_time(
    cell: object, spec: ContractSpec, day_first: bool | None = None, monthly: bool | None = None
) -> int:
    """A date alone, or a midnight with no zone, means that day's fixing. So does a month, of its
    standard series."""
    if isinstance(cell, str | int) and (found := _MONTH.fullmatch(shown(cell).strip("' "))):
        cell = spec.monthly_expiry(int(found[1]), int(found[2]))
    when = moment(cell, day_first)
    if not 1970 < when.year < 2200:
        raise ValueError(f"{shown(cell)} is not between 1971 and 2199")
    if isinstance(when, datetime):
        if when.tzinfo or when.time() != datetime.min.time():
            return spec.instant(when) // SECOND * SECOND
        when = when.date()
    return spec.fixing_instant(when, monthly=monthly)


def _since_1970(count: Decimal) -> datetime:
    """In seconds, or thousandths of them down to nanoseconds: no two units share a year."""
    micro = count * 10**6
    while micro >= 10**17:
        micro /= 1000
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(micro))


def _spelled_out(text: str, day_first: bool | None) -> datetime:
    def offset(name: str | None, seconds: int | None) -> int | tzinfo | None:
        if seconds is None and name in _REGIONS:
            return ZoneInfo(_REGIONS[name])
        if seconds is None and name not in (None, *_ZONES):
            raise ValueError(name)
        return _ZONES[name] * 3600 if seconds is None and name else seconds

    found = _DAY_OR_MONTH.match(text)
    if found and day_first is None:
        day_first = day_comes_first([text])
        if day_first is None and int(found[1]) != int(found[3]):
            raise ValueError(f"{shown(text)} is ambiguous: give --day-first or --month-first")
    day_first = bool(day_first) and not text[:4].isdigit()
    with suppress(ValueError, ArithmeticError):
        # Two different defaults give one answer only if the text names a whole date.
        first, second = (
            parser.parse(text, default=default, dayfirst=day_first, tzinfos=offset)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        if first == second:
            return first
    raise ValueError(f"{shown(text)} is not a date or time: use ISO 8601")
