"""An adapter run in this process, with a feed that keeps all that it is told."""

import asyncio
import threading
import tomllib
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pandas as pd

import volfeed
from volfeed.adapters.live.registry import adapter_for
from volfeed.config.loading import parse_settings
from volfeed.daemon.ingest.supervisor import innermost
from volfeed.market.frames import to_frame

CONTRACT = ["underlying", "source", "kind", "expiry", "strike"]


class Listener:
    """Each `with` is one connection of the same adapter. `error` is what ended the last."""

    def __init__(self, config, folder=None):
        self.settings = parse_settings(tomllib.loads(f"[[sources]]\n{config}"), "the test")
        self.source = self.settings.sources[0]
        self._adapter = adapter_for(self.source, self.settings.spec, folder)
        self.records, self.refused, self.reports, self.frames, self.clocks = [], [], [], [], []
        self.problems, self.steps, self.markets, self.error = {}, {}, {}, None

    def __enter__(self):
        self.error, self._loop = None, asyncio.new_event_loop()
        self._task = self._loop.create_task(self._run())
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[self._task])
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        self._loop.close()

    async def _run(self):
        with suppress(asyncio.CancelledError):
            try:
                await self._adapter(self)
            except Exception as error:
                self.error = innermost(error)

    def book(self):
        """Each contract's newest record, but for those withdrawn."""
        newest = {tuple(map(own.get, CONTRACT)): own for own in self.records[:]}
        return pd.DataFrame([own for own in newest.values() if own.get("ttl_seconds") != 0])

    def put(self, record):
        time = record.get("time") or datetime.now(UTC)
        self.records.append({"source": self.source.name, **record, "time": time})

    def put_parsed(self, parsed):
        """As the records that `put` would have been given, and whether each is `tied`."""
        self.refused += [fault.cause for fault in parsed.malformed]
        for batch in parsed.batches:
            self.markets[batch.underlying] = batch.origin and batch.origin.market
            marks = batch.records[["reason", "tied"]].tolist()
            for row, (reason, tied) in zip(to_frame(batch).to_dict("records"), marks, strict=True):
                given = {name: value for name, value in row.items() if not pd.isna(value)}
                self.records.append(given | {"tied": tied} | ({"ttl_seconds": 0} if reason else {}))

    def refuse(self, cause):
        self.refused.append(cause)

    def report(self, what, problem):
        if problem is None:
            self.problems.pop(what, None)
        else:
            self.problems[what] = problem
            self.reports.append(problem)

    def withdraw(self):
        self.records = []

    def rest(self, seconds):
        pass

    def begin(self, step, seconds=0.0):
        self.steps.setdefault(step, None)

    def passed(self, step, detail=""):
        self.steps[step] = detail

    def clock(self, instant):
        self.clocks.append(instant)

    def capture(self, channel, frame):
        self.frames.append((channel, frame))


def vol_gap(document, quotes):
    """The worst difference in vol points between a surface and the fit of these quotes, made at its
    time: at five deltas from a put's 10 to a call's 10, in each expiry that the surface quotes."""
    served = volfeed.from_document(document)
    fitted = volfeed.fit(quotes.assign(time=pd.Timestamp(served.as_of)), []).surface
    gaps = []
    for expiry in served.expiries:
        strikes = fitted.strike_at([-0.1, -0.25, 0.5, 0.25, 0.1], expiry)
        gaps += [*abs(served.implied_vol(strikes, expiry) - fitted.implied_vol(strikes, expiry))]
    assert np.isfinite(gaps).all(), "a volatility is not finite"
    return 100 * max(gaps)
