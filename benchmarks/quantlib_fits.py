"""The surface of a real chain beside QuantLib's fitters. It also draws docs/fit.png.

python -m benchmarks.quantlib_fits
"""

from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import volfeed
from benchmarks import peers
from benchmarks.peers import BODY
from benchmarks.speed import cpu_time
from tests.support import real_data
from volfeed.pricing import black
from volfeed.pricing.implied_vol import implied_sd


def compare(name, smiles, fit):
    """`fit` returns a pricing function for each smile."""
    pricers, seconds = fit(), cpu_time(*[fit] * 5)
    inside = np.concatenate(
        [s.inside(price(s.x)) for s, price in zip(smiles, pricers, strict=True)]
    )
    butterflies, calendars = 0, 0
    grids = [np.exp(smile.atm_sd * np.linspace(*BODY, 131)) for smile in smiles]
    for x, price in zip(grids, pricers, strict=True):
        slopes = np.diff(price(x) + black.intrinsic(x, True)) / np.diff(x)
        butterflies += (np.diff(slopes) * np.diff(x)[1:]).min() < -1e-9
    for x, (near, far) in zip(grids, pairwise(pricers), strict=False):
        calendars += (near(x) - far(x)).max() > 1e-9
    print(
        f"{name:17} inside {inside.mean():7.2%} of {len(inside)}, expiries with butterfly "
        f"{butterflies:2} and calendar {calendars:2} arbitrage of {len(smiles)}, {seconds:.3f} s"
    )


def beside_quantlib(quotes, result):
    smiles = peers.compared_smiles(result)

    def ours():
        surface = volfeed.fit(quotes, models=[]).surface

        def pricer(years):
            forward, discount = surface.forward(years), surface.discount(years)
            return lambda x: (
                surface.price(x * forward, years, "call") / (forward * discount)
                - black.intrinsic(x, True)
            )

        return [pricer(smile.years) for smile in smiles]

    def andreasen_huge(calibrate):
        fitted = calibrate()
        return [lambda x, s=smile: peers.andreasen_huge_prices(fitted, s, x) for smile in smiles]

    compare("volfeed", smiles, ours)
    compare("SVI", smiles, lambda: [*map(peers.svi, smiles)])
    compare("SABR", smiles, lambda: [*map(peers.sabr, smiles)])
    for count in peers.STRIKE_COUNTS:
        calibrate = peers.andreasen_huge(smiles, count)
        compare(f"Andreasen-Huge {count}", smiles, partial(andreasen_huge, calibrate))


def draw(result):
    surface, smiles = result.surface, peers.smiles_of(result)
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    for days, (top, bottom) in zip(
        (7, 42, 350), figure.subplots(2, 3, sharex="col").T, strict=True
    ):
        smile = min(smiles, key=lambda smile: abs(smile.days - days)).within(*BODY)
        years, strikes = smile.years, smile.x * surface.forward(smile.years)
        ends = (100 * implied_sd(smile.x, side) / years**0.5 for side in (smile.bid, smile.ask))
        dense = np.linspace(strikes[0], strikes[-1], 400)
        top.vlines(strikes, *ends, color="tab:orange", linewidth=2, label="bid to ask")
        top.plot(dense, 100 * surface.implied_vol(dense, years), linewidth=0.8, label="volfeed")
        top.set_title(f"SPX on 2024-01-05, {smile.days} days")
        bottom.plot(dense, surface.density(dense, years))
        bottom.set(xlabel="strike", yticks=[])
    figure.axes[0].set_ylabel("implied volatility, %")
    figure.axes[0].legend()
    figure.axes[3].set_ylabel("density")
    figure.savefig(Path(__file__).parents[1] / "docs" / "fit.png", dpi=90)


def main():
    quotes = real_data.chain("SPX")
    result = volfeed.fit(quotes)
    beside_quantlib(quotes, result)
    draw(result)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
