"""The demo's start, and its memory over a long run while a page's requests come each second.

python -m benchmarks.soak [MINUTES]
"""

import statistics
import subprocess
import sys
import time
from itertools import cycle

import numpy as np

from benchmarks.rig import running
from tests.support.servers import until


def start_up():
    started = time.monotonic()
    with running(command="demo") as rig:
        until(lambda: rig.daemon.get("/v1/surfaces").json())
        return time.monotonic() - started


def importing():
    started = time.monotonic()
    subprocess.run([sys.executable, "-c", "import volfeed"], check=True)
    return time.monotonic() - started


def main(minutes):
    start_up()  # which caches the kernels
    print(f"import volfeed: {statistics.median(importing() for _ in range(3)):.2f} s")
    print("the first surface:", *(f"{start_up():.1f} s" for _ in range(5)), flush=True)
    views, samples = cycle(("smile", "surface", "curves", "drift")), []
    with running(command="demo") as rig:
        start = time.monotonic()
        while time.monotonic() < start + 60 * minutes:
            assert rig.daemon.get(f"/page/views/SPX/{next(views)}").status_code == 200
            samples.append((rig.resident(), rig.redis_megabytes()))
            time.sleep(1)
        errors = [line for line in rig.daemon.log if line["level"] == "error"]
    for n, part in enumerate(np.array_split(np.array(samples), 6), 1):
        resident, stored = np.median(part, axis=0)
        print(
            f"to minute {n * minutes / 6:2.0f}: {resident:.0f} MB resident, at most "
            f"{part[:, 0].max():.0f}; {stored:.1f} MB in Redis"
        )
    print(f"{len(errors)} errors in the log")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 30.0)
