"""Broker structures: one price for several signed legs."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from typing import Literal, NamedTuple

from volfeed.errors import InputError
from volfeed.market.rejection_reasons import Reason

MAX_LEGS = 16


class Leg(NamedTuple):
    is_call: bool
    expiry: int
    strike: float
    ratio: float


@dataclass(frozen=True, slots=True)
class Structure:
    """A quote for the buyer of `legs`. NaN means none; prices may be zero or negative."""

    time: int
    source: str
    legs: tuple[Leg, ...]
    bid: float = nan
    ask: float = nan
    code: str = ""
    reference: float = nan
    reference_kind: Literal["future", "spot", "forward"] = "future"
    delta: float = nan
    ttl_seconds: float = nan
    coin: bool = False
    reason: Reason = Reason.NONE

    @property
    def key(self) -> tuple[str, tuple[Leg, ...]]:
        """What a later quote must share to replace this one."""
        return self.source, tuple(sorted(self.legs))

    @property
    def first_expiry(self) -> int:
        return min(leg.expiry for leg in self.legs)

    @property
    def last_expiry(self) -> int:
        return max(leg.expiry for leg in self.legs)


_C, _P = True, False
# Each leg is (is a call, index among rising expiries, index among rising strikes, ratio).
_LEGS: dict[str, tuple[tuple[bool, int, int, float], ...]] = {
    "CALL": ((_C, 0, 0, 1),),
    "PUT": ((_P, 0, 0, 1),),
    "CALL_SPD": ((_C, 0, 0, 1), (_C, 0, 1, -1)),
    "PUT_SPD": ((_P, 0, 1, 1), (_P, 0, 0, -1)),
    "CALL_RATIO": ((_C, 0, 0, 1), (_C, 0, 1, -2)),
    "PUT_RATIO": ((_P, 0, 1, 1), (_P, 0, 0, -2)),
    "CALL_FLY": ((_C, 0, 0, 1), (_C, 0, 1, -2), (_C, 0, 2, 1)),
    "PUT_FLY": ((_P, 0, 0, 1), (_P, 0, 1, -2), (_P, 0, 2, 1)),
    "CALL_CALD": ((_C, 0, 0, -1), (_C, 1, 0, 1)),
    "PUT_CALD": ((_P, 0, 0, -1), (_P, 1, 0, 1)),
    "RR": ((_C, 0, 1, 1), (_P, 0, 0, -1)),
    "STRD": ((_C, 0, 0, 1), (_P, 0, 0, 1)),
    "STRD_CALD": ((_C, 0, 0, -1), (_P, 0, 0, -1), (_C, 1, 0, 1), (_P, 1, 0, 1)),
    "STRG": ((_P, 0, 0, 1), (_C, 0, 1, 1)),
}
CODES = tuple(_LEGS)


def legs_of(code: str, strikes: Sequence[float], expiries: Sequence[int]) -> tuple[Leg, ...]:
    """The buyer's legs: a risk reversal buys the call, and a ratio buys one and sells two."""
    if code not in _LEGS:
        raise InputError(f"code {code[:40]!r} is none of {', '.join(CODES)}")
    pattern = _LEGS[code]
    strikes, expiries = sorted(set(strikes)), sorted(set(expiries))
    for name, given, needed in (
        ("expiries", len(expiries), 1 + max(leg[1] for leg in pattern)),
        ("strikes", len(strikes), 1 + max(leg[2] for leg in pattern)),
    ):
        if given != needed:
            raise InputError(f"{code} needs {needed} different {name}, not {given}")
    return tuple(Leg(call, expiries[t], strikes[k], float(ratio)) for call, t, k, ratio in pattern)
