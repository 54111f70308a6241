"""A contract's terms, from its name: OCC's, Cboe's old one, Deribit's or KRX's."""

import re
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any

from volfeed.market.contracts import BUILT_IN, ContractSpec, underlying_name
from volfeed.market.instants import to_datetime

CBOE = BUILT_IN["SPX"]  # all US options keep its zone, calendar and fixing times
MONDAY, THURSDAY = 0, 3

_MORNING_ROOTS = frozenset({"SPX", "RUT", "NDX", "DJX"})
_EUROPEAN = _MORNING_ROOTS | {"XSP", "XEO", "XND", "MRUT", "MXEA", "MXEF"}
_OCC = re.compile(r"([A-Z0-9.]{1,6}) *(\d{6})([CP])(\d{8})")
_OLD_CBOE = re.compile(r"\d\d \w{3} (\d+(?:\.\d+)?) \(([A-Z]{1,6})(\d\d)(\d\d)([A-X])[^)]*\)")
_DERIBIT = re.compile(r"([A-Z0-9_]+)-(\d{1,2}[A-Z]{3}\d\d)(?:-(\d+(?:D\d+)?)-([CP]))?")
_KRX = re.compile(r"(미니)?코스피(?:200|위클리(M)?) *([CPF]) +(\d{6}|\d{4}W\d)(?: +([\d,.]+))?.*")
_MONTH, _WEEK = re.compile(r"\b(20\d\d)(\d\d)\b"), re.compile(r"\b(\d\d)(\d\d)W(\d)\b")
_KINDS = {"C": "call", "P": "put", "F": "future", None: "future"}


def terms_of(symbol: str) -> dict[str, Any] | None:
    """None if it is no known form of name. `market` is the spec that its times are read by."""
    name = symbol.strip().upper()
    if found := _OCC.fullmatch(name):
        day = date.fromisoformat(f"20{found[2]}")
        return us_series(found[1], day) | {"kind": _KINDS[found[3]], "strike": int(found[4]) / 1000}
    if found := _OLD_CBOE.fullmatch(name):
        is_put, month = divmod(ord(found[5]) - ord("A"), 12)
        series = us_series(found[2], date(2000 + int(found[3]), month + 1, int(found[4])))
        return series | {"kind": "put" if is_put else "call", "strike": float(found[1])}
    if found := _DERIBIT.fullmatch(name):
        day = datetime.strptime(found[2], "%d%b%y").date()
        return {
            "underlying": found[1],
            "kind": _KINDS[found[4]],
            "expiry": to_datetime(BUILT_IN["BTC"].fixing_instant(day)),
            "strike": found[3] and float(found[3].replace("D", ".")),
            "premium": "cash" if "_" in found[1] else "coin",
        }
    if found := _KRX.fullmatch(name):
        weekday = None if "W" not in found[4] else MONDAY if found[2] else THURSDAY
        return {
            "underlying": "KOSPI200",
            "kind": _KINDS[found[3]],
            "expiry": krx_expiry(found[4], weekday, BUILT_IN["KOSPI200"]),
            "strike": found[5] and float(found[5].replace(",", "")),
            "source": found[1] and "mini",
        }
    return None


@lru_cache(maxsize=4096)
def us_series(root: str, day: date, morning: bool | None = None) -> dict[str, Any]:
    # Until 2015 a standard series carried the Saturday's date.
    day = CBOE.business_day_on_or_before(day)
    root = "SPXW" if root in ("SPXQ", "SPXPM") else root
    underlying = underlying_name(root)
    if morning is None and root not in _MORNING_ROOTS:
        morning = False
    return {
        "underlying": underlying,
        "expiry": to_datetime(CBOE.fixing_instant(day, monthly=morning)),
        "exercise": "european" if underlying in _EUROPEAN else "american",
        "market": CBOE,
    }


def krx_expiry(name: str, weekday: int | None, spec: ContractSpec) -> date:
    """On a holiday a Thursday weekly moves earlier, and a Monday one later."""
    if not (found := (_MONTH if weekday is None else _WEEK).search(name)):
        raise ValueError(f"{name!r} names no month or week")
    if weekday is None:
        return spec.monthly_expiry(int(found[1]), int(found[2]))
    first = date(2000 + int(found[1]), int(found[2]), 1)
    day = first + timedelta((weekday - first.weekday()) % 7 + 7 * (int(found[3]) - 1))
    while not spec.is_business_day(day):
        day += timedelta(1 if weekday == MONDAY else -1)
    return day
