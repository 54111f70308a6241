"""One instrument's book. The top alone is asked for, but some venues send more."""

import math
from typing import NamedTuple

from volfeed.adapters.live.fix.wire import BAD

NEW, CHANGE, DELETE = "0", "1", "2"
INDEX = "3"

Entry = dict[int, str]

_SIDES = {"0": "bid", "1": "ask", INDEX: "last"}
_DEEPEST = 50


class Level(NamedTuple):
    id: str
    price: float  # NaN if it has none
    size: float | None
    conditions: str


class Book:
    def __init__(self) -> None:
        self._sides: dict[str, list[Level]] = {side: [] for side in _SIDES}
        self._depth = 1  # the most that the venue has shown

    def ids(self) -> set[str]:
        return {level.id for levels in self._sides.values() for level in levels if level.id}

    def top(self) -> dict[str, float]:
        """A price with no size, or marked not firm, gets the size 0."""
        prices = {}
        for side, name in _SIDES.items():
            for level in self._sides[side]:
                conditions = level.conditions.split()
                emptied = side != INDEX and level.size == 0
                if not (emptied or "B" in conditions or math.isnan(level.price)):
                    prices[name] = level.price
                    if side != INDEX:
                        prices[f"{name}_size"] = (level.size or 0.0) * ("I" not in conditions)
                    break
        return prices

    def add(self, entry: Entry) -> None:
        """An entry of a snapshot, in whatever order they come."""
        if (levels := self._sides.get(entry[269])) is not None:
            level = _level(entry)
            levels.insert(_place_of(level.price, levels, entry[269]), level)
            del levels[_DEEPEST:]
            self._depth = max(self._depth, len(levels))

    def apply(self, entry: Entry) -> None:
        """An increment. It raises if the book may be wrong without it."""
        action, earlier = entry[279], entry.get(280) or entry.get(278)
        side, place = self._holding(earlier, entry.get(269))
        if side is None and action == DELETE and earlier and BAD not in entry:
            return  # it has been pushed out already
        if side is None or action not in (NEW, CHANGE, DELETE):
            raise ValueError("an entry has no side, or no known action")
        if (levels := self._sides.get(side)) is None:
            return  # a trade, or a statistic
        level, stated = _level(entry), int(entry.get(290) or entry.get(1023) or 0)
        if not 0 <= stated <= _DEEPEST:
            return
        self._depth = max(self._depth, stated)
        if place is None and action != NEW:
            place = _implied_place(level, stated, levels, action)
        old = levels.pop(place) if place is not None and place < len(levels) else None
        if action == DELETE:
            return
        if action == CHANGE:
            if not (old or 270 in entry):
                raise ValueError("a change has no price, and is to a level that is not held")
            level = _level(entry, old)
        if self._depth == 1 or side == INDEX:
            levels[:] = [level]
        elif stated <= len(levels) + 1:
            levels.insert(stated - 1 if stated else _place_of(level.price, levels, side), level)
            del levels[self._depth :]

    def _holding(self, name: str | None, given: str | None) -> tuple[str | None, int | None]:
        for side, levels in self._sides.items() if name else ():
            for place, level in enumerate(levels):
                if level.id == name and given in (None, side):
                    return side, place
        return given, None


def _level(entry: Entry, old: Level | None = None) -> Level:
    if BAD in entry:
        raise ValueError("a field has no tag")
    old = old or Level("", math.nan, None, "")
    price = float(entry[270]) if 270 in entry else old.price
    size = float(entry[271]) if 271 in entry else old.size
    return Level(entry.get(278, old.id), price, size, entry.get(276, old.conditions))


def _place_of(price: float, levels: list[Level], side: str) -> int:
    sign = -1 if side == "1" else 1
    return sum(sign * level.price > sign * price for level in levels)


def _implied_place(level: Level, stated: int, levels: list[Level], action: str) -> int | None:
    """Of a change or a delete whose id is not held. Its successor may have come before it."""
    prices = [own.price for own in levels]
    place = stated - 1 if stated else prices.index(level.price) if level.price in prices else 0
    if action == DELETE and place < len(levels):
        held = levels[place]
        other_price = not stated and not math.isnan(level.price) and level.price != held.price
        if (level.id and held.id) or (other_price and level.price != 0):
            return None
    return place
