"""Which contracts to ask a venue for, when it has far fewer lines than options."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, islice, zip_longest
from statistics import median
from typing import Any, NamedTuple

from volfeed.adapters.cells import LARGEST, LEAST_LEVEL
from volfeed.market.instants import DAY, SECOND, YEAR, to_datetime

_TENORS = (30, 7, 90, 180, 60, 14, 365, 2)  # days, most wanted first
_RECENTRE, _RESPACE = 0.003, 0.2  # moves of the level and of the vol, after which to choose again
_LEAST_VOL, _MOST_VOL = 0.25, 2.0  # only to space the strikes
_WIDEST_PAIR = 0.02  # the spreads of a call and a put together, as a share of their strike
_PAIR_LASTS = 60 * SECOND
_CALL, _PUT = "call", "put"
# In standard deviations, most telling first. A call and a put at the money give the forward. The
# two far in the money complete two more pairs, which give the discount.
_PLACES = (
    (_PUT, 0), (_CALL, 0), (_PUT, -1.6), (_CALL, 1.2), (_PUT, -0.8), (_CALL, 0.6), (_PUT, -0.4),
    (_PUT, -2.4), (_CALL, 0.3), (_CALL, 1.8), (_CALL, -1.6), (_PUT, 1.2), (_PUT, -1.2),
    (_CALL, 0.9), (_PUT, -0.2), (_PUT, -2.0), (_PUT, -0.6), (_CALL, 1.5), (_PUT, -3.2),
)  # fmt: skip
_RANGES = {_CALL: (-0.1, 2.5), _PUT: (-4.0, 0.1)}  # of the others that are worth having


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


def by_tenor(expiries: Iterable[int], now: int, count: int) -> list[int]:
    """Those nearest to the usual tenors, most wanted first."""
    left, chosen = set(expiries), []
    for turn in range(min(count, len(left))):
        target = now + _TENORS[turn % len(_TENORS)] * DAY
        chosen.append(min((abs(expiry - target), expiry) for expiry in left)[1])
        left.remove(chosen[-1])
    return chosen


def most_informative(
    options: Iterable[Listed], level: float, now: int, count: int, vol: float = _LEAST_VOL
) -> list[Listed]:
    """Up to `count` that are worth having, best first. The expiries take turns."""
    by_expiry = defaultdict(list)
    for option in options:
        by_expiry[option.expiry].append(option)
    ranked = (
        _ranked(by_expiry[at], level, vol * math.sqrt(max((at - now) / YEAR, 1e-3)))
        for at in sorted(by_expiry)
        if at > now
    )
    turns = filter(None, chain.from_iterable(zip_longest(*ranked)))
    return list(islice(turns, max(count, 0)))


def _ranked(options: list[Listed], level: float, deviation: float) -> Iterator[Listed]:
    left = {option: math.log(option.strike / level) / deviation for option in options}
    for kind, place in _PLACES:
        if own := [option for option in left if option.kind == kind]:
            nearest = min(own, key=lambda option: (abs(left[option] - place), option.strike))
            del left[nearest]
            yield nearest
    rest = (own for own, at in left.items() if _RANGES[own.kind][0] <= at <= _RANGES[own.kind][1])
    yield from sorted(rest, key=lambda option: abs(left[option]))


def counted(options: Collection[Listed]) -> str:
    expiries = len({option.expiry for option in options})
    return f"{len(options):,} options in {expiries} {'expiry' if expiries == 1 else 'expiries'}"


def mid(prices: Mapping[str, Any]) -> float:
    """NaN unless both sides are sound."""
    bid, ask = prices.get("bid", 0.0), prices.get("ask", 0.0)
    return (bid + ask) / 2 if LEAST_LEVEL <= bid <= ask < LARGEST else math.nan


class Ranking:
    """One underlying's options, best first. It follows the market, but not its every tick."""

    def __init__(self) -> None:
        self._options: list[Listed] = []
        self._ranked: list[Listed] = []
        self._centre = self._spacing = self._forward = math.nan
        self._vol = _LEAST_VOL
        self._paired_expiry = self._paired_at = self._first_expiry = 0

    def ranked(
        self,
        options: list[Listed],
        streamed: Mapping[Listed, Mapping[str, Any]],
        level: float,
        now: int,
    ) -> list[Listed]:
        """`level` is the underlying's, or NaN. It serves only while parity gives no forward."""
        self._follow_parity(streamed, now)
        centre = self._forward if now < self._paired_at + _PAIR_LASTS else level
        centre = centre if LEAST_LEVEL <= centre < LARGEST else self._centre
        moved = abs(centre / self._centre - 1) > _RECENTRE
        respaced = abs(self._vol / self._spacing - 1) > _RESPACE
        found = math.isnan(self._centre) and centre > 0
        if moved or respaced or found or now >= self._first_expiry or options != self._options:
            self._options, self._centre, self._spacing = options, centre, self._vol
            self._ranked = self._rank(now)
            self._first_expiry = min((own.expiry for own in self._ranked), default=now + DAY)
        return self._ranked

    def _rank(self, now: int) -> list[Listed]:
        options = self._options
        if self._centre > 0 or not options:
            return most_informative(options, self._centre, now, len(options), self._vol)
        # Strikes crowd round the money, so a pair of each expiry at the middle one will be quoted.
        pairs = 2 * len({option.expiry for option in options})
        return most_informative(options, median(own.strike for own in options), now, pairs)

    def _follow_parity(self, streamed: Mapping[Listed, Mapping[str, Any]], now: int) -> None:
        pairs = [*_pairs(streamed)]
        if now < self._paired_at + _PAIR_LASTS:
            # While its lines are being changed, a later expiry's forward would look like a move.
            pairs = [pair for pair in pairs if pair[0] <= self._paired_expiry]
        if pairs:
            expiry, distance, forward, straddle = min(pairs)
            self._paired_expiry, self._paired_at, self._forward = expiry, now, forward
            if distance < straddle / 2 and expiry > now + DAY:
                vol = straddle / forward / math.sqrt(2 / math.pi * (expiry - now) / YEAR)
                self._vol = min(max(vol, _LEAST_VOL), _MOST_VOL)


def _pairs(
    streamed: Mapping[Listed, Mapping[str, Any]],
) -> Iterator[tuple[int, float, float, float]]:
    """Each call and put at one strike: their expiry, distance from the money, forward and sum."""
    puts = {(own.expiry, own.strike): streamed[own] for own in streamed if own.kind == _PUT}
    for own, call in streamed.items():
        put = puts.get((own.expiry, own.strike), {}) if own.kind == _CALL else {}
        forward = own.strike + mid(call) - mid(put)
        if forward > 0:
            spreads = call["ask"] - call["bid"] + put["ask"] - put["bid"]
            if spreads < _WIDEST_PAIR * own.strike:
                yield own.expiry, abs(forward - own.strike), forward, mid(call) + mid(put)
