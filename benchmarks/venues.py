"""Four crypto venues that quote one market: false alerts, and planted ones, over a simulated hour.

python -m benchmarks.venues [quiet|planted]...
"""

from collections import Counter

import numpy as np

from benchmarks.parts import run_parts
from tests.support.venues.binance import Binance
from tests.support.venues.bybit import Bybit
from tests.support.venues.deribit import Deribit
from tests.support.venues.okx import Okx
from tests.support.venues.one_market import Market, simulate

HOUR = 3600
DELAYS = {Deribit: 0.1, Okx: 0.5, Bybit: 2.0, Binance: 5.0}
FAULTS = {"restamped": [Bybit], "drops": [(Deribit, 1790, 1900), (Okx, 600, 700)], "future": True}


def quiet():
    market = Market(HOUR, 30)
    outcome = simulate(market, HOUR, DELAYS, **FAULTS)
    median, most, worst = np.percentile(outcome.vol_errors, [50, 99, 100])
    print(
        f"{len(market.options)} options on each venue; alerts: "
        f"{dict(Counter(alert['rule'] for alert in outcome.alerts))}; "
        f"{outcome.statuses.count('live')} of {len(outcome.statuses)} surfaces live; the one-month "
        f"vol is wrong by {median:.2f} points, {most:.2f} at the 99th percentile, "
        f"{worst:.2f} at worst"
    )


def planted():
    market = Market(HOUR, 30)
    market.plant(range(20, HOUR - 40, 10), 20, 0.004, venues=[*DELAYS])
    outcome = simulate(market, HOUR, DELAYS, restamped=FAULTS["restamped"], future=True)
    once, stray = market.found(outcome.alerts)
    print(
        f"{once} of {len(market.plants)} found once, with the venue among two; other alerts: "
        f"{dict(Counter(alert['rule'] for alert in stray))}"
    )


if __name__ == "__main__":
    run_parts(quiet, planted)
