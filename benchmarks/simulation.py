"""Monte Carlo under local volatility, for each path and step, beside QuantLib's.

python -m benchmarks.simulation
"""

from functools import partial

import numpy as np
import QuantLib as ql

import volfeed
from benchmarks import peers
from benchmarks.speed import cpu_time, peak_memory
from tests.support import real_data

STEPS = 252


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


def main():
    surface = volfeed.fit(real_data.chain("SPX")).surface
    forward = surface.forward(1.0)

    def ours(paths):
        terms = {"strike": forward, "years": 1.0, "surface": surface, "variance_reduction": "none"}
        return volfeed.price(
            "monte-carlo", "call", params={"paths": paths, "steps": STEPS}, **terms
        )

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


if __name__ == "__main__":
    main()
