"""Fit the made-up chain, and print a three-month smile with its puts' prices and deltas."""

from pathlib import Path

import volfeed

surface = volfeed.fit(Path(__file__).with_name("chain.csv")).surface
years = 0.25
print(f"{surface.underlying}: the forward in three months is {surface.forward(years):,.2f}")
print("strike     vol      put   delta")
for strike in (4300, 4500, 4700, 4900):
    vol, price = surface.implied_vol(strike, years), surface.price(strike, years, "put")
    delta = surface.greeks(strike, years, "put")["delta"]
    print(f"{strike:6} {vol:7.2%} {price:8.2f} {delta:7.3f}")
