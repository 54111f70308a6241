"""The whole of `volfeed fit`, beside an earlier commit's in the same run.

python -m benchmarks.start_up [COMMIT]
"""

import os
import resource
import statistics
import subprocess
import sys
import time

from benchmarks.release import FIRST_RELEASE, ROOT, installed
from tests.support import real_data

REPEATS = 15


def seconds(source, file):
    """Elapsed, and of CPU."""

    def clocks():
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter(), used.ru_utime + used.ru_stime

    before, own = clocks(), os.environ | {"PYTHONPATH": str(source)}
    command = [sys.executable, "-m", "volfeed", "fit", file]
    subprocess.run(command, env=own, capture_output=True, check=True)
    return [end - start for start, end in zip(before, clocks(), strict=True)]


def main(commit=FIRST_RELEASE):
    sources = ROOT / "src", installed(commit).parents[1] / "src"
    subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)
    for file in (real_data.path(real_data.SPX), ROOT / "examples/chain.csv"):
        # In turns, so that both meet the same machine. The first turn compiles.
        turns = [[seconds(own, file) for own in sources] for _ in range(REPEATS + 1)][1:]
        for n, clock in enumerate(("elapsed", "CPU")):
            ours, theirs = (statistics.median(t[side][n] for t in turns) for side in (0, 1))
            print(f"{file.name} {clock}: {ours:.2f} s for {theirs:.2f} s, {theirs / ours:.2f}x")


if __name__ == "__main__":
    main(*sys.argv[1:])
