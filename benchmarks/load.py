"""The daemon under load, each figure beside its baseline in the same run.

python -m benchmarks.load [PART]...
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import numpy as np
import redis

from benchmarks.parts import run_parts
from benchmarks.release import FIRST_RELEASE, installed
from benchmarks.rig import Market, running
from tests.support import real_data
from tests.support.made_up import chain, records
from tests.support.servers import Daemon, redis_server, until

NO_ANNEALING = "annealing.enabled = false\n"
RATE = 20_000


def spx():
    return Market(real_data.chain("SPX"))


def plain_redis_rate():
    """Quotes a second with one XADD each, in pipelines of 1,000, and nothing reading them."""
    quotes = records(chain())
    with tempfile.TemporaryDirectory() as folder, redis_server(folder) as url:
        client, count, start = redis.Redis.from_url(url), 0, time.monotonic()
        while time.monotonic() < start + 4:
            pipeline = client.pipeline(transaction=False)
            for _, quote in zip(range(1000), cycle(quotes)):
                pipeline.xadd("quotes", quote, maxlen=100_000)
            count += len(pipeline.execute())
        return count / (time.monotonic() - start)


def sustainable(rig, market):
    """The highest rate, in steps of a quarter, at which nothing is shed and no lag builds."""
    best, rate = 0, 100_000
    while True:
        shed, sent = rig.shed(), rig.feed(market, rate, 10)[:, 1].sum()
        lag = rig.lag()
        rig.drain()
        if sent < 9.8 * rate or lag > 0.5 or rig.shed() > shed:
            return best
        best, rate = rate, int(rate * 1.25)


def throughput():
    market, baseline = spx(), plain_redis_rate()
    print(f"plain redis-py, one pipelined XADD a quote: {baseline:,.0f} quotes a second")
    with running() as rig:
        rig.warm(market)
        rate = sustainable(rig, market)
        print(f"through all stages, from an adapter's batches: {rate:,}, {rate / baseline:.1f}x")
        wanted = ["underlying", "kind", "expiry", "strike", "bid", "ask", "bid_size", "ask_size"]
        quotes = records(market.frame[wanted].round({"bid": 2, "ask": 2}).assign(source="bench"))
        bodies = [json.dumps(quotes[n : n + 5000]).encode() for n in range(0, 20_000, 5000)]
        shed, count, start = rig.shed(), 0, time.monotonic()
        while time.monotonic() < start + 15:
            count += rig.daemon.post(content=bodies[count // 5000 % 4]).json()["received"]
        rate, lag = count / (time.monotonic() - start), rig.lag()
        print(
            f"as JSON over HTTP, from one client: {rate:,.0f}, {rate / baseline:.1f}x; "
            f"lag {lag:.2f} s, shed {rig.shed() - shed:.0f}"
        )


def latency():
    market, runs = spx(), {}
    pythons = {"now": sys.executable, FIRST_RELEASE: installed(FIRST_RELEASE)}
    for name in [*pythons] * 3:  # in turns, as the machine's speed wanders
        with running(python=pythons[name]) as rig:
            rig.warm(market)
            runs.setdefault(name, []).append(rig.latencies(market, RATE, 20))
    ours, theirs = (np.percentile(np.concatenate(own), [50, 99]) for own in runs.values())
    for name, one, other in zip(("median", "99th percentile"), ours, theirs, strict=True):
        print(
            f"{RATE:,} quotes a second, {name}: {1e3 * one:.0f} ms for {FIRST_RELEASE}'s "
            f"{1e3 * other:.0f}, {other / one:.1f}x"
        )


def annealing():
    market, settings = spx(), (NO_ANNEALING, "annealing.interval_seconds = 0.1")
    runs = {own: [] for own in settings}
    with running() as rig:
        rig.warm(market)
        for own in settings * 4:
            rig.reload(own)
            rig.feed(market, RATE, 2)
            runs[own].append(rig.latencies(market, RATE, 10))
    without, ceaseless = (1e3 * np.percentile(np.concatenate(own), 99) for own in runs.values())
    print(f"99th percentile: {without:.0f} ms with no annealing, {ceaseless:.0f} ms with ceaseless")


@contextmanager
def reading(module, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        process.stdout.readline()
        counts = []
        yield counts
        counts += json.loads(process.communicate()[0])


def readers():
    market, alone, beside, memory = spx(), [], [], []
    with running(NO_ANNEALING) as rig:
        rig.warm(market)
        publisher = rig.processes()[0]
        for _ in range(3):
            alone.append(rig.latencies(market, RATE, 15))
            with reading("readers", rig.daemon.url, 100) as counts:
                for _ in range(2):
                    beside.append(rig.latencies(market, RATE, 7.5))
                    memory.append(publisher.memory_info().rss / 2**20)
    before, after = (np.percentile(np.concatenate(own), [50, 99]) for own in (alone, beside))
    for name, one, other in zip(("median", "99th percentile"), before, after, strict=True):
        print(
            f"{name} latency: {1e3 * one:.0f} ms alone, {1e3 * other:.0f} ms with 100 readers, "
            f"one stalled: {other / one - 1:+.0%}"
        )
    print(f"each of the others got {min(counts)} or more surfaces in 15 s")
    print("the publisher's megabytes:", *(f"{own:.0f}" for own in memory))


def chains():
    """A stream is timed while its readers get the whole chain, and again once they have it."""
    forms = "none", "json", "arrow", "stream", "stream, later"
    market, runs, least = spx(), {own: [] for own in forms}, {}
    with running(NO_ANNEALING) as rig:
        rig.warm(market)
        rig.daemon.get("/v1/chains/SPX")
        for form in forms[:-1] * 8:  # in turns, as the machine's speed wanders
            rig.feed(market, RATE, 1)
            with reading("chain_readers", rig.daemon.url, 20 * (form != "none"), form) as counts:
                for own in forms[-2:] if form == "stream" else [form]:
                    runs[own].append(rig.latencies(market, RATE, 15))
            least[form] = min([*counts, least.get(form, 999)])
        (builder,) = (own for own in rig.processes() if "chains" in own.cmdline()[-1])
        print(f"the chains' process holds {builder.memory_info().rss / 2**20:.0f} MB")
    alone = np.percentile(np.concatenate(runs.pop("none")), [50, 99])
    print(f"alone: median {1e3 * alone[0]:.0f} ms, 99th percentile {1e3 * alone[1]:.0f} ms")
    for form, own in runs.items():
        median, worst = np.percentile(np.concatenate(own), [50, 99]) / alone - 1
        print(f"20 readers, {form}: median {median:+.0%}, 99th percentile {worst:+.0%}")
    print("the fewest chains or updates that a reader had in a turn:", least)


@contextmanager
def slowed(process, share):
    """Let a process run for only this share of each second."""
    stop = threading.Event()

    def throttle():
        while not stop.is_set():
            process.suspend()
            stop.wait(1 - share)
            process.resume()
            stop.wait(share)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def overload():
    """No sender on two cores reaches ten times the rate, so the calibrator is slowed as well."""
    market = spx()
    with running(NO_ANNEALING + "redis.lease_seconds = 20") as rig:
        rig.warm(market)
        capacity = sustainable(rig, market)
        reach = rig.feed(market, 10 * capacity, 3)[:, 1].sum() / 3
        share = min(0.8 * reach / (10 * capacity), 1.0)
        rig.drain()
        shed, memory, ages = rig.shed(), [], []

        def sample():
            if time.monotonic() > (memory[-1][0] + 1 if memory else 0):
                memory.append((time.monotonic(), rig.resident(), rig.redis_megabytes()))
                summary = rig.daemon.get("/v1/surfaces").json()[0]
                ages.append(
                    time.time() - np.datetime64(summary["as_of"][:-1], "ms").astype(int) / 1e3
                )

        with slowed(rig.daemon.worker("calibrator"), share):
            sent = rig.feed(market, 10 * capacity, 30, sample)[:, 1].sum()
        start = time.monotonic()
        rig.drain()
        drained = time.monotonic() - start
        after = np.percentile(rig.latencies(market, RATE, 5), 99)
        halves = [own.max(axis=0) for own in np.array_split(np.array(memory), 2)]
        print(
            f"{sent / 30:,.0f} quotes a second at a calibrator that runs {share:.0%} of the time: "
            f"{sent / 30 / (share * capacity):.1f} times what it sustains\n"
            f"shed and counted: {(rig.shed() - shed) / sent:.0%}; received = accepted + rejected\n"
            f"the surface was at most {max(ages):.1f} s behind the newest quote\n"
            f"peak megabytes in each half: resident {halves[0][1]:.0f}, {halves[1][1]:.0f}; "
            f"Redis {halves[0][2]:.0f}, {halves[1][2]:.0f}\n"
            f"drained in {drained:.1f} s, and then the 99th percentile is {1e3 * after:.0f} ms"
        )


def stock():
    """A made-up chain of 8 expiries and 400 options."""
    return Market(chain(days=[7, 14, 30, 60, 91, 182, 273, 365]), "XYZ")


def hundred():
    """One of them is SPX, which takes half of the quotes."""
    large, names = spx(), [f"U{n}" for n in range(99)]
    markets = dict.fromkeys(names, stock())
    with running() as rig:
        rig.warm(large)
        for name, market in markets.items():
            rig.put(market.next(len(market), name))
        until(lambda: len(rig.daemon.get("/v1/surfaces").json()) == 100)

        def published():
            key = "surfaces_published_total"
            return np.array(
                [
                    float(rig.store.client.hget(rig.store.keys(n)("metrics"), key))
                    for n in (*names, "SPX")
                ]
            )

        for step in range(-40, 120):
            if step in (-40, 0):  # the first ten seconds warm it up
                before, ages, start, first = published(), [], time.monotonic(), step
            for name, market in markets.items():
                rig.put(market.next(25, name))
            rig.put(large.next(2500))
            if step % 4 == 3:
                ages += [own["age_seconds"] for own in rig.daemon.get("/v1/surfaces").json()]
            time.sleep(max(start + (step - first + 1) / 4 - time.monotonic(), 0))
        counts, spent = published() - before, time.monotonic() - start
        rig.drain()
        print(
            f"100 underlyings, {120 * 4975 / spent:,.0f} quotes a second for {spent:.0f} s: each "
            f"had {counts.min():.0f} to {counts.max():.0f} surfaces; the oldest seen was "
            f"{max(ages):.1f} s; shed {rig.shed():.0f}; {rig.resident():.0f} MB resident"
        )


def failover():
    market, names = stock(), [f"U{n}" for n in range(6)]
    with running() as rig, tempfile.TemporaryDirectory() as folder:
        arguments = "run", "--role", "filter,calibrator", "--redis", rig.store.url
        other = Daemon(arguments, Path(folder, "log")).ready()
        try:

            def oldest(seconds):
                ages, start = [], time.monotonic()
                while time.monotonic() < start + seconds:
                    for name in names:
                        rig.put(market.next(len(market), name))
                    ages += [own["age_seconds"] for own in rig.daemon.get("/v1/surfaces").json()]
                    time.sleep(0.1)
                return max(ages)

            oldest(5)
            usual = oldest(3)
            for process in (other.process, *other.children()):
                process.kill()
            print(
                f"a host's workers killed: the longest gap is {oldest(15):.1f} s, from {usual:.1f}"
            )
        finally:
            other.stop()


def costs():
    """Of one more underlying, whose every contract is quoted once between two fits."""
    american = real_data.chain("SPY")
    made = {"400 options": stock(), "SPX": spx(), "SPY, American": Market(american, "SPY")}
    for label, market in made.items():
        with running(NO_ANNEALING) as rig:
            workers = [rig.daemon.worker("calibrator"), *rig.processes()]

            def cycles(names, count, rig=rig, market=market):
                for _ in range(count):
                    for name in names:
                        rig.put(market.next(len(market), name))
                    rig.drain()

            def used(workers=workers, rig=rig):
                seconds = sum(workers[0].cpu_times()[:2])
                return np.array(
                    [seconds, workers[0].memory_info().rss / 2**20, rig.redis_megabytes()]
                )

            cycles([market.underlying], 3)
            before = used()
            cycles([f"U{n}" for n in range(5)], 20)
            seconds, resident, stored = (used() - before) / 5
            size = len(rig.daemon.get("/v1/surfaces/U0").content) / 1000
            print(
                f"{label}, {len(market):,} contracts: {50 * seconds:.1f} ms of the calibrator "
                f"a fit, {resident:.1f} MB in it, {stored:.1f} MB in Redis after 20, "
                f"a document {size:.0f} kB"
            )


if __name__ == "__main__":
    run_parts(throughput, latency, annealing, readers, chains, overload, hundred, failover, costs)
