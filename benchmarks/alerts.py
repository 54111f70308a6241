"""How many violations planted in real streams are found once, at the right strike.

python -m benchmarks.alerts
"""

import numpy as np

import volfeed
from tests.support import planting, real_data

KOSPI200, ES = (2.5, 5, 0.01, 0.03), (120, 1200, 0.25, 0.016)
RUNS = {
    "KOSPI200, rate configured": (real_data.KOSPI200, (*KOSPI200, 0.0025), {"rate": 0.03}, 25),
    "KOSPI200, edge at any rate from 1 to 5%": (real_data.KOSPI200, (*KOSPI200, 0.02), {}, 25),
    "KOSPI200, edge only at a rate not given": (real_data.KOSPI200, KOSPI200, {}, 25),
    "ES": (real_data.ES, ES, {}, 3),
}


def main():
    for title, (name, terms, carry, seeds) in RUNS.items():
        quotes = volfeed.read_quotes(real_data.path(name))
        count, right, stray = np.sum(
            [planting.trial(quotes, seed, terms, {"carry": carry}) for seed in range(seeds)], axis=0
        )
        print(f"{title}: {right} of {count} ({right / count:.1%}), and {stray} other alerts")


if __name__ == "__main__":
    main()
