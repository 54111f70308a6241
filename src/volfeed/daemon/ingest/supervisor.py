"""What every live adapter needs: reconnection, a watch on its data, and withdrawal when it dies.

The adapter has an event loop on a thread of its own, and another thread carries its quotes to
Redis. So neither Redis, nor another source, can hold up its heartbeats.
"""

import asyncio
import math
import threading
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import redis
import structlog

from volfeed.adapters.context import Context
from volfeed.adapters.live.backoff import FIRST_PAUSE
from volfeed.adapters.live.buffer import Buffer, Waiting
from volfeed.adapters.live.feed import Adapter, FeedError, Step, VenueFeed
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.settings import Settings
from volfeed.config.venues import LiveSource
from volfeed.daemon.ingest.schedule import Schedule
from volfeed.market.frames import structure_record
from volfeed.market.instants import DAY, SECOND, to_iso
from volfeed.market.quotes import DELAYED, Kind, Parsed
from volfeed.market.rejection_reasons import Reason
from volfeed.store.keys import SharedKey
from volfeed.store.producer import Producer
from volfeed.store.source_states import SourceReporter

_GATHER_SECONDS = 0.005
_HEALTHY_SECONDS = 60.0
_LEAST_PATIENCE = 15.0  # for the first quote of a connection, which must first find its contracts

_log = structlog.get_logger()


