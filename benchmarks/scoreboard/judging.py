"""What a trader would check of one fitted chain: quotes inside their spreads, and plain faults."""

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import diags_array, eye_array, hstack

import volfeed
from tests.support import measures
from volfeed.pricing.implied_vol import implied_sd

FAULTS = {
    "misses": "an expiry has under half of its quotes inside",
    "wild_vol": "a volatility is three times too high or low",
    "forward_jump": "a forward jumps up",
}
_LEAST_QUOTES, _NEAREST, _VOL_RATIO = 5, 8, 3.0
_FORWARD_STEP, _FORWARD_GROWTH = 0.03, 0.064  # a share of the last forward, and the same a year


def scored_quotes(result):
    """Return the two-sided out-of-the-money quotes, each with whether it is priced `inside`.

    Rejected quotes count, and so do those of an expiry that was left out, as misses.
    """
    quotes = measures.out_of_the_money(result.quotes, result.surface)
    return quotes.assign(inside=measures.inside(quotes, quotes.model_price))


def judged(result):
    """Make the row of one result. A fault counts only on a reliable expiry of a live surface."""
    surface, quotes, live = result.surface, scored_quotes(result), result.status == "live"
    reliable = np.array([surface.quality(at).get("reliable", True) for at in surface.expiries])
    faults = {
        name: live and bool(own[reliable].any())
        for name, own in plain_faults(surface, quotes).items()
    }
    return faults | {
        "live": live,
        "faulty": any(faults.values()),
        "quotes": len(quotes),
        "inside": quotes.inside.sum(),
        "expiries": len(reliable),
        "unreliable": (~reliable).sum(),
    }


def plain_faults(surface, quotes):
    """Say for each of the `FAULTS` which expiries have it. A number that is NaN is a fault."""
    expiries = surface.expiries
    years = np.array([measures.years_to(surface, at) for at in expiries])
    forwards = np.array([surface.forward(at) for at in expiries])
    vols = np.array([*map(surface.implied_vol, forwards, expiries)])
    inside, own = quotes.inside.to_numpy(), quotes.expiry.array
    quoted, held = np.array([((of := own == at).sum(), inside[of].sum()) for at in expiries]).T
    usual = _usual_vol(surface, quotes)
    sound = np.isfinite(vols) if usual is None else abs(np.log(vols / usual)) <= np.log(_VOL_RATIO)
    steady = forwards[1:] / forwards[:-1] <= 1 + _FORWARD_STEP + _FORWARD_GROWTH * np.diff(years)
    return {
        "misses": (quoted >= _LEAST_QUOTES) & (held < quoted / 2),
        "wild_vol": ~sound,
        "forward_jump": np.append(False, ~steady),
    }


def _usual_vol(surface, quotes):
    """Return the median mid volatility of the quotes nearest the spot, or None if none has one."""
    level = surface.spot or surface.forward(surface.expiries[0])
    near = abs(np.log(quotes.strike.to_numpy() / level)).argsort(kind="stable")[:_NEAREST]
    strike, bid, ask, premium = (
        quotes[name].to_numpy()[near] for name in ("strike", "bid", "ask", "premium")
    )
    years = np.array([measures.years_to(surface, at) for at in quotes.expiry.array[near]])
    forwards, discounts = (
        np.array([*map(own, years)]) for own in (surface.forward, surface.discount)
    )
    unit = np.where(premium == "coin", 1.0, forwards * discounts)
    vols = implied_sd(strike / forwards, (bid + ask) / 2 / unit) / np.sqrt(years)
    return np.median(vols[vols > 0]) if (vols > 0).any() else None


def held_out(book, whole, **terms):
    """Fit again with no prices at every fifth strike, and count how many of those are inside."""
    hidden = measures.every_fifth_strike(book) & book.kind.isin(["call", "put"])
    wanted = scored_quotes(whole).merge(book.loc[hidden, measures.CONTRACT].drop_duplicates())
    blank = {name: book[name].mask(hidden) for name in ("bid", "ask", "last")}
    try:
        fitted = volfeed.fit(book.assign(**blank), [], **terms).quotes
    except volfeed.FitError:
        return {"held_out": len(wanted), "held_out_inside": 0}
    prices = fitted.groupby(measures.CONTRACT).model_price.first()
    prices = prices.reindex(pd.MultiIndex.from_frame(wanted[measures.CONTRACT])).to_numpy()
    return {"held_out": len(wanted), "held_out_inside": measures.inside(wanted, prices).sum()}


def most_inside(result):
    """Count the quotes that the best convex curve of each expiry would price inside."""
    surface, total = result.surface, 0
    for expiry, own in scored_quotes(result).groupby("expiry"):
        discount = surface.discount(expiry)
        total += len(own) if own.inside.all() else convex_capacity(own, discount)
    return total


def convex_capacity(quotes, discount):
    """Solve the integer programme for the most spreads that one convex curve passes through.

    The variables are the out-of-the-money price at each strike, the discounted forward that joins
    the puts to the calls, and a binary for each quote that is given up. The forward is free, so
    that a wrong one cannot lower the bound.
    """
    quotes = quotes.sort_values("strike").drop_duplicates("strike")
    if (n := len(quotes)) < 3:
        return n
    strikes, is_put = quotes.strike.to_numpy(), (quotes.kind == "put").to_numpy().astype(float)
    bid, ask, most = quotes.bid.to_numpy(), quotes.ask.to_numpy(), 2 * quotes.ask.max()
    # A call's price is the variable, plus D F - D K where the variable is a put's.
    calls, offset = hstack([eye_array(n), is_put[:, None]]), -discount * strikes * is_put
    slopes = diags_array(
        [-1 / np.diff(strikes), 1 / np.diff(strikes)], offsets=[0, 1], shape=(n - 1, n)
    )
    bends, prices = slopes.tocsr()[1:] - slopes.tocsr()[:-1], eye_array(n, n + 1)

    def rows(of_prices, of_binaries, low, high):
        binaries = np.zeros((of_prices.shape[0], n)) if of_binaries is None else of_binaries
        return LinearConstraint(hstack([of_prices, binaries]), low, high)

    constraints = [
        rows(slopes @ calls, None, -discount - slopes @ offset, -(slopes @ offset)),
        rows(bends @ calls, None, -(bends @ offset), np.inf),
        rows(prices, diags_array(bid), bid, np.inf),
        rows(prices, diags_array(ask - most), -np.inf, ask),
    ]
    given_up = np.append(np.zeros(n + 1), np.ones(n))
    bounds = 0, np.where(given_up, 1, np.inf)
    return n - round(
        milp(given_up, integrality=given_up, bounds=bounds, constraints=constraints).fun
    )
