"""Valuation under local volatility: how right it is, and how fast.

python -m benchmarks.simulation [PART...]
"""

import json
import subprocess
import sys
from functools import partial
from itertools import product

import numpy as np
import QuantLib as ql

import volfeed
from benchmarks import peers
from benchmarks.parts import run_parts
from benchmarks.release import FIRST_RELEASE, installed
from benchmarks.speed import cpu_time, peak_memory
from tests.support import real_data
from tests.support.exact import ENGINES, STEP_DOWN, misses, seasoned, vanilla_misses

STEPS = 252
REAL = real_data.SPX, real_data.SPX_CLOSES[0], real_data.NIKKEI, real_data.KOSPI200
# Each version fits the chain itself, under three names. The first run compiles.
_NOTE_TIMER = """
import json, sys, time, volfeed
path, terms, seeds = json.loads(sys.argv[1])
document = volfeed.fit(path, []).to_document()
surfaces = [volfeed.from_document(document | {"underlying": name}) for name in "ABC"]
volfeed.price_note(terms, surfaces, paths=1000)
for seed in seeds:
    start = time.process_time()
    found = volfeed.price_note(terms, surfaces, paths=100_000, seed=seed)
    seconds, delta = time.process_time() - start, found["greeks"]["A"]["delta"]
    print(json.dumps([seconds, found["price"], found["standard_error"], delta]))
"""


def quantlib(surface, paths):
    """Its quickest way: our local volatility handed over as a fixed table."""
    x, times = np.geomspace(0.3, 2, 161), np.linspace(0.004, 1, 100)
    table = ql.Matrix(
        [*np.array([surface.local_vol(x * surface.forward(t), t) for t in times]).T.tolist()]
    )
    local = ql.FixedLocalVolSurface(peers.TODAY, list(times), list(x), table, peers.COUNTER)
    local.enableExtrapolation()
    unused = ql.BlackConstantVol(peers.TODAY, ql.NullCalendar(), 0.2, peers.COUNTER)
    process = ql.GeneralizedBlackScholesProcess(
        peers.SPOT, peers.FLAT, peers.FLAT, ql.BlackVolTermStructureHandle(unused),
        ql.LocalVolTermStructureHandle(local),
    )  # fmt: skip
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 1.0)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(peers.TODAY + 365))

    def run():
        option.setPricingEngine(
            ql.MCEuropeanEngine(process, "pseudorandom", STEPS, requiredSamples=paths, seed=1)
        )
        return option.NPV() * surface.forward(1.0) * surface.discount(1.0)

    return run


def steps():
    """The barrier is never met. It has each step drawn, which a vanilla would not need."""
    surface = volfeed.fit(real_data.chain("SPX")).surface
    forward = surface.forward(1.0)

    def ours(paths):
        terms = {"strike": forward, "years": 1.0, "surface": surface, "variance_reduction": "none"}
        params = {"paths": paths, "steps": STEPS, "barrier": 1e-6}
        return volfeed.price("monte-carlo", "call", params=params, payoff="down-and-out", **terms)

    found, theirs = ours(200_000), quantlib(surface, 20_000)
    # A call of ours runs its paths three times: for the price, and for delta and gamma.
    each = cpu_time(*[partial(ours, 200_000)] * 3) / (3 * 200_000 * STEPS)
    peer = cpu_time(*[theirs] * 3) / (20_000 * STEPS)
    print(f"a path and step: {each * 1e9:.1f} ns against {peer * 1e9:.0f} ns, {peer / each:.1f}x")
    exact = surface.price(forward, 1.0, "call")
    print(
        f"price {found['price']:.2f} +- {found['standard_error']:.2f}, "
        f"QuantLib {theirs():.2f}, exact {exact:.2f}"
    )
    few, many = (peak_memory(partial(ours, paths)) for paths in (10_000, 300_000))
    print(f"30 times the paths: {many / few:.2f}x the memory")


