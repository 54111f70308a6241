"""What a daemon takes of the disk and, when idle, of the CPU, beside the first release.

python -m benchmarks.footprint [disk|idle]...
"""

import sys
import time

from threadpoolctl import threadpool_limits

from benchmarks.release import FIRST_RELEASE, installed
from benchmarks.rig import Market, running
from tests.support import real_data
from tests.support.made_up import chain, records

SECONDS, SILENT = 60, 28


def per_second(rig, reading, work=time.sleep, seconds=SECONDS):
    """Over the daemon, its workers and its server."""
    before, started = sum(map(reading, rig.processes())), time.monotonic()
    work(seconds)
    return (sum(map(reading, rig.processes())) - before) / (time.monotonic() - started)


def written(process):
    return process.io_counters().write_bytes


def demo_bytes(python):
    with running(command="demo", python=python) as rig:
        time.sleep(8)
        return per_second(rig, written)


def spx_bytes(python, rate):
    market = Market(real_data.chain("SPX"))
    with running(python=python) as rig:
        rig.warm(market)
        return per_second(rig, written, lambda seconds: rig.feed(market, rate, seconds), 40)


def idle_share(python, count):
    with running(python=python) as rig:
        for n in range(count):
            rig.daemon.post(records(chain(underlying=f"U{n}")))
        time.sleep(65 if count else 12)  # until all are annealed, stale and recorded
        assert len(rig.daemon.alerts("stale")) == count
        return per_second(rig, lambda process: sum(process.cpu_times()[:2]), seconds=15)


def disk(release):
    cases = {
        "the demo": demo_bytes,
        "SPX at 2,000 quotes a second": lambda python: spx_bytes(python, 2000),
        "SPX at 20,000 quotes a second": lambda python: spx_bytes(python, 20_000),
    }
    for label, measure in cases.items():
        theirs, ours = measure(release), measure(sys.executable)
        print(f"{label}: {ours / 1e3:,.0f} kB/s for {theirs / 1e3:,.0f}, 1/{theirs / ours:.1f}")


def idle(release):
    for count in (0, SILENT):
        theirs, ours = idle_share(release, count), idle_share(sys.executable, count)
        print(f"{count} silent: {ours:.1%} of a core for {theirs:.1%}, 1/{theirs / ours:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        python = installed(FIRST_RELEASE)
        for part in (disk, idle):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(python)
