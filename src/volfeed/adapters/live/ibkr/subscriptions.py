"""Keeping a connection's few lines on the contracts that say most."""

import math
import time
from collections.abc import Sequence

from volfeed.adapters.live.backoff import FIRST_RETRY, Refusals
from volfeed.adapters.live.feed import VenueFeed
from volfeed.adapters.live.ibkr.discovery import Chain
from volfeed.adapters.live.ibkr.gateway import Gateway
from volfeed.adapters.live.ibkr.messages import Line, Messages
from volfeed.adapters.live.strike_selection import Listed, Ranking
from volfeed.market.instants import SECOND

_NO_LINES = 101
_FEWEST_LINES = 5  # that are of any use: with fewer, a shortage counts as a refusal
_TICK_SECONDS = 10.0  # after a notice that quotes may follow, beyond which it was a refusal
_SHORTAGE_SECONDS = 600.0  # after which lines that others held are tried again
_INDEX_SECONDS = 600.0  # between requests for an index that is refused
_BURST = 40  # messages a second, so that none waits in the library's queue while the choice moves


class Subscriptions:
    def __init__(self, lines: int, feed: VenueFeed, gateway: Gateway, messages: Messages) -> None:
        self._most, self._feed, self._gateway, self._messages = lines, feed, gateway, messages
        self._instruments, self._lines = messages.instruments, messages.lines
        self._budget, self._short_until = lines, 0.0
        self._rankings: dict[str, Ranking] = {}
        self._refusals = Refusals[Listed](feed)
        self._noticed: dict[int, float] = {}  # since when a line with a notice has had no tick
        self._resting: dict[Listed, float] = {}  # until when a contract is not asked for
        self._sent: list[float] = []
        self._begun = self._passed = False
        self._no_index = ""

    def follow(self, chains: Sequence[Chain]) -> None:
        """One round: give up what is spent or no longer wanted, and ask for what is missing."""
        seconds = time.monotonic()
        self._sent = [at for at in self._sent if at > seconds - 1]
        self._resting = {own: until for own, until in self._resting.items() if until > seconds}
        self._budget = self._budget if seconds < self._short_until else self._most
        for request, line in list(self._lines.items()):
            self._review(request, line, seconds)
        listed = [chain for chain in chains if chain.options]
        wanted = dict.fromkeys(
            own for chain in listed for own in self._choice(chain, self._budget // len(listed))
        )
        self._refusals.keep_only(wanted)
        held = {line.instrument.listed: request for request, line in self._lines.items()}
        unwanted = [request for own, request in held.items() if own not in wanted]
        missing = [own for own in wanted if own not in held and self._may_ask(own, seconds)]
        if missing and not self._begun:
            self._begun = True
            self._feed.begin("subscribe", _TICK_SECONDS)
        while (unwanted or missing) and len(self._sent) < _BURST:
            if unwanted and (not missing or len(self._lines) >= self._budget):
                self._cancel(unwanted.pop(), seconds)
            else:
                self._sent.append(seconds)
                self._gateway.subscribe(self._instruments[missing.pop(0).code])
        if not (self._passed or missing) and any(map(_is_quoted_option, self._lines.values())):
            self._passed = True
            self._feed.passed("subscribe", f"{len(self._lines)} lines{self._no_index}")

    def _may_ask(self, listed: Listed, seconds: float) -> bool:
        waits = listed in self._resting or self._refusals.must_wait(listed, seconds)
        return not (waits or self._messages.is_cut_off(self._instruments[listed.code]))

    def _review(self, request: int, line: Line, seconds: float) -> None:
        listed = line.instrument.listed
        silent = line.words and not line.ticks
        overdue = silent and seconds > self._noticed.setdefault(request, seconds) + _TICK_SECONDS
        if not (line.spent or overdue):
            if line.ticks:
                self._refusals.discard(listed)
            return
        self._cancel(request, seconds)
        if line.code == _NO_LINES and len(self._lines) >= _FEWEST_LINES:
            self._budget, self._short_until = len(self._lines), seconds + _SHORTAGE_SECONDS
        elif not (line.refused or overdue):
            self._resting |= {} if line.ticks else {listed: seconds + FIRST_RETRY}
        elif listed.strike:
            self._refusals.add(listed, line.instrument.name, line.words)
        else:  # parity stands in for an index, which many accounts do not pay for
            self._resting[listed] = seconds + _INDEX_SECONDS
            self._no_index = f", without {line.instrument.name}: {line.words}"

    def _choice(self, chain: Chain, count: int) -> list[Listed]:
        own = [
            line for line in self._lines.values() if line.instrument.underlying == chain.underlying
        ]
        streamed = {line.instrument.listed: line.quote for line in own}
        index = [line.ticks for line in own if not line.instrument.listed.strike]
        levels = (ticks.get(name, 0) for ticks in index for name in ("last", "close"))
        level = next((level for level in levels if level > 0), math.nan)
        ranking = self._rankings.setdefault(chain.underlying, Ranking())
        ranked = ranking.ranked(chain.options, streamed, level, time.time_ns() + 60 * SECOND)
        spot = [chain.index.listed] if chain.index and count > 2 else []
        return [*(own for own in spot if own not in self._resting), *ranked[:count]][:count]

    def _cancel(self, request: int, seconds: float) -> None:
        self._sent.append(seconds)
        self._noticed.pop(request, None)
        self._gateway.cancel(request)


def _is_quoted_option(line: Line) -> bool:
    return bool(line.instrument.listed.strike and line.ticks)
