"""Databento's adapter on a whole SPX chain, from a stand-in on another process, over loopback.

python -m benchmarks.databento [adapter|stalled|daemon|files]...
"""

import asyncio
import multiprocessing
import os
import tempfile
import threading
import time
import tomllib
from contextlib import contextmanager, suppress
from pathlib import Path

import databento_dbn as dbn
import numpy as np
import psutil
import zstandard
from databento.live.protocol import DatabentoLiveProtocol

from benchmarks.parts import run_parts
from benchmarks.rig import running
from tests.support.venues import databento as gateway
from volfeed.adapters.context import Context
from volfeed.adapters.files.text import TextFile
from volfeed.adapters.formats import read_quote_file
from volfeed.adapters.live.databento.subscriptions import Parents
from volfeed.adapters.live.registry import adapter_for
from volfeed.config.loading import parse_settings
from volfeed.config.settings import Settings
from volfeed.daemon.ingest.supervisor import Supervisor
from volfeed.store.document_header import header_of

SECONDS = float(os.environ.get("BENCHMARK_SECONDS", 20))
TICK = np.dtype(dbn.CMBP1Msg._dtypes)


class Flood(gateway.Databento):
    """Each contract in turn, in a random order, with its ask a cent higher half of the time."""

    def __init__(self, rate):
        super().__init__(None, gateway.opra_chain(), more='interval = "tick"')
        ticks = np.frombuffer(b"".join(gateway.top(q, "cmbp-1", 1) for q in self.quotes), TICK)
        random = np.random.default_rng(1)
        self.ticks = np.concatenate([random.permutation(ticks) for _ in range(4)])
        asked = self.ticks["ask_px_00"] != dbn.UNDEF_PRICE
        self.ticks["ask_px_00"] += 10**7 * (asked & (random.random(len(asked)) < 0.5))
        self.rate = rate

    async def stream(self, line, held, size):
        sent, started, most = 0, time.monotonic(), 5000
        while held and line in self.lines:
            due = int(self.rate * (time.monotonic() - started)) - sent if self.rate else most
            ticks = self.ticks[sent % len(self.ticks) :][: min(due, most)]
            ticks["ts_recv"] = time.time_ns()
            line.write(ticks.view(np.uint8).tobytes())
            sent += len(ticks)
            await line.drain()
            await asyncio.sleep(0.002 * (due < most))


def _serve(rate, pipe):
    with Flood(rate) as venue:
        pipe.send(venue.config)
        pipe.recv()


@contextmanager
def flooding(rate=None):
    """Yield the source's table. With no rate, it sends as fast as it is read."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    (process := spawn.Process(target=_serve, args=(rate, theirs), daemon=True)).start()
    try:
        yield f"[[sources]]\n{ours.recv()}"
    finally:
        ours.send(None)
        process.join()


class Bare(DatabentoLiveProtocol):
    """The maker's decoder on the same stream, whose records are only counted."""

    count, decoder = 0, None

    def buffer_updated(self, nbytes):
        if not self.authenticated.done():
            return super().buffer_updated(nbytes)
        self.decoder = self.decoder or dbn.DBNDecoder()
        self.count += len(self.decoder.write_and_decode(bytes(self.get_buffer(0)[:nbytes])))
        return None


class Counting(Supervisor):
    count = 0

    def passed(self, step, detail=""):
        """It would be logged among the figures."""

    def put_parsed(self, parsed):
        super().put_parsed(parsed)
        self.count += parsed.rows


async def measured(counter):
    """Records a second of the clock, and of this process's CPU; and its memory in MiB, at first
    and at most."""
    while counter.count < 200_000:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    count, started, used, memory = counter.count, time.monotonic(), time.process_time(), []
    while time.monotonic() < started + SECONDS:
        memory.append(psutil.Process().memory_info().rss / 2**20)
        await asyncio.sleep(0.02)
    count = counter.count - count
    rates = count / (time.monotonic() - started), count / (time.process_time() - used)
    return *rates, memory[0], max(memory)


