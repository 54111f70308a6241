"""Small made-up chains, priced by Black's formula with none of the product's code."""

import json

import numpy as np
import pandas as pd
from scipy.stats import norm

START = pd.Timestamp("2026-03-02T15:00:00Z")
STRIKES = np.arange(70, 130.1, 2.5)


def black(forward, strike, years, vol, kind):
    side, sd = (1 if kind == "call" else -1), vol * np.sqrt(years)
    d1 = np.log(forward / strike) / sd + sd / 2
    return side * (forward * norm.cdf(side * d1) - strike * norm.cdf(side * (d1 - sd)))


def at(seconds=0.0, days=0.0):
    return START + pd.Timedelta(seconds=seconds) + pd.Timedelta(days=days)


def chain(
    seconds=0.0, *, spot=100.0, vol=0.2, skew=-0.1, rate=0.03, days=(30, 91, 182),
    strikes=STRIKES, half=0.02, underlying="XYZ",
):  # fmt: skip
    """Calls and puts. `vol` is one number, or one an expiry."""
    parts, strikes = [], np.asarray(strikes, float)
    for day, level in zip(days, np.broadcast_to(vol, len(days)), strict=True):
        years = day / 365 - seconds / 365 / 86_400
        forward = spot * np.exp(rate * years)
        vols = level + skew * 0.3 * np.tanh(np.log(strikes / forward) / 0.3)
        for kind in ("call", "put"):
            price = np.exp(-rate * years) * black(forward, strikes, years, vols, kind)
            terms = {"kind": kind, "expiry": at(days=day), "strike": strikes}
            parts.append(pd.DataFrame(terms | {"bid": (price - half).clip(0), "ask": price + half}))
    quotes = pd.concat(parts, ignore_index=True)
    return quotes.assign(time=at(seconds), underlying=underlying, bid_size=10.0, ask_size=20.0)


def current(quotes, ago=0.0):
    """The chain as of so many seconds ago by the wall clock. Its expiries move by whole days."""
    now = pd.Timestamp.now("UTC")
    days = (now - START).round("D")
    return quotes.assign(time=now - pd.Timedelta(seconds=ago), expiry=quotes.expiry + days)


def shifted(quotes, by, strike=100.0, kind="call", days=91):
    """The chain with one option's bid and ask both moved."""
    chosen = (quotes.strike == strike) & (quotes.kind == kind) & (quotes.expiry == at(days=days))
    assert chosen.any()
    return quotes.assign(bid=quotes.bid + by * chosen, ask=quotes.ask + by * chosen)


def with_rows(quotes, *rows):
    common = {"time": quotes.time.max(), "underlying": quotes.underlying.iloc[0]}
    return pd.concat([quotes, pd.DataFrame([common | row for row in rows])], ignore_index=True)


def records(quotes):
    return json.loads(quotes.to_json(orient="records", date_format="iso", date_unit="ms"))
