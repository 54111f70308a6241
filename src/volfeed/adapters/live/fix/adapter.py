"""List each symbol's instruments, subscribe to each, and keep the top of its book."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime

from aiolimiter import AsyncLimiter

from volfeed.adapters.live.feed import Feed, FeedError
from volfeed.adapters.live.fix.connection import Connection, Fields, firsts, groups
from volfeed.adapters.live.fix.instruments import Instrument, instrument_of, names_of
from volfeed.adapters.live.tls import tls_context
from volfeed.config.venues import FixSource
from volfeed.market.contracts import ContractSpec, underlying_name

_RELIST_SECONDS, _RETRY_SECONDS = 3600.0, 5.0
_MOST_ENTRIES = 200  # in one instrument's book
_NEW, _DELETE = "0", "2"


class FixAdapter:
    def __init__(self, source: FixSource, spec_of: Callable[[str], ContractSpec]) -> None:
        self._source, self._spec_of = source, spec_of
        self._tls = tls_context(source) if source.tls else None

    async def run(self, feed: Feed) -> None:
        source = self._source
        async with asyncio.timeout(10):
            reader, writer = await asyncio.open_connection(source.host, source.port, ssl=self._tls)
        connection = Connection(source, reader, writer)
        try:
            await connection.log_on()
            market = _Market(source, self._spec_of, connection, feed)
            async with asyncio.TaskGroup() as tasks:
                for work in (connection.keep_alive, market.read, market.list, market.subscribe):
                    tasks.create_task(work())
        finally:
            connection.send("5", [])
            writer.close()


class _Market:
    def __init__(
        self, source: FixSource, spec_of: Callable[[str], ContractSpec], connection: Connection,
        feed: Feed,
    ) -> None:  # fmt: skip
        self._source, self._spec_of, self._connection, self._feed = (
            source,
            spec_of,
            connection,
            feed,
        )
        self._lists: dict[str, str] = {}  # the symbol of each request
        self._known: set[tuple[tuple[int, str], ...]] = set()
        self._named: dict[tuple[str | None, ...], Instrument | None] = {}  # None if ambiguous
        self._requests: dict[str, Instrument] = {}
        self._numbers: dict[str, str] = {}  # each request's id, by its message's number
        self._owners: dict[str, Instrument] = {}  # by entry id
        self._unasked: asyncio.Queue[Instrument] = asyncio.Queue()
        self._refused: set[Instrument] = set()
        self._unlisted = set(source.symbols)

    async def list(self) -> None:
        while True:
            for symbol in self._source.symbols:
                self._lists[name := f"list{len(self._lists)}"] = symbol
                self._connection.send("x", [(320, name), (559, 0), (55, symbol)])
            await asyncio.sleep(_RETRY_SECONDS * 6)
            if not self._unlisted:
                await asyncio.sleep(_RELIST_SECONDS)

    async def subscribe(self) -> None:
        """One request an instrument, so that a refusal can be traced."""
        pace, count = AsyncLimiter(1, 1 / self._source.requests_per_second), 0
        while instrument := await self._unasked.get():
            await pace.acquire()
            count += 1
            self._requests[name := f"data{count}"] = instrument
            sides = "3" if instrument.terms["kind"] == "spot" else "01"
            fields: list[tuple[int, object]] = [(262, name), (263, 1), (264, 1), (265, 1)]
            fields += [(267, len(sides)), *((269, side) for side in sides), (146, 1)]
            self._numbers[str(self._connection.send("V", fields + instrument.naming))] = name

    async def read(self) -> None:
        while True:
            fields = await self._connection.receive()
            head = firsts(fields)
            try:
                if head[35] == "y":
                    self._hear_list(head, fields)
                elif head[35] in ("W", "X"):
                    self._hear_data(head, fields)
                elif head[35] in ("Y", "3", "j"):
                    self._hear_refusal(head)
            except (ValueError, LookupError) as error:
                self._feed.refuse(f"a {head[35]} message is not understood: {error!r}")
                if head[35] == "X":  # the books can no longer be trusted
                    raise FeedError("an increment could not be applied") from None

    def _hear_list(self, head: dict[int, str], fields: Fields) -> None:
        symbol = self._lists[head[320]]
        underlying, refused = self._source.symbols[symbol], head.get(560, "0") != "0"
        self._feed.report(
            f"list {symbol}", f"no list for {symbol}: {head[560]}" if refused else None
        )
        self._unlisted -= set() if refused else {symbol}
        for entry in groups(fields, 146, 55):
            try:
                found = instrument_of(entry, underlying, self._spec_of(underlying_name(underlying)))
                names = names_of(entry)
            except (ValueError, LookupError, OverflowError) as error:
                self._feed.refuse(f"an instrument of {symbol} is not understood: {error!r}")
                continue
            if tuple(found.naming) not in self._known:
                self._known.add(tuple(found.naming))
                for name in names:
                    self._named[name] = None if name in self._named else found
                self._unasked.put_nowait(found)

    def _hear_data(self, head: dict[int, str], fields: Fields) -> None:
        """The whole message is applied first: a delete and a new are one change of price."""
        instrument, snapshot = self._requests.get(head.get(262, "")), head[35] == "W"
        touched: dict[Instrument, None] = {}
        if snapshot:
            instrument = instrument or self._find(fields)
            if instrument is None:
                raise LookupError("its instrument is unknown")
            for name in list(instrument.entries):
                self._remove(instrument, name)
            touched[instrument] = None
        for group in groups(fields, 268, 269 if snapshot else 279):
            entry = firsts(group)
            earlier = entry.get(280) or entry.get(278, "")
            if not snapshot:
                instrument = self._find(group) or self._owners.get(earlier) or instrument
            if instrument is None:
                raise LookupError("an entry's instrument is unknown")
            self._apply(instrument, entry, earlier)
            touched[instrument] = None
        time = datetime.fromisoformat(head[52].replace("-", "T")).replace(tzinfo=UTC)
        for instrument in touched:
            self._feed.put(instrument.record() | {"time": time})
        if self._refused:
            self._refused -= touched.keys()
            if not self._refused:
                self._feed.report("subscriptions", None)

    def _apply(self, instrument: Instrument, entry: dict[int, str], earlier: str) -> None:
        """An entry with no id, or an id not seen before, takes the place of its side's level."""
        level = entry.get(290) or entry.get(1023) or "1"
        old = self._remove(instrument, earlier)
        if not old:
            for name, held in list(instrument.entries.items()):
                if entry.get(269, held[269]) == held[269] and held[290] == level:
                    old = self._remove(instrument, name)
        action = entry.get(279, _NEW)
        if action != _DELETE and len(instrument.entries) < _MOST_ENTRIES:
            entry = (entry if action == _NEW else old | entry) | {290: level}
            if entry[269] in ("0", "1", "3"):
                instrument.entries[entry.get(278) or f" {entry[269]} {level}"] = entry
                self._owners |= {entry[278]: instrument} if 278 in entry else {}

    def _remove(self, instrument: Instrument, name: str) -> dict[int, str]:
        self._owners.pop(name, None)
        return instrument.entries.pop(name, {})

    def _find(self, fields: Fields) -> Instrument | None:
        return next(filter(None, map(self._named.get, names_of(fields))), None)

    def _hear_refusal(self, head: dict[int, str]) -> None:
        name = head.get(262) or head.get(379) or self._numbers.get(head.get(45, ""), "")
        why = head.get(58) or f"reason {head.get(281) or head.get(373) or head.get(380)}"
        self._feed.report("subscriptions", f"a request was refused: {why[:100]}")
        if instrument := self._requests.pop(name, None):
            self._numbers = {at: own for at, own in self._numbers.items() if own != name}
            if instrument.entries:
                instrument.entries.clear()
                self._feed.put(instrument.record())
            self._refused.add(instrument)
            asyncio.get_running_loop().call_later(
                _RETRY_SECONDS, self._unasked.put_nowait, instrument
            )
