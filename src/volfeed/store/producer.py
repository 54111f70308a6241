"""The way in: parsed quotes onto each underlying's `raw` stream, counted exactly once."""

import json
import threading
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import redis
import structlog

from volfeed.config.settings import Settings
from volfeed.market.quotes import MAX_SOURCES, Batch, Malformed, Parsed, blank_records, select
from volfeed.market.rejection_reasons import Reason
from volfeed.store import metrics
from volfeed.store.admission import Admission
from volfeed.store.connection import Store
from volfeed.store.entries import Marker, Update, pack
from volfeed.store.keys import UNKNOWN, EntryId
from volfeed.store.writes import MAX_QUOTE_ENTRIES, MAX_REJECTED_ENTRIES, RUN_COMMANDS, Writes

ENTRY_QUOTES = 5000
_FAULTS_SHOWN, _LINES_A_MINUTE = 20, 100
_IN_FLIGHT = 40  # entries of a recording

_log = structlog.get_logger()

# KEYS: the producer's last serial, state, raw. ARGV: serial, quotes, two bounds, the entry's
# eight words, then commands.
_APPEND = (
    RUN_COMMANDS
    + """
local id = redis.call('HGET', KEYS[2], 'inlet:done')
  or (redis.call('XREVRANGE', KEYS[3], '+', '-', 'COUNT', 1)[1] or {'0-0'})[1]
if tonumber(redis.call('GET', KEYS[1]) or 0) >= tonumber(ARGV[1]) then return id end
if ARGV[5] ~= '' then
  local clock, count = redis.call('TIME'), tonumber(ARGV[2])
  local earliest = tonumber(string.match(id, '^%d+')) + (count == 0 and 1 or 0)
  local now = math.max(clock[1] * 1000 + math.floor(clock[2] / 1000), earliest)
  id = string.format('%.0f-%.0f', now, serial(id) + count)
  redis.call('XADD', KEYS[3], 'MAXLEN', ARGV[3], id, unpack(ARGV, 5, 12))
  redis.call('HSET', KEYS[2], 'inlet:done', id)
  bound(KEYS[3], id, tonumber(ARGV[4]))
end
redis.call('SET', KEYS[1], ARGV[1], 'EX', 3600)
run_commands(13)
return id
"""
)


class Refusal(NamedTuple):
    underlying: str
    source: str | None  # None if the underlying itself is refused
    quotes: int
    cause: str


