"""The measures of a surface, through its public interface alone."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import simpson
from scipy.linalg import solve_banded
from scipy.stats import norm

import volfeed
from tests.support import real_data
from tests.support.made_up import at

CONTRACT = ["kind", "expiry", "strike"]


def years_to(surface, expiry):
    return (expiry - surface.as_of).total_seconds() / (365 * 86_400)


def out_of_the_money(quotes, surface):
    """Every live two-sided out-of-the-money quote, whatever the filter made of it."""
    which, expiries = quotes.expiry.factorize()
    forwards = [surface.forward(at) if at > surface.as_of else np.nan for at in expiries]
    forward = np.append(forwards, np.nan)[which]  # -1 is a row with no expiry
    kind, strike, bid, ask = (quotes[name].to_numpy() for name in ("kind", "strike", "bid", "ask"))
    out = ((kind == "call") & (strike >= forward)) | ((kind == "put") & (strike < forward))
    return quotes[out & (bid > 0) & (ask > 0)]


def inside(quotes, prices):
    return (prices >= quotes.bid - 1e-9) & (prices <= quotes.ask + 1e-9)


def inside_of(result):
    quotes = out_of_the_money(result.quotes, result.surface)
    return inside(quotes, quotes.model_price)


def inside_surface(quotes, surface):
    """The same for European cash quotes that the surface may never have seen."""
    quotes = out_of_the_money(quotes, surface)
    return inside(quotes, prices_of(quotes, surface))


def prices_of(quotes, surface):
    prices = pd.Series(np.nan, quotes.index)
    for (expiry, kind), part in quotes.groupby(["expiry", "kind"]):
        prices[part.index] = surface.price(part.strike.to_numpy(), expiry, kind)
    return prices


def every_fifth_strike(quotes):
    return quotes.groupby("expiry").strike.rank(method="dense") % 5 == 3


def worst_arbitrage(surface, calendar=True, unlisted=True):
    """The largest vertical, butterfly or calendar violation, in units of the forward.

    A price that is not finite fails the test. Where each expiry has a future of its own, there is
    no `calendar` order to keep. The `unlisted` times between and beyond the expiries cost the most.
    """
    listed = [years_to(surface, expiry) for expiry in surface.expiries]
    between = [a + (b - a) * share for a, b in pairwise(listed) for share in (0.02, 0.5)]
    outside = [listed[0] / 20, listed[0] / 2, *(listed[-1] + np.array([0.01, 0.3, 1, 2, 3, 6]))]
    x = np.exp(0.01 * np.sinh(np.linspace(-7.2, 6.8, 1401)))
    worst, before = 0.0, np.maximum(1 - x, 0)
    for years in sorted({*listed, *between, *outside} if unlisted else listed):
        forward = surface.forward(years)
        calls = surface.price(x * forward, years, "call") / (forward * surface.discount(years))
        assert np.isfinite(calls).all(), f"a price at {years} years is not finite"
        share = (x[2:] - x[1:-1]) / (x[2:] - x[:-2])
        butterfly = calls[1:-1] - share * calls[:-2] - (1 - share) * calls[2:]
        steep = -np.diff(calls) - np.diff(x)
        worst = max(worst, *(v.max() for v in (np.diff(calls), steep, butterfly, before - calls)))
        before = calls if calendar else before
    return worst


def modes(surface, expiry):
    """The density's local maxima from -4 to +2.5 standard deviations."""
    forward = surface.forward(expiry)
    sd = surface.implied_vol(forward, expiry) * np.sqrt(years_to(surface, expiry))
    rising = np.diff(surface.density(forward * np.exp(sd * np.linspace(-4, 2.5, 651)), expiry)) > 0
    return int((rising[:-1] & ~rising[1:]).sum() + (not rising[0]))


def spoiled(quotes, seed, share=0.02):
    """Multiply some quotes by 0.1, 0.5, 2 or 10. `spreads` says how far each one moved."""
    rng = np.random.default_rng(seed)
    chosen = (rng.random(len(quotes)) < share) & (quotes.bid > 0) & (quotes.ask > 0)
    factor = np.where(chosen, rng.choice([0.1, 0.5, 2, 10], len(quotes)), 1.0)
    spreads = abs(factor - 1) * (quotes.bid + quotes.ask) / 2 / (quotes.ask - quotes.bid)
    return quotes.assign(
        bid=quotes.bid * factor, ask=quotes.ask * factor, spoiled=factor != 1, spreads=spreads
    )


def filter_scores(clean, dirty, result):
    """Shares: gross errors caught, good quotes rejected, and clean spreads still met."""
    live = dirty[dirty.expiry > result.surface.as_of]
    judged = live.merge(result.quotes[[*CONTRACT, "rejected"]], on=CONTRACT)
    rejected = judged.rejected.notna()
    return (
        rejected[judged.spreads > 5].mean(),
        rejected[~judged.spoiled].mean(),
        inside_surface(clean, result.surface).mean(),
    )


