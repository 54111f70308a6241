"""Reading a venue's listing: page by page, within its rate limit, and again when it changes."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

import httpx

from volfeed.adapters.live.backoff import retry_seconds
from volfeed.adapters.live.crypto.parser import LISTED, PAGE, CryptoParser
from volfeed.adapters.live.crypto.venue import Venue
from volfeed.adapters.live.feed import RefusedError, VenueFeed
from volfeed.config.crypto import CryptoSource

Fetch = Callable[[str], Awaitable[bytes]]

MAX_PAGE, MOST_PAGES = 64 * 2**20, 100

_PAUSES = {403: 60.0, 418: 120.0, 429: 10.0, 451: 60.0}  # by HTTP status, unless it says
_LONGEST_PAUSE = 3 * 86_400.0
_AFTER_A_NOTICE = 0.5, 10.0  # seconds; twice, as the listing may be behind the notice


class Listing:
    def __init__(self, venue: Venue[CryptoSource], parser: CryptoParser, feed: VenueFeed) -> None:
        self._venue, self._parser, self._feed = venue, parser, feed
        self._due = [0.0]  # these times are monotonic
        self._allowed_at = 0.0
        self._failures = 0
        self.problem: RefusedError | None = None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= max(min(self._due), self._allowed_at)

    def note_change(self) -> None:
        soon, later = (time.monotonic() + seconds for seconds in _AFTER_A_NOTICE)
        self._due = [min(*self._due, soon), later]

    async def read(self, client: httpx.AsyncClient, call: Fetch) -> None:
        """A part that fails keeps its last instruments. One that never had any is no problem while
        each coin is listed in another."""
        venue, started = self._venue, time.monotonic()
        self._due = [at for at in self._due if at > started]
        self._due.append(started + venue.limits.relist_seconds)
        failures: dict[str, RefusedError] = {}
        for query in venue.queries():
            fetch = call if venue.call(0, query) else partial(_get, client)
            try:
                await self._read_part(query, fetch)
            except RefusedError as error:
                failures[query] = error
                if error.pause:
                    break
        listed = {own.terms["underlying"] for own in self._parser.instruments.values()}
        unlisted = [name for name in venue.source.markets if name not in listed]
        problems = [
            error
            for query, error in failures.items()
            if unlisted or not listed or error.pause or self._parser.has_listed(query)
        ]
        if unlisted or not listed:
            problems.append(RefusedError(f"nothing is listed on {', '.join(unlisted) or 'it'}"))
        self.problem = max(problems, key=lambda error: error.pause, default=None)
        self._failures = self._failures + 1 if failures or problems else 0
        pause = max(2.0, self.problem.pause if self.problem else 0.0)
        self._allowed_at = time.monotonic() + pause
        if self._failures:
            self._due.append(time.monotonic() + retry_seconds(self._failures))

    async def _read_part(self, query: str, fetch: Fetch) -> None:
        asked: list[str] = []
        following: str | None = query
        whole = False
        try:
            while following and following not in asked:
                if len(asked) == MOST_PAGES:
                    raise RefusedError(f"the listing has over {MOST_PAGES} pages")
                asked.append(following)
                await asyncio.sleep(self._allowed_at - time.monotonic())
                try:
                    body = await fetch(following)
                finally:  # from the reply, so that a delayed request does not crowd the next
                    self._allowed_at = time.monotonic() + self._venue.limits.query_seconds
                self._feed.capture(PAGE, body)
                following = self._parser.read_page(query, body)
            whole = True
        finally:
            self._feed.capture(LISTED, query.encode() * whole)
            self._parser.end_listing(query * whole)


def refusal_of(status: int, retry_after: str | None, body: bytes) -> RefusedError:
    words = " ".join(body[:200].decode(errors="replace").split())
    stated = retry_after and retry_after.isdecimal() and min(float(retry_after), _LONGEST_PAUSE)
    return RefusedError(f"HTTP {status} {words}".strip(), stated or _PAUSES.get(status, 0.0))


async def _get(client: httpx.AsyncClient, path: str) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(60), client.stream("GET", path) as reply:
            async for part in reply.aiter_bytes():
                body += part
                if len(body) > MAX_PAGE:
                    raise RefusedError(f"a page of the listing is over {MAX_PAGE >> 20} MiB")
    except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
        raise RefusedError(f"no listing: {type(error).__name__} {error}".strip()) from None
    if reply.status_code != 200:
        raise refusal_of(reply.status_code, reply.headers.get("retry-after"), bytes(body))
    return bytes(body)
