"""Which options are worth a line, when there are far fewer lines than options."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple

from volfeed.market.instants import YEAR, to_datetime

RECENTRE = 0.003  # a move of the level, after which the choice is made again

_VOL = 0.25  # only to space the strikes
# Standard deviations, most telling first: the money, then the range, then the gaps.
_PLACES = (0, -1.6, 1.2, -0.8, 0.6, -0.4, -2.4, 0.3, 1.8, -1.2, 0.9, -0.2, -2.0, -0.6, 1.5, -3.2)
_RANGE = (-4.0, 2.5)


class Listed(NamedTuple):
    """A contract, under the venue's own code."""

    code: str
    kind: str
    expiry: int
    strike: float

    def record(self, underlying: str) -> dict[str, Any]:
        return {
            "underlying": underlying,
            "kind": self.kind,
            "expiry": to_datetime(self.expiry) if self.expiry else None,
            "strike": self.strike or None,
        }


def most_informative(options: Iterable[Listed], level: float, now: int, count: int) -> list[Listed]:
    """The expiries take turns. Each starts with a call and a put at one strike, for its forward."""
    by_expiry = defaultdict(list)
    for option in options:
        by_expiry[option.expiry].append(option)
    ranked = (_ranked(by_expiry[at], level, now) for at in sorted(by_expiry) if at > now)
    turns = filter(None, chain.from_iterable(zip_longest(*ranked)))
    return list(islice(turns, max(count, 0)))


def worth_polling(option: Listed, level: float, now: int) -> bool:
    """Whether it is out of the money or nearly so, and not too far."""
    place = _place(option, level, now)
    low, high = (-0.1, _RANGE[1]) if option.kind == "call" else (_RANGE[0], 0.1)
    return option.expiry > now and low <= place <= high


def _ranked(options: list[Listed], level: float, now: int) -> Iterator[Listed]:
    left = {option: _place(option, level, now) for option in options}
    wanted = [("put", 0.0), *(("call" if z >= 0 else "put", z) for z in _PLACES)]
    for kind, place in wanted:
        if own := [option for option in left if option.kind == kind]:
            nearest = min(own, key=lambda option: (abs(left[option] - place), option.strike))
            del left[nearest]
            yield nearest
    rest = (option for option in left if worth_polling(option, level, now))
    yield from sorted(rest, key=lambda option: abs(left[option]))


def _place(option: Listed, level: float, now: int) -> float:
    years = max((option.expiry - now) / YEAR, 1e-3)
    return math.log(option.strike / level) / (_VOL * math.sqrt(years))
