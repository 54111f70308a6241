"""A crypto venue's whole feed: its listing spread over as many lines as its limits ask for."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime

import httpx
from websockets.exceptions import InvalidStatus, WebSocketException

from volfeed.adapters.live.backoff import pause_after, retry_seconds
from volfeed.adapters.live.crypto.line import Line
from volfeed.adapters.live.crypto.listing import Listing, refusal_of
from volfeed.adapters.live.crypto.parser import CryptoParser
from volfeed.adapters.live.crypto.venue import Instrument, Venue
from volfeed.adapters.live.feed import RefusedError, VenueFeed
from volfeed.adapters.live.websocket import LineClosedError, open_socket
from volfeed.config.crypto import CryptoSource

_STEP_SECONDS, _BETWEEN_LINES, _SHORT_LIFE = 0.1, 0.4, 60.0
_LISTING_SECONDS, _SUBSCRIBING_SECONDS = 60.0, 5.0
_FEWEST_PER_LINE, _MOST_LINES = 20, 30


async def stream(venue: Venue[CryptoSource], feed: VenueFeed) -> None:
    connection = _Connection(venue, feed, tasks := asyncio.TaskGroup())
    client = httpx.AsyncClient(base_url=getattr(venue.source, "rest_url", ""), timeout=15)
    try:
        async with client, tasks:
            tasks.create_task(connection.watch())
            await connection.follow_listing(client)
    finally:
        await asyncio.gather(*(line.socket.close() for line in connection.lines))


class _Connection:
    """A line that closes, falls silent or falls behind is replaced while the others stream on."""

    def __init__(
        self, venue: Venue[CryptoSource], feed: VenueFeed, tasks: asyncio.TaskGroup
    ) -> None:
        self._venue, self._feed, self._tasks = venue, feed, tasks
        self.lines: list[Line] = []
        self._parser = CryptoParser(venue, feed)
        self._listing = Listing(venue, self._parser, feed)
        self._opens_at = self._retry_at = 0.0
        self._failures = self._short_lives = 0
        self._lost = False
        self._silent: set[str] = set()  # underlyings
        self._problems: dict[str, str] = {}

    async def follow_listing(self, client: httpx.AsyncClient) -> None:
        feed, listing = self._feed, self._listing
        feed.begin("connect")
        await self._open_line()
        feed.passed("connect", self._venue.source.url.rpartition("@")[2].partition("?")[0])
        feed.begin("list", _LISTING_SECONDS)
        await listing.read(client, self._query)
        if listing.problem and not self._parser.instruments:
            raise listing.problem
        feed.passed("list", _counted(_options(self._parser.instruments.values())))
        feed.begin("subscribe", _SUBSCRIBING_SECONDS)
        changed = True
        while True:
            self._report("listing", str(listing.problem or ""))
            now, retiring = time.monotonic(), any(line.retiring for line in self.lines)
            retrying = bool(self._failures) and now >= self._retry_at
            if changed or retrying or self._lost or (retiring and now >= self._retry_at):
                await self._subscribe(retrying)
            await asyncio.sleep(_STEP_SECONDS)
            if changed := listing.is_due:
                await listing.read(client, self._query)

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(2 * _STEP_SECONDS)
            for line in self.lines.copy():
                await line.keep_alive()
                self._check_silence(line)
            for line in (line for line in self.lines if not line.retiring):
                self._silent -= line.quoted
            names = ", ".join(sorted(self._silent))
            self._report("silence", names and f"{names} is subscribed, but silent or far behind")

    async def _subscribe(self, retrying: bool) -> None:
        """Make the lines' channels those of the listing. What was refused waits for its retry."""
        self._lost, groups, refusal = False, self._channels(), ""
        wanted = {channel for group in groups for channel in group}
        leaving = [line for line in self.lines if line.retiring]
        for line in self.lines.copy():
            await line.unsubscribe(line.asked - (wanted & line.held if retrying else wanted))
        placed = {line: list[str]() for line in self.lines if not line.retiring}
        try:
            await self._place(groups, placed)
        except RefusedError as error:  # the lines that there are still get their channels
            refusal, self._retry_at = str(error), time.monotonic() + error.pause
        asking = (line.subscribe(own, retrying) for line, own in placed.items())
        refusals = await asyncio.gather(*asking)
        refusal = refusal or next(filter(None, refusals), "")
        held = {channel for line in self.lines if line not in leaving for channel in line.held}
        missing = sorted(wanted - held - {*self._venue.notices()})
        for line in leaving:
            if line in self.lines and len(self.lines) > 1 and line.held.isdisjoint(missing):
                self.lines.remove(line)
                await line.socket.close()
        if not missing:
            self._failures, self._retry_at = 0, 0.0
            self._report("subscriptions", "")
            self._feed.passed("subscribe", f"{len(held):,} channels")
        elif retrying or refusal or not self._failures:
            self._failures += 1
            self._retry_at = max(self._retry_at, time.monotonic() + retry_seconds(self._failures))
            told = f"{missing[0]} is not subscribed"
            told += f", nor {len(missing) - 1:,} more" * (len(missing) > 1)
            self._report("subscriptions", f"{told}: {refusal or 'the reply left it out'}")

    def _channels(self) -> list[list[str]]:
        """In groups that should share a line: if one line lags, no expiry is out of step with
        itself."""
        groups: dict[object, dict[str, None]] = defaultdict(dict)
        instruments = self._parser.instruments.values()
        for own in instruments:
            groups[own.terms["underlying"], own.terms["expiry"]][own.channel] = None
        indices = dict.fromkeys(own.index_channel for own in instruments if own.index_channel)
        return [[*indices, *self._venue.notices()], *map(list, groups.values())]

    async def _place(self, groups: list[list[str]], lines: dict[Line, list[str]]) -> None:
        """Give each channel that has not been asked for to one of these lines, or to a new one."""
        taken = {channel for line in lines for channel in line.asked}
        size = self._venue.limits.per_line
        for group in groups:
            new = [channel for channel in group if channel not in taken]
            taken.update(new)
            for part in (new[start : start + size] for start in range(0, len(new), size)):
                room = [o for o in lines if len(o.asked) + len(lines[o]) + len(part) <= size]
                line = min(room, key=lambda own: own.asked.isdisjoint(group), default=None)
                lines.setdefault(line or await self._open_line(), []).extend(part)

    async def _open_line(self) -> Line:
        if len(self.lines) >= _MOST_LINES:
            raise RefusedError(f"it would take over {_MOST_LINES} connections")
        await asyncio.sleep(self._opens_at - time.monotonic())
        try:
            socket = await open_socket(self._venue.source.url)
        except InvalidStatus as error:
            reply = error.response
            after = next(iter(reply.headers.get_all("retry-after")), None)
            raise refusal_of(reply.status_code, after, bytes(reply.body or b"")) from None
        except (OSError, WebSocketException) as error:
            raise RefusedError(f"{type(error).__name__} {error}") from None
        finally:
            self._opens_at = time.monotonic() + _BETWEEN_LINES
        line = Line(self._venue, socket, self._parser, self._feed, self._listing.note_change)
        self.lines.append(line)
        self._tasks.create_task(self._read(line))
        if self._venue.greeting:
            await line.send(self._venue.greeting)
        return line

    async def _read(self, line: Line) -> None:
        try:
            await line.read()
        except LineClosedError as error:
            if line not in self.lines:
                return
            self.lines.remove(line)
            if error.code in (limits := self._venue.limits).full_codes:
                fewer = min(limits.per_line, len(line.asked) // 2)
                self._venue.limits = limits._replace(per_line=max(fewer, _FEWEST_PER_LINE))
            if not any(own.quoted for own in self.lines):
                raise
            self._feed.report("line", str(error))  # so that it is counted and logged
            self._feed.report("line", None)
            others = {channel for own in self.lines for channel in own.held}
            self._parser.withdraw(o for o in self._held_by(line) if o.channel not in others)
            now = time.monotonic()
            self._short_lives = 1 + self._short_lives * (now - line.opened_at < _SHORT_LIFE)
            self._lost, self._opens_at = True, now + pause_after(self._short_lives)

    async def _query(self, query: str) -> bytes:
        return await self.lines[-1].query(query)

    def _check_silence(self, line: Line) -> None:
        now, source = time.monotonic(), self._venue.source
        options = _options(self._held_by(line))
        counts = Counter(own.terms["underlying"] for own in options)
        line.known_at = {name: line.known_at.get(name, now) for name in counts}
        line.quoted &= counts.keys()
        for name, count in counts.items():
            idle = self._venue.limits.idle_seconds / count * (name in line.quoted)
            if now - line.known_at[name] > source.silence_seconds + idle:
                self._parser.withdraw(own for own in options if own.terms["underlying"] == name)
                self._silent.add(name)
                line.quoted.discard(name)
                line.retires_at = line.known_at[name] = now

    def _held_by(self, line: Line) -> list[Instrument]:
        return [own for own in self._parser.instruments.values() if own.channel in line.held]

    def _report(self, what: str, problem: str) -> None:
        """Only a change is told. An empty problem is over."""
        if self._problems.get(what, "") != problem:
            self._problems[what] = problem
            self._feed.report(what, problem or None)


def _options(instruments: Iterable[Instrument]) -> list[Instrument]:
    now = datetime.now(UTC)
    return [own for own in instruments if "strike" in own.terms and own.terms["expiry"] > now]


def _counted(options: list[Instrument]) -> str:
    counts = Counter(own.terms["underlying"] for own in options)
    return ", ".join(f"{count:,} options on {name}" for name, count in counts.items())
