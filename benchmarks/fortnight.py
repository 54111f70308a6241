"""Each built-in market for a simulated fortnight: false alerts, planted outages, and growth.

python -m benchmarks.fortnight [--step SECONDS] [NAME]...
"""

import argparse
import tempfile

from threadpoolctl import threadpool_limits

from tests.support.fortnight import VENUES, fortnight
from tests.support.servers import redis_server
from volfeed.config.settings import LogSettings
from volfeed.daemon.logs import configure_logs

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[*VENUES])
    parser.add_argument("--step", type=int, default=120)
    given = parser.parse_args()
    configure_logs(LogSettings(level="error"))
    for name in given.names:
        with (
            tempfile.TemporaryDirectory() as folder,
            redis_server(folder) as url,
            threadpool_limits(1),
        ):
            found, false_alerts, wrong, (first, second) = fortnight(url, name, given.step)
        print(f"{name}: {len(false_alerts)} false alerts, {len(wrong)} wrong states")
        print("  outages found after", *("never" if s is None else f"{s:.0f}" for s in found), "s")
        print(" ", "; ".join(f"{n} {first[n]:,} to {second[n]:,}" for n in first), flush=True)
        for line in (*false_alerts[:5], *wrong[:5]):
            print("   ", line)