async def bare_rate(settings):
    source, line = settings.sources[0], Bare(gateway.KEY, gateway.OPRA)
    await asyncio.get_running_loop().create_connection(lambda: line, source.gateway, source.port)
    await line.authenticated
    for number, own in enumerate(Parents(source, settings.spec).subscriptions(time.time_ns())):
        line.subscribe(own.schema, own.symbols, "parent", own.start, False, number)
    line.start()
    try:
        return await measured(line)
    finally:
        line.transport.abort()


async def adapter_rate(settings, is_emptied):
    """Into the supervisor's buffer, which a thread empties as it would for Redis, or else not."""
    run, done = adapter_for(settings.sources[0], settings.spec, Path()), threading.Event()
    feed = Counting(settings.sources[0], run, settings)

    def empty():
        while is_emptied and not done.wait(0.005):
            feed._buffer.take()

    threading.Thread(target=empty).start()
    task = asyncio.create_task(run(feed))
    try:
        return await measured(feed)
    finally:
        done.set()
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def show(name, rate, by_cpu, first, peak):
    print(
        f"{name}: {rate:,.0f} records/s ({by_cpu:,.0f} a CPU second); "
        f"memory {first:.0f} MiB at first, {peak:.0f} at most"
    )
    return rate


def adapter():
    with flooding() as config:
        settings = parse_settings(tomllib.loads(config), "the benchmark")
        bare = show("the bare decoder", *asyncio.run(bare_rate(settings)))
        ours = show("the adapter", *asyncio.run(adapter_rate(settings, True)))
        print(f"the adapter has {ours / bare:.2f} of the bare decoder's rate")


def stalled():
    with flooding() as config:
        settings = parse_settings(tomllib.loads(config), "the benchmark")
        show("the adapter, while Redis stalls", *asyncio.run(adapter_rate(settings, False)))


def daemon():
    """With every role, and the default models."""
    never_closes = '\n[underlyings.SPX.contract]\nopens = "00:00"\ncloses = "00:00"'
    for rate in (30_000, 200_000):
        with flooding(rate) as config, running(config + never_closes) as rig:
            rig.daemon.surface("SPX")
            time.sleep(5)
            taken, shed = rig.daemon.metric("quotes_received_total"), rig.shed()
            started, ages, statuses = time.monotonic(), [], []
            while time.monotonic() < started + SECONDS:
                (entry,) = rig.store.newest(rig.store.keys("SPX")("surfaces"), 1)
                ages.append(time.time() - header_of(entry.fields[b"json"]).as_of / 1e9)
                statuses.append(header_of(entry.fields[b"json"]).status)
                time.sleep(0.1)
            taken = rig.daemon.metric("quotes_received_total") - taken
            print(
                f"{rate:,} ticks/s: {taken / (time.monotonic() - started):,.0f} received a second, "
                f"{rig.shed() - shed:,.0f} shed; the surface is {np.median(ages):.2f} s old at the "
                f"median and {max(ages):.2f} s at most, and live {statuses.count('live')} times of "
                f"{len(statuses)}; {rig.resident():.0f} MiB"
            )


def files():
    quotes = gateway.opra_chain().assign(id=lambda own: own.index + 1).to_dict("records")
    ids, now = {gateway.symbol_of(q, gateway.OPRA): q["id"] for q in quotes}, time.time_ns()
    minute = b"".join(gateway.top(quote, "cbbo-1m", now) for quote in quotes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spx.dbn.zst")
        data = gateway.metadata(gateway.OPRA, "cbbo-1m", now, days=[ids]) + minute * 60
        path.write_bytes(zstandard.compress(data, 1))
        started = time.monotonic()
        with TextFile(path) as file:
            rows = sum(own.rows for own in read_quote_file(file, Context(Settings().spec, "")))
    print(f"{rows:,} quotes of a file: {rows / (time.monotonic() - started):,.0f} a second")


if __name__ == "__main__":
    run_parts(adapter, stalled, daemon, files)
