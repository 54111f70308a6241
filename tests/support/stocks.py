"""Made-up chains of stocks and futures, priced by QuantLib or by Black's formula."""

from functools import cache

import numpy as np
import pandas as pd
import QuantLib as ql

from tests.support.made_up import START, at, black

STRIKES = np.arange(50, 150.1, 2.5)
QUARTERLY = (45, 136, 227, 318)
DAYS = (18, 60, 109, 200, 291, 365)


def quoted(rows, underlying="XYZ", spot=None, **columns):
    """From rows of kind, days, strike and price. The half-spread is 0.02 and 0.5%."""
    quotes = pd.DataFrame(rows, columns=["kind", "days", "strike", "price"])
    half = 0.02 + 0.005 * quotes.price
    quotes = quotes.assign(
        bid=(quotes.price - half).clip(0),
        ask=quotes.price + half,
        expiry=[at(days=own) for own in quotes.days],
        **columns,
    ).drop(columns=["days", "price"])
    if spot:
        row = {"kind": "spot", "bid": spot - 0.01, "ask": spot + 0.01}
        quotes = pd.concat([quotes, pd.DataFrame([row])], ignore_index=True)
    return quotes.assign(time=START, underlying=underlying, bid_size=10.0, ask_size=10.0)


@cache
def american(
    spot=50.0, vol=0.25, rate=0.045, borrow=0.0, dividend=0.0, ex_days=QUARTERLY, days=DAYS,
    step=2.5,
):  # fmt: skip
    """By finite differences, in which the stock drops by each dividend."""
    today, counter, rows = ql.Date(2, 3, 2026), ql.Actual365Fixed(), []
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        curves = [
            ql.YieldTermStructureHandle(ql.FlatForward(today, r, counter)) for r in (borrow, rate)
        ]
        flat = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), vol, counter)
        )
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, flat)
        for day in days:
            dates = [today + own for own in ex_days if own < day and dividend]
            paid = ql.DividendVector(dates, [dividend] * len(dates))
            engine = ql.FdBlackScholesVanillaEngine(process, paid, 150, 200)
            for strike in np.arange(0.6 * spot, 1.41 * spot, step).tolist():
                for kind, side in (("call", ql.Option.Call), ("put", ql.Option.Put)):
                    exercise = ql.AmericanExercise(today, today + day)
                    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
                    option.setPricingEngine(engine)
                    rows.append((kind, day, strike, option.NPV()))
    return quoted(rows, spot=spot, exercise="american")


def outcomes(chances, levels, vols, days=(2, 9, 30), strikes=STRIKES):
    """European options on a stock that jumps to one of these levels, each with its own vol."""
    rows = [
        (
            kind,
            day,
            strike,
            np.dot(chances, black(np.array(levels), strike, day / 365, np.array(vols), kind)),
        )
        for day in days
        for strike in strikes
        for kind in ("call", "put")
    ]
    return quoted(rows, spot=np.dot(chances, levels))


def on_futures(days=(30, 60), forwards=(3.0, 3.4), vols=(0.9, 0.5), scale=20.0):
    rows = [
        (kind, day, strike, black(scale * forward, strike, day / 365, vol, kind))
        for day, forward, vol in zip(days, forwards, vols, strict=True)
        for strike in scale * np.arange(2.0, 4.6, 0.1).round(1)
        for kind in ("call", "put")
    ]
    return quoted(rows, "NG")


EVENTS = {  # the chances, levels and volatilities of `outcomes`
    "20% either way": ([0.5, 0.5], [80, 120], [0.3, 0.3]),
    "30% either way": ([0.5, 0.5], [70, 130], [0.3, 0.3]),
    "a takeover": ([0.9, 0.1], [100, 66.7], [0.02, 0.4]),
}
PER_EXPIRY = {"underlyings": {"NG": {"contract": {"underlier": "future-per-expiry"}}}}


def calls_only(strikes=range(3500, 6501, 100)):
    """For half a year, at a spot of 5,000, a rate of 4%, a yield of 1.5% and a vol of 28%."""
    forward, discount = 5000 * np.exp(0.025 / 2), np.exp(-0.04 / 2)
    rows = [("call", 182.5, k, discount * black(forward, k, 0.5, 0.28, "call")) for k in strikes]
    return quoted(rows, spot=5000)
