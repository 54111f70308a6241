"""A real daemon on its embedded server, and a moving market to feed it."""

import signal
import sys
import tempfile
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import volfeed
from tests.support import scenarios
from tests.support.servers import Daemon, until
from volfeed.adapters.context import Context
from volfeed.adapters.quote_records import parse_frame
from volfeed.config.settings import Settings
from volfeed.market.quotes import Batch, Parsed, select
from volfeed.store.connection import Store
from volfeed.store.document_header import header_of
from volfeed.store.keys import EntryId
from volfeed.store.producer import Producer

BATCH_SECONDS = 0.005


class Market:
    """A chain as of now, whose contracts are quoted in turn in a random order.

    Over a minute its forward swings by 0.03%, and its volatilities by 0.3% of themselves.
    """

    def __init__(self, chain, underlying="SPX"):
        surface = volfeed.fit(chain, models=[]).surface
        shift = (pd.Timestamp.now("UTC") - surface.as_of).floor("s")
        ends = [
            scenarios.repriced(chain, surface, 0, 1 + 0.0003 * n, 1 + 0.003 * n) for n in (0, 1)
        ]
        ends = [own.assign(expiry=own.expiry + shift, time=own.time + shift) for own in ends]
        order = np.random.default_rng(1).permutation(len(ends[0]))
        context = Context(Settings().spec, "bench")
        self.frame, self.underlying = ends[0].iloc[order], underlying
        self._base, moved = (
            parse_frame(own.iloc[order], context).batches[0].records for own in ends
        )
        self._swing = np.nan_to_num(moved["ask"] - self._base["ask"])
        self._place = 0

    def __len__(self):
        return len(self._base)

    def next(self, count, underlying=None):
        places = (self._place + np.arange(count)) % len(self)
        self._place, now = self._place + count, time.time()
        records = select(self._base, places)
        move = self._swing[places] * np.sin(2 * np.pi * now / 60)
        bid = np.floor(100 * (records["bid"] + move)) / 100
        records["bid"] = np.where(bid > 0, bid, np.nan)
        records["ask"] = np.maximum(np.ceil(100 * (records["ask"] + move)) / 100, 0.01)
        records["time"] = int(now * 1e6) * 1000
        return Batch(underlying or self.underlying, records, ("bench",))


class Rig:
    def __init__(self, daemon, store, config, ours):
        """An earlier release gets the entries that any shared server would."""
        self.daemon, self.store, self._config = daemon, store, config
        self.producer = Producer(
            store, Settings(redis={} if ours else {"url": store.url}), threading.Event(), 30
        )

    def reload(self, config):
        self._config.write_text(config)
        self.daemon.process.send_signal(signal.SIGHUP)
        time.sleep(4)  # for a search in hand to end, and the book to be fitted again

    def put(self, batch):
        self.producer.put(Parsed([batch], []), "bench")

    def feed(self, market, rate, seconds, each=None):
        """Send at this rate, or as near as can be. Return each batch's time and size."""
        sent, total, start = [], 0, time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds:
            if count := min(int(rate * elapsed) - total, 5000):
                batch = market.next(count)
                self.put(batch)
                sent.append((batch.records["time"][0] / 1e9, count))
                total += count
            if each:
                each()
            if count < 5000:
                time.sleep(BATCH_SECONDS)
        return np.array(sent)

    def warm(self, market):
        self.put(market.next(len(market)))
        self.daemon.surface(market.underlying)
        self.feed(market, 20_000, 6)

    def latencies(self, market, rate, seconds):
        """For each quote, from its making to the first surface in Redis that holds it."""
        key, seen, done = self.store.keys(market.underlying)("surfaces"), [], threading.Event()

        def follow():
            after = EntryId(int(time.time() * 1000), 0)
            while not done.is_set():
                for after, fields in self.store.follow({key: after}, 0.1).get(key, ()):  # noqa: B020
                    as_of = header_of(fields[b"json"]).as_of
                    seen.append((as_of / 1e9, (after.milliseconds + 1) / 1000))

        (reader := threading.Thread(target=follow)).start()
        try:
            sent = self.feed(market, rate, seconds)
            until(lambda: seen and seen[-1][0] >= sent[-1, 0] - 1e-6)
        finally:
            done.set()
            reader.join()
        as_of, published = np.array(seen).T
        first = np.searchsorted(as_of, sent[:, 0] - 1e-6)
        return np.repeat(published[first] - sent[:, 0], sent[:, 1].astype(int))

    def lag(self):
        return self.daemon.metric("stream_lag_seconds", stage="calibrator")

    def shed(self):
        return self.daemon.metric("quotes_rejected_total", reason="shed")

    def drain(self):
        self.daemon.drained(self.daemon.metric("quotes_received_total"))

    def processes(self):
        return [psutil.Process(self.daemon.process.pid), *self.daemon.children()]

    def resident(self):
        """Megabytes, summed over all processes, so shared libraries count more than once."""
        total = 0
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
        return total / 2**20

    def redis_megabytes(self):
        return self.store.client.info("memory")["used_memory"] / 2**20


@contextmanager
def running(config="", command="run", python=sys.executable):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "volfeed.toml").write_text(config)
        given = [folder / "volfeed.toml"] if command == "run" else []
        daemon = Daemon(
            [command, *given, "--data-dir", folder], folder / "log", (python, "-m", "volfeed")
        )
        try:
            with closing(Store(daemon.ready().redis_url, "volfeed")) as store:
                yield Rig(daemon, store, folder / "volfeed.toml", python == sys.executable)
        finally:
            daemon.stop()
