"""An instrument of a security list, and its book."""

from dataclasses import dataclass, field
from datetime import date
from typing import Any

from volfeed.adapters.live.fix.connection import Fields, firsts, groups
from volfeed.market.contracts import WEEKLY_ROOTS, ContractSpec

_NAMING = (55, 48, 22, 461, 167, 762, 200, 541, 201, 202, 207)  # in the dictionary's order
_LEG_NAMING = (600, 602, 603, 608, 609, 610, 611, 612, 623, 624)
_TERMS = (55, 167, 200, 541, 201, 202)
_BID, _ASK, _INDEX = "0", "1", "3"


@dataclass(eq=False)
class Instrument:
    naming: Fields  # as a request must repeat it
    terms: dict[str, Any]
    entries: dict[str, dict[int, str]] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        """The best of each side. One with no size, or marked not firm, gets the size 0."""
        record = dict(self.terms)
        for kind, side, best in ((_BID, "bid", max), (_ASK, "ask", min), (_INDEX, "last", max)):
            own = [entry for entry in self.entries.values() if entry[269] == kind and _open(entry)]
            if own:
                entry = best(own, key=lambda entry: float(entry[270]))
                firm = "I" not in entry.get(276, "").split()
                record[side] = float(entry[270])
                record[f"{side}_size"] = float(entry.get(271, 0)) * firm
        return record


def names_of(fields: Fields) -> list[tuple[str | None, ...]]:
    """What an instrument may be known by, surest first."""
    own = firsts(fields)
    strike = own.get(202) and f"{float(own[202]):.10g}"
    names = [("48", own.get(48)), ("terms", *(own.get(tag) for tag in _TERMS[:-1]), strike)]
    return [name for name in (*names, ("55", own.get(55))) if any(name[1:])]


def instrument_of(fields: Fields, underlying: str, spec: ContractSpec) -> Instrument:
    own, legs = firsts(fields), [firsts(leg) for leg in groups(fields, 555, 600)]
    naming = [(tag, own[tag]) for tag in _NAMING if tag in own]
    terms: dict[str, Any] = {"underlying": own[55] if own[55] in WEEKLY_ROOTS else underlying}
    cfi = own.get(461, "")
    if legs:
        naming.append((555, str(len(legs))))
        naming += [(tag, leg[tag]) for leg in legs for tag in _LEG_NAMING if tag in leg]
        terms |= {"kind": "structure", "code": own.get(762), "legs": [_leg(x, spec) for x in legs]}
    elif own.get(167) == "OPT" or cfi.startswith("O"):
        kind = {"0": "put", "1": "call"}[own[201]] if 201 in own else _right(cfi)
        terms |= {"kind": kind, "strike": float(own[202])}
        terms |= {"expiry": _day(own.get(541) or own[200], spec)}
        terms |= {"exercise": {"A": "american", "E": "european"}.get(cfi[2:3])}
    elif own.get(167) == "FUT" or cfi.startswith("F"):
        terms |= {"kind": "future", "expiry": _day(own.get(541) or own[200], spec)}
    elif own.keys() & {200, 541} or own.get(167) == "MLEG":
        raise ValueError("it is no option, future, index or structure with legs")
    else:
        terms["kind"] = "spot"
    return Instrument(naming, terms)


def _leg(leg: dict[int, str], spec: ContractSpec) -> dict[str, Any]:
    return {
        "kind": _right(leg[608]),
        "expiry": _day(leg.get(611) or leg[610], spec),
        "strike": float(leg[612]),
        "ratio": float(leg.get(623, 1)) * {"1": 1, "2": -1}[leg[624]],
    }


def _right(cfi: str) -> str:
    return {"OC": "call", "OP": "put"}[cfi[:2]]


def _day(text: str, spec: ContractSpec) -> date:
    if len(text) == 6:
        return spec.monthly_expiry(int(text[:4]), int(text[4:]))
    return date.fromisoformat(text)


def _open(entry: dict[int, str]) -> bool:
    emptied = entry[269] != _INDEX and float(entry.get(271, 1)) == 0
    return 270 in entry and not emptied and "B" not in entry.get(276, "").split()
