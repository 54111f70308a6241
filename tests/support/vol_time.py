"""Made-up chains whose variance accrues by business days and at events, in New York."""

import numpy as np
import pandas as pd

from tests.support.made_up import black

HOLIDAYS = ["2026-04-03", "2026-05-25", "2026-06-19", "2026-07-03"]


def ny(text):
    return pd.Timestamp(text, tz="America/New_York")


def closes(first, last, every="B"):
    days = pd.date_range(first, last, freq=every).strftime("%Y-%m-%d")
    return [ny(f"{day} 16:00") for day in days if day not in HOLIDAYS]


def trading_days(start, end, closed_day):
    """From one close to another."""
    first, last = (np.datetime64(own.date()) + 1 for own in (start, end))
    business = np.busday_count(first, last, holidays=HOLIDAYS)
    return business + closed_day * ((last - first).astype(int) - business)


def priced(now, variances, underlying="SPX", skew=0.0):
    """Calls and puts from -3 to 3 standard deviations, with these total variances by expiry."""
    parts = []
    for expiry, variance in variances.items():
        strikes = np.unique((100 * np.exp(np.linspace(-3, 3, 13) * variance**0.5)).round(2))
        sds = variance**0.5 * (1 + skew * np.tanh(np.log(strikes / 100) / variance**0.5 / 2))
        for kind in ("call", "put"):
            price, half = black(100, strikes, 1.0, sds, kind), 0.1 * variance**0.5
            terms = {"kind": kind, "expiry": expiry, "strike": strikes}
            parts.append(pd.DataFrame(terms | {"bid": (price - half).clip(0), "ask": price + half}))
    return pd.concat(parts, ignore_index=True).assign(time=now, underlying=underlying)


def with_jump(now, expiries, jump_at, move, vol=0.3):
    """A stock on calendar time."""
    variances = {
        at: vol**2 * (at - now) / pd.Timedelta(days=365) + move**2 * (now <= jump_at < at)
        for at in expiries
        if at > now
    }
    strikes = np.arange(70, 130.1, 2.5)
    parts = []
    for expiry, variance in variances.items():
        for kind in ("call", "put"):
            price = black(100, strikes, 1.0, variance**0.5, kind)
            terms = {"kind": kind, "expiry": expiry, "strike": strikes}
            parts.append(pd.DataFrame(terms | {"bid": (price - 0.02).clip(0), "ask": price + 0.02}))
    return pd.concat(parts, ignore_index=True).assign(time=now, underlying="XYZ")


def variance_of(surface, expiry):
    years = (expiry - surface.as_of) / pd.Timedelta(days=365)
    return surface.implied_vol(surface.forward(expiry), expiry) ** 2 * years
