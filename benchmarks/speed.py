"""CPU time through the public `Calibrator`, beside QuantLib in the same run.

python -m benchmarks.speed
"""

import statistics
import tempfile
import time
import tracemalloc
from functools import partial

import iv_engine
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import volfeed
from benchmarks import peers
from tests.support import real_data, scenarios
from volfeed.pricing import black, heston
from volfeed.pricing.implied_vol import implied_sd

REPEATS = 9


def cpu_time(*calls):
    """The median over the calls."""
    times = []
    for call in calls:
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return statistics.median(times)


def moved(quotes, surface, step):
    """Every quote a few seconds on, with the forward and the volatilities a little different."""
    return scenarios.repriced(quotes, surface, 5 * step, 1 + 0.0005 * step, 1 + 0.005 * step)


def warm(chain, updates, models):
    calibrator = volfeed.Calibrator("SPX", models=models)
    calibrator.update(chain)
    return cpu_time(*(partial(calibrator.update, update) for update in updates))


def heston_error(params, smiles):
    errors = []
    for smile in smiles:
        model = heston.time_value(np.array(list(params.values())), smile.years, smile.x)
        vega = black.vega(smile.x, smile.sds) * smile.years**0.5
        errors.append((model - (smile.bid + smile.ask) / 2) / vega)
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))


def denser(chain, surface, times):
    """The chain with `times` as many strikes, priced on its own surface with its own spreads."""
    parts = []
    live = chain[chain.expiry > surface.as_of]
    for (expiry, kind), part in live.groupby(["expiry", "kind"]):
        places = np.linspace(0, len(part) - 1, times * len(part))
        strikes = np.interp(places, np.arange(len(part)), part.strike)
        more = part.iloc[places.round().astype(int)].assign(strike=strikes)
        price, half = surface.price(strikes, expiry, kind), (more.ask - more.bid.fillna(0)) / 2
        parts.append(more.assign(bid=(price - half).clip(0), ask=price + half))
    return pd.concat(parts, ignore_index=True)


def peak_memory(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(name, ours, *theirs):
    others = "".join(f" {own * 1e3:9.1f} ms {own / ours:6.1f}x" for own in theirs)
    print(f"{name:42} {ours * 1e3:8.2f} ms{others}")


def main():
    chain = real_data.chain("SPX")
    first = volfeed.fit(chain)
    surface = first.surface
    updates = [moved(chain, surface, step) for step in range(1, REPEATS + 1)]
    busiest = chain.expiry.mode()[0]
    print(f"{'':42} {'volfeed':>11}    QuantLib; Andreasen-Huge at {peers.STRIKE_COUNTS} strikes")

    compared = peers.compared_smiles(first)
    andreasen_huge = [
        cpu_time(*[peers.andreasen_huge(compared, count)] * 5) for count in peers.STRIKE_COUNTS
    ]
    cold = cpu_time(*[lambda: volfeed.Calibrator("SPX", models=[]).update(chain)] * REPEATS)
    report("cold fit", cold, *andreasen_huge)
    report("warm refit, every quote moved", warm(chain, updates, []), *andreasen_huge)
    one = [update[update.expiry == busiest] for update in updates]
    report("warm refit, the largest expiry moved", warm(chain, one, []), *andreasen_huge)

    calibrator = volfeed.Calibrator("SPX")
    calibrator.update(chain)
    second = calibrator.update(updates[0])
    smiles = [s.within(-4, 2.5) for s in peers.smiles_of(second) if s.years >= 7 / 365]
    calibrate, theirs = peers.heston(smiles, first.models["heston"].params), {}
    peer = cpu_time(*[lambda: theirs.update(calibrate())] * 3)
    report("warm Heston, with the surface under it", warm(chain, updates, ["heston"]), peer)
    errors = [100 * heston_error(p, smiles) for p in (second.models["heston"].params, theirs)]
    count = sum(len(smile.x) for smile in smiles)
    print(f"  error on {count} quotes, in vol points: {errors[0]:.4f} against {errors[1]:.4f}")

    x, sds = (np.concatenate([getattr(s, name) for s in smiles] * 20) for name in ("x", "sds"))
    value, ones = black.time_value(x, sds), np.ones(len(x))
    low, high = np.minimum(x, 1), np.maximum(x, 1)
    ours = cpu_time(*[lambda: implied_sd(x, value)] * 5)
    direct = cpu_time(
        *[lambda: iv_engine.implied_volatilities(value, low, high, ones, True, False)] * 5
    )
    worst = abs(implied_sd(x, value) / sds - 1).max()
    print(f"implied vol: {ours / direct:.2f} of iv-engine's own time, to {worst:.0e}")

    fits = [partial(volfeed.fit, denser(chain, surface, times), models=[]) for times in (1, 10)]
    times, memory = [cpu_time(*[fit] * 3) for fit in fits], [*map(peak_memory, fits)]
    print(
        f"ten times the quotes: {times[1] / times[0]:.1f}x the time, "
        f"{memory[1] / memory[0]:.1f}x the memory"
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{n}.csv" for n in range(2)]
        for path, fit in zip(paths, fits, strict=True):
            fit.args[0].round({"bid": 2, "ask": 2, "strike": 2}).to_csv(path, index=False)
        times = [cpu_time(*[partial(volfeed.fit, path, models=[])] * 3) for path in paths]
    print(f"a file of ten times the quotes: {times[1] / times[0]:.1f}x the time")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
