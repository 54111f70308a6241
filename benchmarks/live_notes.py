"""What 50 live notes cost the surfaces, and how long a round of them takes.

python -m benchmarks.live_notes [SECONDS_A_TURN]
"""

import sys
import time
from datetime import date, timedelta

import numpy as np
from threadpoolctl import threadpool_limits

import volfeed
from benchmarks.load import NO_ANNEALING, RATE, spx, stock
from benchmarks.rig import running
from volfeed.surface.surface import level_of

NAMES, COUNT = ("SPX", "A", "B"), 50
TURNS = (COUNT, 0, 0, COUNT) * 2  # as the machine's speed wanders
PLAIN = NO_ANNEALING + "".join(f"[underlyings.{name}]\n" for name in NAMES)
ROUND_SECONDS = 60  # the longest that a round is waited for


def terms(n, levels):
    """Three-year notes of several ages, on one, two and three underlyings in turn."""
    count = n % 3 + 1
    struck = {name: level * (1 + 0.004 * n) for name, level in list(levels.items())[:count]}
    underlyings = ", ".join(f'{{name = "{name}", initial = {at}}}' for name, at in struck.items())
    return (
        f"underlyings = [{underlyings}]\ncorrelations = {[0.5] * (count * (count - 1) // 2)}\n"
        f"issued = {date.today() - timedelta(3 + 3 * n)}\ncoupon = 0.06\nknock_in = 0.5\n"
        "barriers = [0.9, 0.9, 0.85, 0.85, 0.8, 0.75]\n"
    )


class Beside:
    """SPX's market, with two small ones that are each quoted twice a second."""

    def __init__(self, rig):
        self._rig, self._large, self._small, self._due = rig, spx(), stock(), 0.0
        self.underlying = self._large.underlying

    def __len__(self):
        return len(self._large)

    def next(self, count):
        if time.monotonic() > self._due:
            self._due = time.monotonic() + 0.5
            for name in NAMES[1:]:
                self._rig.put(self._small.next(len(self._small), name))
        return self._large.next(count)


def valued(rig):
    results = [own for own in rig.daemon.get("/v1/notes").json() if own["valued_at"]]
    assert all(own["value"] for own in results), [own["cause"] for own in results]
    return results


def feed_until(rig, market, count, seconds):
    deadline = time.monotonic() + seconds
    while len(results := valued(rig)) < count and time.monotonic() < deadline:
        rig.feed(market, RATE, 1)
    return results


def a_round(rig, market, seconds):
    """Beside the same quotes. The first of each engine's turns loads its kernels."""
    feed_until(rig, market, 3, 120)
    results = feed_until(rig, market, COUNT, seconds)
    times = {}
    for own in sorted(results, key=lambda own: own["valued_at"])[3:]:
        times.setdefault(len(own["surfaces"]), []).append(own["seconds"])
    each = ", ".join(f"{np.mean(own):.2f} s on {count}" for count, own in sorted(times.items()))
    if times:
        whole = COUNT * np.mean(np.concatenate([*times.values()]))
        print(f"a round of {COUNT} notes: {whole:.0f} s, from {len(results)} of them ({each})")
    else:
        print("the valuer had too little idle time to tell how long a round takes")
    print(f"the valuer holds {rig.daemon.worker('valuer').memory_info().rss / 2**20:.0f} MB")


def main(seconds=10.0):
    with running(PLAIN) as rig:
        rig.warm(market := Beside(rig))
        surfaces = (volfeed.from_document(rig.daemon.surface(name)) for name in NAMES)
        levels = {own.underlying: level_of(own) for own in surfaces}
        notes = "".join(f"[notes.n{n}.terms]\n{terms(n, levels)}" for n in range(COUNT))
        runs, busy = {0: [], COUNT: []}, []
        rig.reload(PLAIN + notes)
        a_round(rig, market, ROUND_SECONDS * min(seconds / 10, 1))
        for count in TURNS:
            rig.reload(PLAIN + notes * bool(count))
            feed_until(rig, market, min(count, 1), 60)
            rig.feed(market, RATE, 1)
            valuer = rig.daemon.worker("valuer") if count else None
            used = sum(valuer.cpu_times()[:2]) if valuer else 0.0
            runs[count].append(rig.latencies(market, RATE, seconds))
            busy += [(sum(valuer.cpu_times()[:2]) - used) / seconds] if valuer else []
    without, beside = (np.percentile(np.concatenate(own), [50, 99]) for own in runs.values())
    for name, one, other in zip(("median", "99th percentile"), without, beside, strict=True):
        print(
            f"{RATE:,} quotes a second, {name}: {1e3 * one:.1f} ms with no notes, "
            f"{1e3 * other:.1f} ms with {COUNT}: {other / one - 1:+.0%}"
        )
    for count, own in runs.items():
        turns = (f"{1e3 * np.percentile(turn, 99):.1f}" for turn in own)
        print(f"each turn's 99th percentile with {count}:", *turns)
    print(f"meanwhile the valuer used {np.mean(busy):.0%} of a core")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(float, sys.argv[1:2]))