def vanillas():
    surfaces = [*map(real_data.surface, REAL), volfeed.fit(real_data.deribit_chains()[0]).surface]
    for surface in surfaces:
        places = product((7 / 365, 0.05, 0.25, 1, 3), (-5, -4, -3, -2, -1, 0, 1, 2, 3))
        errors, shares = np.array([vanilla_misses(surface, *own, 100_000) for own in places]).T
        print(
            f"{surface.underlying} {surface.as_of:%Y-%m-%d}: of {len(errors)}, the worst is "
            f"{errors.max():.1f} standard errors off, and the worst {shares.max():.2%}"
        )


def edges():
    """At both sides of a date's barrier and of the knock-in, on the first and the last date."""
    for surface in map(real_data.surface, REAL):
        found, errors = [], []
        barriers = (1, 0.9), (6, 0.75), (1, 0.5), (6, 0.5)
        for seed, ((date, barrier), by, days) in enumerate(
            product(barriers, (-0.005, 0.005), (1, 2))
        ):
            terms = seasoned(surface, barrier + by, date, days) | {"knocked_in": barrier == 0.75}
            both = [volfeed.price_note(terms, [surface], engine=own, seed=seed) for own in ENGINES]
            found.append(misses(*both))
            ours, theirs = (own["greeks"][surface.underlying] for own in both)
            errors.append(ours["delta_standard_error"] / abs(theirs["delta"]))
        print(
            f"{surface.underlying} {surface.as_of:%Y-%m-%d}: of {len(found)} notes, the worst "
            f"price, delta and gamma are {np.max(found, axis=0).round(1)} standard errors apart; "
            f"delta's median error is {np.median(errors):.1%}, and the four worst are "
            + ", ".join(f"{own:.1%}" for own in sorted(errors)[-4:])
        )


def three_underlyings():
    """At an equal standard error the time goes as its square."""
    terms = STEP_DOWN | {"underlyings": [{"name": own} for own in "ABC"]}
    terms |= {"correlations": [0.6, 0.5, 0.4]}
    pythons, runs = (sys.executable, installed(FIRST_RELEASE)), ([], [])
    for seeds, (python, own) in product(
        ([1, 2, 3, 4], [5, 6, 7, 8]), zip(pythons, runs, strict=True)
    ):
        given = json.dumps([str(real_data.path(real_data.SPX)), terms, seeds])
        printed = subprocess.check_output([python, "-c", _NOTE_TIMER, given])
        own += map(json.loads, printed.splitlines())
    (ours, theirs), scatters = np.mean(runs, axis=1), np.std(runs, axis=1, ddof=1)[:, 3]
    for name, (seconds, price, error, delta), scatter in zip(
        ("now", FIRST_RELEASE), (ours, theirs), scatters, strict=True
    ):
        print(
            f"{name}: {seconds:.1f} s, {price:.3f} +- {error:.3f}, delta +- {scatter / delta:.1%}"
        )
    ratio = theirs[0] / ours[0]
    print(f"{ratio:.1f}x at equal paths, {ratio * (theirs[2] / ours[2]) ** 2:.0f}x at equal error")


def hedges():
    call = {"strike": 100, "years": 1, "spot": 100, "rate": 0.03, "params": {"sigma": 0.2}}
    for count in (4, 16, 64, 256, 1024):
        found = volfeed.hedge("call", **call, hedges=count, paths=50_000).table["constant"]
        print(
            f"{count} hedges: mean {found['mean']:.4f} +- {found['standard_error']:.4f}, "
            f"spread {found['sd']:.3f}; times their root, {found['sd'] * count**0.5:.2f}"
        )
    fit = volfeed.fit(real_data.path(real_data.SPX))
    terms = {"note": STEP_DOWN | {"underlyings": [{"name": "SPX"}]}, "surfaces": [fit.surface]}
    for name, params in (("local volatility", {}), ("Heston", fit.models["heston"].params)):
        study = volfeed.hedge(**terms, params=params, hedge_vol=0.175, cost=0.0002, paths=50_000)
        print(f"the note, sold for {study.price:.2f}, under {name}:\n{study.table.round(3)}")


if __name__ == "__main__":
    run_parts(steps, vanillas, edges, three_underlyings, hedges)
