"""The one-line quotes that brokers write. Whatever could mean two things is refused.

KOSPI200 Mar27 900/850 put spread 9.80/10.20 ref 960.00 delta 12% 500x
"""

import re
from datetime import date
from typing import Any, NamedTuple

from volfeed.adapters import cells
from volfeed.adapters.context import SpecOf
from volfeed.market.contracts import WEEKLY_ROOTS, ContractSpec, root_name, underlying_name
from volfeed.market.instants import to_iso
from volfeed.market.structures import CODES, legs_of

MAX_LINE = 300

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_N = r"\d+(?:\.\d+)?"
_DAY = rf"(?:\d{{4}}-\d\d-\d\d|\d{{0,2}}(?:{'|'.join(_MONTHS)}) ?\d\d)"
_LINE = re.compile(
    rf"(?P<root>\S+) (?P<days>{_DAY}(?:/{_DAY})?) (?P<strikes>{_N}(?:/{_N})*) ?(?P<name>\D.*?) "
    rf"(?:(?P<bid>-?{_N})(?:/| at | @ )(?P<ask>-?{_N})"
    rf"|(?P<one>-?{_N}) (?P<side>bid|offered|offer|ask))"
    r"(?P<rest> .*)?"
)
_RATIO = re.compile(rf"\b({_N})x({_N})\b")
_DIRECTION = re.compile(r" (?:(call|put) over|to the (call|put))\b")
_REFERENCE = re.compile(rf" (?:ref|vs) (?:(spot|fut|fwd) )?({_N})")
_DELTA = re.compile(rf" (?:delta -?{_N}%?|-?{_N}%? ?(?:delta|d)\b)")
_SIZE = re.compile(r" (?:\d+ ?(?:x|lots)|x\d+)(?= |$)")
_UNCLEAR = {
    r"^\S+ \S+ \S*%|\d% ?(?:/|bid|offer)|\dbp": "a percent strike or price has no stated base",
    r"^\S+ \S+ \S*\dd\b": "a strike by delta needs a surface: give the strike",
    r"^\S+ \d+[wmy]\b": "a tenor has no date: give the expiry",
}
_WORDS = {
    "c": "call", "p": "put", "cs": "call spd", "ps": "put spd", "spread": "spd", "butterfly": "fly",
    "calendar": "cald", "cal": "cald", "straddle": "strd", "strangle": "strg", "risk": "rr",
    "reversal": "",
}  # fmt: skip
_KINDS = {None: "future", "fut": "future", "spot": "spot", "fwd": "forward"}


class Conventions(NamedTuple):
    risk_reversal_buys: str | None = None  # call or put
    ratio_buys: str | None = None  # the strike near the money, or the far one


def parse_line(line: str, spec_of: SpecOf, conventions: Conventions) -> dict[str, Any]:
    """A structure's quote record, with signed legs."""
    try:
        if len(line) > MAX_LINE:
            raise ValueError(f"it is over {MAX_LINE} characters")
        return _parse(re.sub(r" ?/ ?", "/", " ".join(line.lower().split())), spec_of, conventions)
    except ValueError as error:
        raise ValueError(f"{cells.shown(line)} is refused: {error}") from None


def _parse(text: str, spec_of: SpecOf, conventions: Conventions) -> dict[str, Any]:
    for pattern, why in _UNCLEAR.items():
        if re.search(pattern, text):
            raise ValueError(why)
    direction = _DIRECTION.search(text)
    if not (found := _LINE.fullmatch(_DIRECTION.sub("", text))):
        raise ValueError("expected an underlying, expiry, strikes, structure and bid/ask")
    rest = found["rest"] or ""
    reference = _REFERENCE.search(rest)
    if unread := _SIZE.sub("", _DELTA.sub("", _REFERENCE.sub("", rest, 1))).strip():
        raise ValueError(f"{unread!r} is not understood")

    ratio = _RATIO.search(found["name"])
    words = _RATIO.sub("ratio", found["name"]).replace("_", " ").split()
    named = set(" ".join(_WORDS.get(word, word) for word in words).upper().split())
    named -= {"SPD"} if named & {"RATIO", "CALD"} else set()
    code = next((code for code in CODES if set(code.split("_")) == named), None)
    if code is None:
        raise ValueError(f"{found['name']!r} is not a known structure")
    if direction and code != "RR":
        raise ValueError("only a risk reversal is quoted call over or put over")
    root = root_name(found["root"])
    spec = spec_of(underlying_name(root))
    expiries = [_expiry(day, spec, root in WEEKLY_ROOTS) for day in found["days"].split("/")]
    legs = legs_of(code, [*map(float, found["strikes"].split("/"))], expiries)
    amounts = [leg.ratio for leg in legs]
    if code == "RR":
        buys = (direction[1] or direction[2]) if direction else conventions.risk_reversal_buys
        if buys is None:
            raise ValueError("say call over or put over, or set risk_reversal_buys")
        amounts = [1 if buys == "call" else -1, -1 if buys == "call" else 1]
    elif code.endswith("RATIO"):
        if not (ratio and conventions.ratio_buys) or float(ratio[1]) >= float(ratio[2]):
            raise ValueError("a ratio needs its amounts, as in 1x2, and the setting ratio_buys")
        sign = 1 if conventions.ratio_buys == "near" else -1
        amounts = [sign * float(ratio[1]), -sign * float(ratio[2])]

    prices = {"bid": found["bid"], "ask": found["ask"]}
    if found["one"]:
        prices = {"bid" if found["side"] == "bid" else "ask": found["one"]}
    elif float(found["bid"]) > float(found["ask"]):
        raise ValueError("the bid is above the ask: write both in full")
    return {
        "underlying": root,
        "kind": "structure",
        "code": code,
        "legs": [
            {"kind": "call" if leg.is_call else "put", "expiry": to_iso(leg.expiry)}
            | {"strike": leg.strike, "ratio": amount}
            for leg, amount in zip(legs, amounts, strict=True)
        ],
        **{side: float(price) for side, price in prices.items()},
        "reference": reference and float(reference[2]),
        "reference_kind": _KINDS[reference[1] if reference else None],
    }


def _expiry(text: str, spec: ContractSpec, weekly: bool) -> int:
    """A month alone, as in Mar27, is that month's listed expiry."""
    day: date | str = text
    if "-" not in text:
        text = text.replace(" ", "")
        year, month = 2000 + int(text[-2:]), _MONTHS.index(text[-5:-2]) + 1
        day = date(year, month, int(text[:-5])) if text[:-5] else spec.monthly_expiry(year, month)
    return cells.expiry_time(day, spec, monthly=False if weekly else None)