class Producer:
    """One producer. Its id and serial number make it harmless to send an entry again.

    While Redis is away a call keeps trying for `patience` seconds, or until `stop` is set.
    """

    def __init__(
        self, store: Store, settings: Settings, stop: threading.Event, patience: float
    ) -> None:
        self.store, self._settings, self._stop, self._patience = store, settings, stop, patience
        self._producer, self._serial = f"producer:{uuid.uuid4().hex}", 0
        self._lock, self._deadline = threading.Lock(), 0.0
        self._logged = 0.0, 0
        self._admission = Admission(store, settings, self._call)
        self._unread: dict[str, deque[EntryId]] = defaultdict(deque)  # of a recording
        self.sent: set[str] = set()  # the underlyings
        self.waited = 0.0  # seconds for which the calibrator has taken nothing of a recording

    def put(
        self, parsed: Parsed, origin: str, *, recorded: bool = False, more: bool = False
    ) -> list[Refusal]:
        """Return what there was no room for."""
        refusals: list[Refusal] = []
        with self._turn():
            for whole in parsed.batches:
                batch = self._admitted(whole, recorded, refusals)
                size = min(ENTRY_QUOTES, self._settings.redis.max_stream_quotes // 4)
                for start in range(0, len(batch), size):
                    if recorded:
                        self.wait_for_room(batch.underlying)
                    part = batch.part(start, start + size)
                    update = Update(part, more or start + len(part) < len(batch), recorded)
                    writes = Writes(self.store.keys(batch.underlying))
                    writes.count(metrics.RECEIVED, len(part))
                    self._send(batch.underlying, update, writes)
            for underlying, source, count, cause in refusals:
                owner, faults = UNKNOWN if source is None else underlying, [Malformed(0, cause)]
                self._refuse(owner, Reason.OVER_LIMIT, count, faults, origin)
            by_underlying = defaultdict(list)
            for fault in parsed.malformed:
                known = fault.underlying in self._admission
                by_underlying[str(fault.underlying) if known else UNKNOWN].append(fault)
            for underlying, faults in by_underlying.items():
                self._refuse(underlying, Reason.MALFORMED, len(faults), faults, origin)
        return refusals

    def refuse(self, underlying: str, reason: Reason, count: int, cause: str, origin: str) -> None:
        """Count quotes that an adapter could not hand on."""
        underlying = underlying if underlying in self.sent else UNKNOWN
        with self._turn():
            self._refuse(underlying, reason, count, [Malformed(0, cause)], origin)

    def wait_for_room(self, underlying: str, entries: int = _IN_FLIGHT) -> None:
        """Hold a recording back until the calibrator is this close, so that nothing is shed."""
        unread, started = self._unread[underlying], time.monotonic()
        quotes = self._settings.redis.max_stream_quotes // 2
        while unread and (len(unread) > entries or unread[-1].serial - unread[0].serial > quotes):
            with suppress(redis.RedisError):
                done = self.store.done(underlying, "calibrator")
                while unread and unread[0] <= done:
                    unread.popleft()
                    started = time.monotonic()
            self.waited = time.monotonic() - started
            if self._stop.wait(0.01):
                break
        self.waited = 0.0

    def mark(self, underlying: str, marker: Marker, sources: tuple[str, ...] = ()) -> None:
        """A withdrawal is for an underlying that is known, and does not register it."""
        recorded = marker != "withdraw"
        update = Update(Batch(underlying, blank_records(0), sources), recorded, recorded, marker)
        with self._turn():
            if not recorded or self._admission.register(underlying):
                self._send(underlying, update, Writes(self.store.keys(underlying)))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Admit one caller at a time. The wait for the lock counts against its patience."""
        deadline = time.monotonic() + self._patience
        with self._lock:
            self._deadline = deadline
            yield

    def _admitted(self, batch: Batch, recorded: bool, refusals: list[Refusal]) -> Batch:
        """The part of it that there is room for. Nobody waits to hear of a recording's sources."""
        name, records = batch.underlying, batch.records
        if not self._admission.register(name):
            cause = f"{name} is over the limit of max_underlyings"
            refusals.append(Refusal(name, None, len(batch), cause))
            return batch.part(0, 0)
        for source in () if recorded else self._admission.refused_sources(batch):
            own = records["source"] == batch.sources.index(source)
            cause = f"{source!r} is refused: {name} has {MAX_SOURCES} sources, and none is silent"
            refusals.append(Refusal(name, source, int(own.sum()), cause))
            records = select(records, ~own)
        return batch if records is batch.records else replace(batch, records=records)

    def _refuse(
        self, underlying: str, reason: Reason, count: int, faults: list[Malformed], origin: str
    ) -> None:
        shown = [
            {"origin": origin, "line": fault.line, "rejected": reason.label, "cause": fault.cause}
            for fault in faults[:_FAULTS_SHOWN]
        ]
        if (minute := time.monotonic() // 60) != self._logged[0]:
            self._logged = minute, 0
        for fault in shown[: max(_LINES_A_MINUTE - self._logged[1], 0)]:
            _log.warning("a row is refused", **fault, of=count)
        self._logged = minute, self._logged[1] + len(shown)
        writes = Writes(self.store.keys(underlying))
        writes.count(metrics.RECEIVED, count)
        writes.count(metrics.REJECTED, count, reason.label)
        with writes.logged(False):
            writes.append("rejected", {b"json": json.dumps(shown).encode()}, MAX_REJECTED_ENTRIES)
        self._send(underlying, None, writes)

    def _send(self, underlying: str, update: Update | None, writes: Writes) -> None:
        self._serial += 1
        keys, commands = writes.packed([self._producer, "state", "raw"])
        entry = (
            chain(*pack(update, self._settings.redis.compresses).items()) if update else [b""] * 8
        )
        bounds = MAX_QUOTE_ENTRIES, self._settings.redis.max_stream_quotes
        arguments = [self._serial, len(update.batch) if update else 0, *bounds, *entry, *commands]
        last = self._call(_APPEND, keys, arguments)
        if update:
            self.sent.add(underlying)
            if update.recorded:
                self._unread[underlying].append(EntryId.parse(last))

    def _call(self, script: str, keys: list[str], arguments: Sequence[object]) -> Any:
        pause = 0.02
        while True:
            try:
                return self.store.run(script, keys, arguments)
            except redis.RedisError as error:
                if time.monotonic() + pause > self._deadline or self._stop.wait(pause):
                    raise
                if pause < 0.04:
                    _log.warning("Redis is not taking quotes", cause=str(error))
                pause = min(2 * pause, 1.0)
