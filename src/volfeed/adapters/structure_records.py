"""A broker's structure, from its quote record."""

import json
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from volfeed.adapters import cells
from volfeed.market.structures import MAX_LEGS, Leg, Structure, legs_of

FIELDS = ("legs", "code", "strikes", "expiries", "reference_kind", "delta", "ttl_seconds")


def parse_structure(
    record: Mapping[str, Any],
    time: int,
    source: str,
    coin: bool,
    expiry_of: Callable[[object], int],
) -> Structure:
    """Legs are given signed, or follow from `code`, `strikes` and `expiries`."""
    given = {name: value for name, value in record.items() if not cells.is_absent(value)}
    code = _word(given.get("code", ""), "code").upper()[:32]
    if "legs" in given:
        legs = tuple(_leg(leg, expiry_of) for leg in _listed(given["legs"], "legs"))
    elif code:
        strikes = _listed(given.get("strikes", [given.get("strike")]), "strikes")
        expiries = _listed(given.get("expiries", [given.get("expiry")]), "expiries")
        legs = legs_of(code, [*map(_strike, strikes)], [*map(expiry_of, expiries)])
    else:
        raise ValueError("a structure needs legs, or a code with strikes and expiries")
    bid, ask, reference, delta, ttl = (
        cells.number(given.get(name))
        for name in ("bid", "ask", "reference", "delta", "ttl_seconds")
    )
    kind: Any = _word(given.get("reference_kind", "future"), "reference_kind").lower()
    if kind not in ("future", "spot", "forward"):
        raise ValueError(f"reference_kind {cells.shown(kind)} is not future, spot or forward")
    if reference <= 0 or ttl <= 0:
        raise ValueError("a structure's reference and ttl_seconds must be positive")
    return Structure(time, source, legs, bid, ask, code, reference, kind, delta, ttl, coin)


def _word(cell: object, name: str) -> str:
    if isinstance(cell, str | Real) and (word := str(cell).strip()).isprintable():
        return word
    raise ValueError(f"{name} {cells.shown(cell)} is not printable text")


def _listed(value: Any, name: str) -> list[Any]:
    if isinstance(value, str) and len(value) < 10_000:
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise ValueError(f"{name} is not valid JSON") from None
    if not isinstance(value, list | tuple | np.ndarray) or not 0 < len(value) <= MAX_LEGS:
        raise ValueError(f"{name} must be a list of 1 to {MAX_LEGS} items")
    return list(value)


def _leg(leg: Any, expiry_of: Callable[[object], int]) -> Leg:
    if not isinstance(leg, Mapping) or not {"kind", "expiry", "strike", "ratio"} <= leg.keys():
        raise ValueError("each leg needs kind, expiry, strike and ratio")
    kind, ratio = _word(leg["kind"], "a leg's kind").lower(), cells.number(leg["ratio"])
    if kind not in ("call", "put"):
        raise ValueError(f"a leg's kind must be call or put, not {cells.shown(leg['kind'])}")
    if not 1e-6 <= abs(ratio) <= 1e6:
        raise ValueError(f"a leg's ratio must be a signed size, not {cells.shown(leg['ratio'])}")
    return Leg(kind == "call", expiry_of(leg["expiry"]), _strike(leg["strike"]), ratio)


def _strike(cell: object) -> float:
    strike = cells.number(cell)
    if not strike > 0:
        raise ValueError(f"a leg's strike must be positive, not {cells.shown(cell)}")
    if strike < cells.LEAST_LEVEL:
        raise ValueError(f"a leg's strike is below {cells.LEAST_LEVEL:g}")
    return strike
