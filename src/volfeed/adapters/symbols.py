"""A contract's terms, from its name. Each venue's or vendor's form of name is one entry."""

import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from volfeed.market.contracts import MONDAY, THURSDAY, ContractSpec
from volfeed.market.markets import BUILT_IN

US = "us"  # in place of a market: the root tells a stock from an index

_KINDS = {
    "C": "call", "CE": "call", "CALL": "call", "购": "call",
    "P": "put", "PE": "put", "PUT": "put", "沽": "put",
    "F": "future", None: "future",
}  # fmt: skip
_LONGEST = 120


class Month(NamedTuple):
    """A standard series. With no year, it is the next of that month."""

    year: int | None
    month: int


class Terms(NamedTuple):
    root: str
    kind: str
    expiry: date | Month
    strike: float | None
    market: str
    source: str | None = None


class _Form(NamedTuple):
    """The pattern's groups are `root`, `kind`, `strike`, and `day` or else `year` and `month`."""

    pattern: str
    market: str
    day: str = ""  # its format
    unit: float = 1.0  # the strike is counted in parts so small
    roots: Mapping[str, str] = {}


_ROOT, _STRIKE = r"(?P<root>[A-Z][A-Z0-9.]{0,5}?)", r"(?P<strike>\d+(?:\.\d+)?)"
_SIDE, _COIN = r"(?P<kind>[CP])", r"(?P<root>[A-Z0-9]+)"
_DAY, _SPELLED = r"(?P<day>\d{6})", r"(?P<day>\d\d?[A-Z]{3}\d\d)"
_DASHED = rf"-(?P<strike>\d+(?:[D.]\d+)?)-{_SIDE}"
_FORMS = (
    # OCC's, also behind Polygon's prefix or at the end of a link of Nasdaq's.
    _Form(rf"(?:O:|/.*/)?{_ROOT}[ -]*{_DAY}{_SIDE}(?P<strike>\d{{8}})", US, "%y%m%d", 1000),
    _Form(rf"[.-]?{_ROOT}{_DAY}{_SIDE}{_STRIKE}", US, "%y%m%d"),  # thinkorswim, Fidelity
    _Form(rf"\$?{_ROOT}_{_DAY}{_SIDE}{_STRIKE}", US, "%m%d%y"),  # TD Ameritrade
    _Form(
        rf"\$?{_ROOT}\|(?P<day>\d{{8}})\|{_STRIKE}(?P<weekly>W)?{_SIDE}", US, "%Y%m%d"
    ),  # Barchart
    _Form(rf"{_ROOT} (?P<day>\d\d/\d\d/\d{{4}}) {_STRIKE} {_SIDE}", US, "%m/%d/%Y"),  # Schwab
    _Form(rf"{_ROOT} US (?P<day>\d\d?/\d\d/\d\d) {_SIDE}{_STRIKE}(?: \w+)?", US, "%m/%d/%y"),
    _Form(rf"(?P<root>BTC|ETH|SOL)-{_SPELLED}(?:{_DASHED})?", "crypto-inverse", "%d%b%y"),
    _Form(
        rf"(?P<root>[A-Z0-9_]+)-{_SPELLED}(?:{_DASHED})?(?:-USD[CT])?", "crypto-linear", "%d%b%y"
    ),
    _Form(rf"{_COIN}-USD-{_DAY}(?:{_DASHED})?", "crypto-inverse", "%y%m%d"),  # OKX
    _Form(rf"{_COIN}(?:-USD\w+)?-{_DAY}{_DASHED}", "crypto-linear", "%y%m%d"),  # Binance, OKX
    _Form(
        rf"OPT(?:IDX|STK)(?P<root>[A-Z0-9-]+?)(?P<day>\d\d-\d\d-\d{{4}})(?P<kind>[CP]E){_STRIKE}",
        "india",
        "%d-%m-%Y",
    ),
    _Form(
        r"\D{0,6}?(?P<root>\d+ETF)(?P<kind>购|沽)(?:(?P<year>\d{4})年)?(?P<month>\d\d?)月"
        r"(?:(?P<strike>\d+\.\d+)|(?P<thousandths>\d+))[A-Z]?",
        "china-etf",
    ),
    _Form(
        rf"(?P<root>5\d{{5}}){_SIDE}(?P<year>\d\d)(?P<month>\d\d)M(?P<strike>\d{{5}})",
        "china-etf",
        unit=1000,
    ),
    _Form(
        rf"(?P<root>[IMH]O)(?P<year>\d\d)(?P<month>\d\d)-{_SIDE}-{_STRIKE}",
        "china-index",
        roots={"IO": "CSI300", "MO": "CSI1000", "HO": "SSE50"},
    ),
)
_COMPILED = [(re.compile(form.pattern), form) for form in _FORMS]
_OLD_CBOE = re.compile(r"\d\d \w{3} (\d+(?:\.\d+)?) \(([A-Z]{1,6})(\d\d)(\d\d)([A-X])[^)]*\)")
_KRX = re.compile(r"(미니)?코스피(?:200|위클리(M)?) *([CPF]) +(\d{6}|\d{4}W\d)(?: +([\d,.]+))?.*")
_MONTH, _WEEK = re.compile(r"\b(20\d\d)(\d\d)\b"), re.compile(r"\b(\d\d)(\d\d)W(\d)\b")


def terms_of(symbol: str) -> Terms | None:
    """None if it is no known form of name. A `ValueError` if it names a day that is none."""
    name = symbol.strip().upper()
    if not 8 < len(name) < _LONGEST:
        return None
    for pattern, form in _COMPILED:
        if found := pattern.fullmatch(name):
            return _terms(form, found.groupdict())
    if found := _OLD_CBOE.fullmatch(name):
        is_put, month = divmod(ord(found[5]) - ord("A"), 12)
        day = date(2000 + int(found[3]), month + 1, int(found[4]))
        return Terms(found[2], "put" if is_put else "call", day, float(found[1]), US)
    if found := _KRX.fullmatch(name):
        weekday = None if "W" not in found[4] else MONDAY if found[2] else THURSDAY
        day = krx_expiry(found[4], weekday, BUILT_IN["KOSPI200"])
        strike = float(found[5].replace(",", "")) if found[5] else None
        return Terms("KOSPI200", _KINDS[found[3]], day, strike, "", found[1] and "mini")
    return None


def is_symbol(text: str) -> bool:
    try:
        return terms_of(text) is not None
    except ValueError:
        return False


def _terms(form: _Form, parts: dict[str, str]) -> Terms:
    root, strike = form.roots.get(parts["root"], parts["root"]), None
    if root in ("SPX", "RUT", "NDX") and parts.get("weekly"):
        root += "P" if root == "NDX" else "W"
    if parts["strike"]:
        strike = float(parts["strike"].replace("D", ".")) / form.unit
    elif parts.get("thousandths"):
        strike = int(parts["thousandths"]) / 1000
    expiry: date | Month
    if form.day:
        expiry = _day(parts["day"], form.day)
    else:
        expiry = Month(
            2000 + int(parts["year"]) % 100 if parts["year"] else None, int(parts["month"])
        )
    return Terms(root, _KINDS[parts["kind"]], expiry, strike, form.market)


@lru_cache(maxsize=4096)
def _day(text: str, spelling: str) -> date:
    return datetime.strptime(text, spelling).date()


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