def innermost(error: BaseException) -> BaseException:
    return innermost(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


class Supervisor(VenueFeed):
    """It is also the `Feed` that its adapter is handed."""

    def __init__(self, source: LiveSource, adapter: Adapter, settings: Settings) -> None:
        self._source, self._adapter, self._settings = source, adapter, settings
        self._buffer = Buffer()
        self._state, self._cause = "connecting", ""
        self._problems: dict[str, str] = {}
        self._events = Counter[str]()
        self._schedule = Schedule(source, settings.spec)
        self._heard_at = self._excused_until = time.monotonic()  # no quote is due before the second
        self._has_options = False
        self._underlyings: set[str] = set()
        self._names = {source.name, source.name + DELAYED}  # under which it has sent quotes

    def put(self, record: Mapping[str, Any]) -> None:
        if record.get("time") is None:
            record = {**record, "time": datetime.now(UTC)}
        self._buffer.add(record)
        kind = str(record.get("kind")).lower()
        if kind != "structure" and record.get("ttl_seconds") != 0:
            option, polled = kind not in ("spot", "future"), bool(record.get("reference"))
            self._hear(option, polled, str(record.get("source")))

    def put_parsed(self, parsed: Parsed) -> None:
        for batch in parsed.batches:
            self._buffer.add_batch(batch)
            for structure in batch.structures:
                self.put(structure_record(batch.underlying, structure))
            records = batch.records
            sound = records["reason"] == 0
            options, streamed = records["kind"] <= Kind.PUT, ~records["tied"]
            if sound.any():
                best = (4 * sound + 2 * options + streamed).argmax()
                source = batch.sources[records["source"][best]]
                self._hear(bool(options[best]), not streamed[best], source)
        for fault in parsed.malformed:
            self.refuse(fault.cause)

    def _hear(self, option: bool, polled: bool, source: str) -> None:
        """An index that ticks on, or a poll that is answered, does not show that options stream."""
        self._has_options |= option
        if (option or not self._has_options) and not polled:
            self._heard_at, self._excused_until = time.monotonic(), 0.0
            self._state = "delayed" if source.endswith(DELAYED) else "live"

    def refuse(self, cause: str) -> None:
        self._events["garbage"] += 1
        self._buffer.add_fault(self._source.scrubbed(cause)[:300])

    def report(self, what: str, problem: str | None) -> None:
        if problem is None:
            self._problems.pop(what, None)
            return
        self._events["refusal"] += 1
        problem = self._source.scrubbed(problem)[:300]
        if what not in self._problems:
            _log.warning("a source has a problem", source=self._source.name, cause=problem)
        self._problems[what] = problem

    def withdraw(self) -> None:
        self._buffer.withdraw()

    def rest(self, seconds: float) -> None:
        if self._state not in ("live", "delayed") or seconds < math.inf:
            self._state = "idle"
            self._excused_until = time.monotonic() + seconds + self._source.silence_seconds

    def begin(self, step: Step, seconds: float = 0.0) -> None:
        if seconds:
            self._excused_until = time.monotonic() + seconds + self._source.silence_seconds

    def passed(self, step: Step, detail: str = "") -> None:
        _log.debug("a source has passed a step", source=self._source.name, step=step, detail=detail)

    def run(self, producer: Producer, stop: threading.Event) -> None:
        names = [source.name for source in self._settings.sources]
        reporter = SourceReporter(producer.store, self._source.name, names)
        self._schedule.add(self._source.markets, time.time_ns())
        self.withdraw()  # whatever an earlier run left in the books
        connected = threading.Thread(target=lambda: asyncio.run(self._connect(stop)), daemon=True)
        connected.start()
        told_at = 0.0
        while not stop.is_set():
            if self._buffer.filled.wait(0.2):
                time.sleep(_GATHER_SECONDS)
            self._carry(self._buffer.take(), producer)
            if time.monotonic() > told_at + 0.25:
                told_at = time.monotonic()
                reporter.report(self._status(), round(self._silence, 1))
        connected.join(2)
        reporter.leave()

    @property
    def _silence(self) -> float:
        return time.monotonic() - self._heard_at

    def _status(self) -> dict[str, Any]:
        """While its markets are closed, one that does not quote is idle, whatever ails it."""
        problems, now = [*self._problems.copy().values()], time.time_ns()
        state = "troubled" if problems and self._state != "down" else self._state
        cause = self._cause if state == "down" else "; ".join(problems)
        if self._schedule.is_resting(now, self._silence if self._has_options else DAY / SECOND):
            opens = self._schedule.opens(now)
            closed = f"closed until {to_iso(opens)}" if opens > now else "closed"
            state, cause = "idle", f"{closed}; {cause}" if cause else closed
        return {"state": state, "cause": cause, "events": dict(self._events)}

    def _carry(self, waiting: Waiting, producer: Producer) -> None:
        store, name = producer.store, self._source.name
        key = store.key(SharedKey.SOURCES, name)
        if waiting.withdrawn:
            with suppress(redis.RedisError):
                self._names |= {own.decode() for own in store.client.smembers(key)}
                known = set(store.underlyings())
                self._underlyings = self._underlyings & known or known
            for underlying in self._underlyings:
                producer.mark(underlying, "withdraw", tuple(sorted(self._names)))
        if waiting.records or waiting.batches:
            parsed = parse_messages(waiting.records, Context(self._settings.spec, name))
            parsed.batches.extend(waiting.batches)
            refused = {own.underlying for own in producer.put(parsed, name) if own.source is None}
            fed = {batch.underlying for batch in parsed.batches} - refused
            self._underlyings |= fed
            self._schedule.add(fed, time.time_ns())
            new = {own for batch in parsed.batches for own in batch.sources} - self._names
            if new and len(self._names) < 1000:
                self._names |= new
                with suppress(redis.RedisError):
                    store.client.sadd(key, *new)
        for cause, count in waiting.faults.items():
            producer.refuse("", Reason.MALFORMED, count, cause, name)
        for underlying, count in waiting.shed.items():
            producer.refuse(underlying, Reason.SHED, count, "it was outdated while it waited", name)

    async def _connect(self, stop: threading.Event) -> None:
        failures = 0
        while not stop.is_set():
            self._events["connection"] += 1
            started = time.monotonic()
            error = await self._watched(stop)
            self.withdraw()
            self._problems.clear()
            failures = 0 if self._heard_at > started + _HEALTHY_SECONDS else failures
            pause = FIRST_PAUSE
            if error and not stop.is_set():
                failures += 1
                self._events["failure"] += 1
                self._state, self._cause = "down", self._said(error)
                pause = self._schedule.pause(time.time_ns(), failures) + getattr(
                    error, "pause", 0.0
                )
                _log.warning("a source is down", source=self._source.name, cause=self._cause)
            else:
                self._state = "connecting"
            until = time.monotonic() + pause
            while time.monotonic() < until and not stop.is_set():  # noqa: ASYNC110
                await asyncio.sleep(0.2)

    def _said(self, error: BaseException) -> str:
        said = str(error) if isinstance(error, FeedError) else f"{type(error).__name__} {error}"
        return self._source.scrubbed(said).strip()[:300]

    async def _watched(self, stop: threading.Event) -> BaseException | None:
        """Run the adapter until it ends or its data stops, and say why."""
        started = time.monotonic()
        self._excused_until = started + max(self._source.silence_seconds, _LEAST_PATIENCE)

        async def adapt() -> None:
            await self._adapter(self)

        task = asyncio.create_task(adapt())
        error: BaseException | None = None
        while not (task.done() or stop.is_set() or error):
            await asyncio.wait([task], timeout=0.2)
            now, idle = time.time_ns(), min(self._silence, time.monotonic() - started)
            if self._excused_until < math.inf and self._schedule.wants_renewal(now, idle):
                break
            owed = self._schedule.owed_for(now, self._silence) or 0.0
            if owed > self._source.silence_seconds and time.monotonic() > self._excused_until:
                error = FeedError("no quote has come for too long")
        task.cancel()
        await asyncio.wait([task], timeout=5)
        failure = task.exception() if task.done() and not task.cancelled() else None
        return error or (innermost(failure) if failure else None)
