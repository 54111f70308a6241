"""An instrument of a security list, and the ways in which a message may name it."""

import re
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

from volfeed.adapters.live.fix.book import Book
from volfeed.adapters.live.fix.wire import BAD, Fields, firsts, groups
from volfeed.market.contracts import WEEKLY_ROOTS, ContractSpec

NAMING = (55, 48, 22, 461, 167, 762, 200, 541, 201, 202, 207)  # in the dictionary's order
LEG_NAMING = (600, 602, 603, 608, 609, 610, 611, 612, 623, 624)

Name = tuple[str | None, ...]

_WEEK = re.compile(r"(\d{4})(\d\d)[wW]([1-5])")
_TERMS = (55, 167, 200, 541, 201, 202)
_RIGHTS = {"OC": "call", "OP": "put"}


@dataclass(eq=False)
class Instrument:
    naming: Fields  # as a request must repeat it
    identity: dict[int, str]
    terms: dict[str, Any]
    book: Book = field(default_factory=Book)
    request: str = ""  # the id of its subscription
    served: bool = False  # whether its book can be trusted, and so has been put

    @property
    def name(self) -> str:
        return " ".join(f"{tag}={value}" for tag, value in self.identity.items())

    def answers_to(self, identity: dict[int, str]) -> bool:
        """Whether a message that says this much of its instrument may mean this one."""
        own = self.identity
        if 48 in identity and 48 in own:
            return identity[48] == own[48]
        dated = not identity.keys() & {200, 541} or bool(own.keys() & {200, 541})
        struck = 202 not in identity or 202 in own
        return dated and struck and all(own.get(tag, v) == v for tag, v in identity.items())


def identity_of(own: dict[int, str]) -> dict[int, str]:
    """The tags that tell instruments apart, written in one way."""
    identity = {tag: own[tag] for tag in (48, *_TERMS) if own.get(tag, "[N/A]") != "[N/A]"}
    if right := _RIGHTS.get(own.get(461, "")[:2]):
        identity.setdefault(201, str(int(right == "call")))
    return identity | ({202: f"{float(own[202]):.10g}"} if 202 in identity else {})


def names_of(identity: dict[int, str]) -> list[Name]:
    """What an instrument may be looked up by, surest first."""
    symbol, right, strike = (identity.get(tag) for tag in (55, 201, 202))
    names: list[Name] = [("48", identity.get(48)), ("all", *map(identity.get, _TERMS))]
    names += [
        (str(tag), symbol, identity[tag], right, strike) for tag in (541, 200) if tag in identity
    ]
    return [name for name in (*names, ("55", symbol)) if any(name[1:])]


def instrument_of(fields: Fields, underlying: str, spec: ContractSpec) -> Instrument:
    own = firsts(fields)
    legs = [firsts(leg) for leg in groups(fields, 555, 600)] if 600 in own else []
    if BAD in own:
        raise ValueError("a field has no tag")
    naming = [(tag, own[tag]) for tag in NAMING if own.get(tag)]
    terms: dict[str, Any] = {"underlying": own[55] if own[55] in WEEKLY_ROOTS else underlying}
    cfi = own.get(461, "")
    if legs:
        naming.append((555, str(len(legs))))
        naming += [(tag, leg[tag]) for leg in legs for tag in LEG_NAMING if leg.get(tag)]
        terms |= {"kind": "structure", "code": own.get(762), "legs": [_leg(x, spec) for x in legs]}
    elif own.get(167) in ("OPT", "OOF") or cfi.startswith("O"):
        kind = {"0": "put", "1": "call"}[own[201]] if 201 in own else _RIGHTS[cfi[:2]]
        terms |= {"kind": kind, "strike": float(own[202])}
        terms |= {"expiry": expiry_day(own.get(541) or own[200], spec)}
        terms |= {"exercise": {"A": "american", "E": "european"}.get(cfi[2:3])}
    elif own.get(167) == "FUT" or cfi.startswith("F"):
        terms |= {"kind": "future", "expiry": expiry_day(own.get(541) or own[200], spec)}
    elif own.keys() & {200, 541} or own.get(167) == "MLEG":
        raise ValueError("it is no option, future, index or structure with legs")
    else:
        terms["kind"] = "spot"
    return Instrument(naming, identity_of(own), terms)


def expiry_day(text: str, spec: ContractSpec) -> date:
    """From YYYYMMDD, YYYYMM, or YYYYMMwN for the month's n-th day of the expiries' weekday."""
    if week := _WEEK.fullmatch(text):
        first = date(int(week[1]), int(week[2]), 1)
        day = first + timedelta(
            (spec.monthly_weekday - first.weekday()) % 7, weeks=int(week[3]) - 1
        )
        if day.month != first.month:
            raise ValueError(f"{text} is a week that its month does not have")
        return spec.business_day_on_or_before(day)
    if len(text) == 6:
        return spec.monthly_expiry(int(text[:4]), int(text[4:]))
    return date.fromisoformat(text)


def _leg(leg: dict[int, str], spec: ContractSpec) -> dict[str, Any]:
    return {
        "kind": _RIGHTS[leg[608][:2]],
        "expiry": expiry_day(leg.get(611) or leg[610], spec),
        "strike": float(leg[612]),
        "ratio": float(leg.get(623, 1)) * {"1": 1, "2": -1}[leg[624]],
    }
