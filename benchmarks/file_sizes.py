"""How the time and the memory of reading a file grow with its rows, in each layout."""

import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

import volfeed
from tests.support import layouts

STRIKES = 500, 5000  # four options each


def scaling(folder):
    print(f"ten times the rows, from {4 * STRIKES[0]:,} options:")
    for name, sample in layouts.SAMPLES.items():
        costs = []
        for count in STRIKES:
            (path := folder / sample.name).write_bytes(
                layouts.content(sample, layouts.options(count))
            )
            seconds = min(cpu_time(path, sample.given) for _ in range(3))
            tracemalloc.start()
            volfeed.read_quotes(path, **sample.given)
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        (short, small), (long, large) = costs
        print(
            f"{name:28} {long / short:5.1f} times the time, {large / small:5.1f} times the memory"
        )


def cpu_time(path, given):
    started = time.process_time()
    volfeed.read_quotes(path, **given)
    return time.process_time() - started


def main():
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        scaling(Path(folder))


if __name__ == "__main__":
    main()
