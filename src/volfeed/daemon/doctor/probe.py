"""One connection to a source, with the daemon's own patience, and all that came of it."""

import asyncio
import threading
import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from volfeed.adapters.live.buffer import Waiting
from volfeed.adapters.live.capture import CaptureWriter
from volfeed.adapters.live.feed import Adapter, Step
from volfeed.config.settings import Settings
from volfeed.config.venues import LiveSource
from volfeed.daemon.ingest.supervisor import Supervisor
from volfeed.market.instants import SECOND, to_instant
from volfeed.market.quotes import Parsed

_LEAST_WAIT = 20.0  # seconds for a first quote, if the daemon would wait on
_AFTER_A_REFUSAL = 8.0  # seconds, in which others may yet be granted
_TO_FINISH = 60.0  # seconds after the first quote, for the rest of the subscriptions


class Probe(Supervisor):
    """Its times are seconds since the start, and its offsets the venue's clock less ours."""

    def __init__(
        self, source: LiveSource, adapter: Adapter, settings: Settings, writer: CaptureWriter | None
    ) -> None:
        super().__init__(source, adapter, settings)
        self.source, self._writer = source, writer
        self.steps: dict[Step, str | None] = {}  # in the order begun; None until passed
        self.quoted_after: float | None = None
        self.offset: float | None = None  # by the venue's own word
        self.quote_offset: float | None = None  # by the freshest quote's time
        self.error = ""  # which ended the connection
        self.opens: int | None = None  # if its markets are closed
        self._started, self._troubled_at = time.monotonic(), 0.0
        self._is_resting = False
        self._patient_until = max(source.silence_seconds, _LEAST_WAIT) + 1

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def problems(self) -> list[str]:
        return [*self._problems.values()]

    def heard(self) -> Waiting:
        return self._buffer.take()

    def examine(self, seconds: float) -> None:
        """Listen until so many seconds after the first quote."""
        self._schedule.add(self.source.markets, now := time.time_ns())
        if self._schedule.owed_for(now, 0.0) is None:
            self.opens = self._schedule.opens(now)
        self._started = time.monotonic()
        asyncio.run(self._examine(seconds))

    async def _examine(self, seconds: float) -> None:
        stop = threading.Event()
        watched = asyncio.create_task(self._watched(stop))
        while not (watched.done() or self._has_seen_enough(seconds)):
            await asyncio.wait([watched], timeout=0.05)
        ended = watched.done()
        stop.set()
        if (error := await watched) and ended:
            self.error = self._said(error)
        elif ended:
            self.error = "the adapter has ended"

    def _has_seen_enough(self, seconds: float) -> bool:
        now, busy = self.elapsed, None in self.steps.values() and not self._problems
        if self.quoted_after is not None:
            return now > self.quoted_after + max(seconds, _TO_FINISH * busy)
        refused = bool(self._problems) and now > self._troubled_at + _AFTER_A_REFUSAL
        closed = self.opens is not None and not busy
        closed &= self._is_resting or "subscribe" in self.steps
        return refused or now > self._patient_until or (closed and now > seconds)

    def put(self, record: Mapping[str, Any]) -> None:
        if isinstance(made := record.get("time"), datetime) and made.tzinfo:
            self.quote_offset = _least_delayed(self.quote_offset, to_instant(made))
        super().put(record)

    def put_parsed(self, parsed: Parsed) -> None:
        for batch in (batch for batch in parsed.batches if len(batch)):
            self.quote_offset = _least_delayed(self.quote_offset, int(batch.times.max()))
        super().put_parsed(parsed)

    def _hear(self, option: bool, polled: bool, source: str) -> None:
        super()._hear(option, polled, source)
        if option and self.quoted_after is None:
            self.quoted_after = self.elapsed

    def report(self, what: str, problem: str | None) -> None:
        self._troubled_at = self._troubled_at if self._problems else self.elapsed
        super().report(what, problem)

    def rest(self, seconds: float) -> None:
        super().rest(seconds)
        self._is_resting = True

    def begin(self, step: Step, seconds: float = 0.0) -> None:
        super().begin(step, seconds)
        if self.steps.setdefault(step, None) is None and seconds:
            self._patient_until = self.elapsed + seconds + self.source.silence_seconds + 1

    def passed(self, step: Step, detail: str = "") -> None:
        self.steps[step] = self.source.scrubbed(detail)

    def clock(self, instant: int) -> None:
        self.offset = _least_delayed(self.offset, instant)

    def capture(self, channel: str, frame: bytes) -> None:
        if self._writer:
            self._writer.add(self.source.name, channel, frame)


def _least_delayed(offset: float | None, instant: int) -> float:
    own = (instant - time.time_ns()) / SECOND
    return own if offset is None else max(own, offset)