def local_vol_error(surface, expiries, steps=15):
    """The worst error in volatility, within 2 standard deviations, of Dupire's forward equation.

    It is solved by Crank-Nicolson in x = K / F, from nothing but `local_vol`.
    """
    listed = [years_to(surface, expiry) for expiry in surface.expiries]
    wanted = {years_to(surface, expiry) for expiry in expiries}
    narrow, wide = (
        surface.implied_vol(surface.forward(t), t) * t**0.5 for t in (min(wanted), max(wanted))
    )
    reach = np.arcsinh(12 * wide / narrow * 2)
    x = np.exp(narrow / 2 * np.sinh(np.linspace(-reach, reach, 1201)))
    left, right = np.diff(x)[:-1], np.diff(x)[1:]
    stencil = x[1:-1] ** 2 * np.array([1 / left, -1 / left - 1 / right, 1 / right]) / (left + right)
    calls, worst = np.maximum(1 - x, 0), 0.0
    for start, end in pairwise([0.0, *(t for t in listed if t <= max(wanted))]):
        # The payoff's kink needs small, implicit steps at first.
        count = int(steps * (1 + 10 * (1 - start / end)))
        # Local volatility steps with the clock: by the day, and further out by the week.
        days = np.arange(end, start + 1e-9, (-1 if start < 63 / 365 else -7) / 365)[1:]
        times = np.union1d(np.linspace(start**0.5, end**0.5, count) ** 2, days)
        for n, (a, b) in enumerate(pairwise(times)):
            middle, implicit = (a + b) / 2, 1.0 if n < 3 and not start else 0.5
            rate = (
                (b - a)
                * surface.local_vol(x[1:-1] * surface.forward(middle), middle) ** 2
                * stencil
            )
            known = calls.copy()
            known[1:-1] += (1 - implicit) * (
                rate[0] * calls[:-2] + rate[1] * calls[1:-1] + rate[2] * calls[2:]
            )
            bands = np.zeros((3, len(x)))
            bands[2, :-2], bands[1, 1:-1], bands[0, 2:] = -implicit * rate
            bands[1] += 1
            calls = solve_banded((1, 1), bands, known)
        if end in wanted:
            forward = surface.forward(end)
            near = abs(np.log(x)) <= 2 * surface.implied_vol(forward, end) * end**0.5
            sds = surface.implied_vol(x[near] * forward, end) * end**0.5
            exact = surface.price(x[near] * forward, end, "call") / (
                forward * surface.discount(end)
            )
            vega = norm.pdf(sds / 2 - np.log(x[near]) / sds) * end**0.5
            worst = np.maximum(worst, abs((calls[near] - exact) / vega).max())
    return worst


def atm(result, days=91):
    return result.surface.implied_vol(result.surface.forward(at(days=days)), at(days=days))


def rejected(result):
    quotes = result.quotes.dropna(subset="rejected")
    return dict(zip(quotes.strike, quotes.rejected, strict=True))


def inside_in_the_money_too(result):
    quotes = result.quotes.query("kind in ('call', 'put') and ask > 0 and expiry > time")
    return inside(quotes.fillna({"bid": 0}), quotes.model_price)


def rate(surface, years):
    return -np.log(surface.discount(years)) / years


def rate_gap(surface, other):
    """The widest, at the first one's expiries from a month on. Before that an index's rate moves
    by points with the day of the week, as its cash settles a business day later."""
    times = [max(years_to(surface, expiry), 30 / 365) for expiry in surface.expiries]
    return np.max([abs(rate(surface, years) - rate(other, years)) for years in times])


def replicated_swap(surface, expiry):
    """The volatility of a variance swap, from the options out of the money, each over its strike
    squared."""
    years = expiry if isinstance(expiry, float) else years_to(surface, expiry)
    forward, total = surface.forward(expiry), 0.0
    sd = surface.implied_vol(forward, expiry) * np.sqrt(years)
    for kind, side in (("put", -1), ("call", 1)):
        u = np.linspace(0, np.arcsinh(12 / sd), 401)
        strikes = forward * np.exp(side * sd * np.sinh(u))
        total += simpson(surface.price(strikes, expiry, kind) / strikes * sd * np.cosh(u), x=u)
    return np.sqrt(2 * total / surface.discount(expiry) / years)


def beside_cboe(path):
    """Our chain and the file's own rows, where Cboe's delta is from 0.3 to 0.7."""
    theirs = pd.DataFrame(json.loads(path.read_text())["data"]["options"])
    theirs = theirs.assign(**real_data.from_symbols(theirs.option, "RUT"))
    key = ["expiry", "strike", "kind"]
    theirs = theirs[theirs.delta.abs().between(0.3, 0.7)].set_index(key)
    ours = volfeed.fit(path, []).chain.set_index(key).dropna(subset="theo")
    return ours.align(theirs, "inner", axis=0)
