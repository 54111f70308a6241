"""The surface where nothing is quoted: errors in vol points, with quotes hidden from the fit."""

import numpy as np

import volfeed
from tests.support import hiding, real_data


def show(name, rows):
    rms, worst, within, width = hiding.figures(rows)
    bars = f"{within:.0%} within two bars, which are {width:.1f} times the rms"
    print(f"{name:48} {len(rows):4} points: rms {rms:.3f}, worst {worst:.2f}; {bars}")
    return rows


def over(chains, measure, *terms, **named):
    return [row for chain in chains for row in getattr(chain, measure)(*terms, **named)]


def main():
    closes = hiding.spx_closes()
    inner = over(closes, "inner_expiries", 45)
    every = [
        *show("each inner expiry, under 10 days", [row for row in inner if row[0] < 10]),
        *show("the same, 10 to 45 days", [row for row in inner if row[0] >= 10]),
        *show("Monday, from the Fridays of 2026-07-31", closes[2].all_but_fridays()),
        *show("AAPL's expiries around its earnings", hiding.aapl_around_earnings()),
        *show("-4 standard deviations, from -2 to +1.5", over(closes, "wings")),
        *show("30 days, from 4, 8 or 14", over(closes, "long_end", (4, 8, 14), 30)),
        *show("3 years, from 45, 95 or 190 days", over(closes, "long_end", (45, 95, 190), 1095)),
    ]
    show("all of these", every)

    print("On other days and indices:")
    others = [hiding.Chain(real_data.chain(name)) for name in ("SPX", "yfinance", "SPXW", "RUT")]
    show("-4 standard deviations, from -2 to +1.5", over(others, "wings"))
    show("+2.5 standard deviations, from the same", over(others, "wings", 2.5))
    show("30 days, from 4, 8 or 14", over(others, "long_end", (4, 8, 14), 30))
    show("3 years, from 45, 95 or 190 days", over(others[:2], "long_end", (45, 95, 190), 1095))
    coins = [own for own in real_data.deribit_chains() if own.underlying[0] == "BTC"]
    for name, chains in (("BTC", coins), ("KOSPI200", [real_data.chain("KOSPI200")])):
        chains = [hiding.Chain(quotes) for quotes in chains]
        show(f"each inner expiry of {name}", over(chains, "inner_expiries", 400))
        linear = np.concatenate([chain.by_the_calendar() for chain in chains])
        print(f"    by the calendar: rms {np.sqrt(np.mean(linear**2)):.3f}")
    print("AAPL, with nothing configured:", volfeed.fit(hiding.aapl_quotes()).surface.events)


if __name__ == "__main__":
    main()
