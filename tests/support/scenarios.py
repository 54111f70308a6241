"""Markets with a known truth, for the tests and the benchmarks alike."""

import numpy as np
import pandas as pd

from tests.support import made_up, measures
from volfeed.adapters.simulator.market import SimulatedMarket
from volfeed.config.sources import SimulatorSource
from volfeed.market.frames import to_frame
from volfeed.market.instants import SECOND, to_datetime
from volfeed.market.markets import BUILT_IN
from volfeed.market.structures import CODES, legs_of

CALM = {"bad_print_share": 0, "parity_violation_seconds": 0, "regime_shift_seconds": 0}


def simulated(underlying="KOSPI200", **settings):
    source = SimulatorSource(type="simulator", **CALM | settings)
    return SimulatedMarket(underlying, BUILT_IN[underlying], source, made_up.START.value)


def steps(market, count, seconds=1.0):
    """Each step's quotes as a DataFrame, and what was planted in them."""
    for _ in range(count):
        batch, planted = market.step(market.now + int(seconds * SECOND))
        yield to_frame(batch), planted


def repriced(quotes, surface, seconds, shift=1.0, stretch=1.0, extra_vol=0.0):
    """European quotes moved with the forward and the volatility, each keeping its own spread."""
    quotes = quotes[quotes.kind.isin(["call", "put"]) & (quotes.expiry > surface.as_of)].copy()
    for (expiry, kind), part in quotes.groupby(["expiry", "kind"]):
        forward, strikes = surface.forward(expiry), part.strike.to_numpy()
        vols = stretch * surface.implied_vol(strikes / shift, expiry) + extra_vol
        price = made_up.black(
            forward * shift, strikes, measures.years_to(surface, expiry), vols, kind
        )
        change = price * surface.discount(expiry) - surface.price(strikes, expiry, kind)
        quotes.loc[part.index, ["bid", "ask"]] = part[["bid", "ask"]].add(change, axis=0).clip(0)
    return quotes.assign(time=quotes.time + pd.Timedelta(seconds=seconds))


def broker_structures(market, years=(1.0, 1.5, 2.0, 3.0), half=0.0015):
    """All 14 codes at each maturity, quoted round the truth. `half` is a share of the spot."""
    spot, rows = float(market.forward(market.now)), []
    expiries = [market.now + round(365 * t) * 86_400 * SECOND for t in (0.75, *years)]
    shapes = {
        "FLY": (0.8, 1.0, 1.2), "SPD": (0.85, 1.1), "RATIO": (0.9, 1.15), "RR": (0.8, 1.2),
        "STRG": (0.7, 1.3),
    }  # fmt: skip
    for n in range(1, len(expiries)):
        for code in CODES:
            strikes = [round(spot * x) for x in shapes.get(code.split("_")[-1], (1.0,))]
            dates = expiries[n - code.endswith("CALD") : n + 1]
            is_call, expiry, strike, ratio = map(
                np.array, zip(*legs_of(code, strikes, dates), strict=True)
            )
            price = market.true_prices(strike.astype(float), expiry, is_call) @ ratio
            rows.append(
                {"code": code, "strikes": strikes, "expiries": [*map(to_datetime, dates)]}
                | {"bid": price - half * spot, "ask": price + half * spot}
            )
    return pd.DataFrame(rows).assign(
        time=to_datetime(market.now), underlying=market.underlying, kind="structure",
        source="broker", reference=spot, reference_kind="spot",
    )  # fmt: skip


def error_at(surface, market, years):
    """The root mean square error in volatility from moneyness 0.7 to 1.3, against the truth."""
    expiry = market.now + round(365 * years) * 86_400 * SECOND
    strikes = float(market.forward(expiry)) * np.linspace(0.7, 1.3, 13)
    true = market.true_prices(strikes, np.full(13, expiry), np.ones(13, bool))
    errors = surface.price(strikes, to_datetime(expiry), "call") - true
    return np.sqrt(np.mean((errors / surface.greeks(strikes, years, "call")["vega"]) ** 2))
