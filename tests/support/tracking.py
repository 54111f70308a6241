"""Moving markets, made up and real, and how well a `Calibrator` follows them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import volfeed
from tests.support import made_up, measures, real_data

OPTIONS = ["call", "put"]
MONTH = 30 / 365
TWX_BASES = [1.0, 1.0, 0.997, 0.992, 0.974]  # each forward over the spot, all day


class FastMarket(NamedTuple):
    inside: float  # the mean share of the options within a standard deviation
    rejected: float  # the mean share of the book
    wrongly_live: int  # updates that are live while most of those options miss
    stickiness: float


def fast_market(chain, sticky, future=True, move=-0.005, seed=0):
    """The nearest 12 expiries are the truth. The level moves in 2 s, and then rests for 1 s.

    Each 100 ms brings the future and a tenth of the options. `sticky` is 0 if the smile moves with
    the level, and 1 if it stays with the strikes.
    """
    truth = volfeed.fit(chain, models=[]).surface
    expiries = truth.expiries[:12]
    quotes = chain[chain.kind.isin(OPTIONS) & chain.expiry.isin(expiries)].reset_index(drop=True)
    half = (quotes.ask - quotes.bid.fillna(0)) / 2
    groups, turn = (
        quotes.groupby(["expiry", "kind"]),
        np.random.default_rng(seed).permutation(len(quotes)) % 10,
    )

    def market(step):
        shift, prices, near = 1 + move * min(step, 20) / 20, half * 0, half < 0
        for (expiry, kind), part in groups:
            strikes, forward = part.strike.to_numpy(), truth.forward(expiry) * shift
            years = measures.years_to(truth, expiry) - step / 10 / 365 / 86_400
            vols = truth.implied_vol(strikes / shift ** (1 - sticky), expiry)
            price = made_up.black(forward, strikes, years, vols, kind) * truth.discount(expiry)
            sd = truth.implied_vol(truth.forward(expiry), expiry) * years**0.5
            prices[part.index], near[part.index] = price, abs(np.log(strikes / forward)) <= sd
        time = truth.as_of + pd.Timedelta(seconds=step / 10)
        level = truth.forward(expiries[-1]) * shift
        tick = {"kind": "future", "expiry": expiries[-1], "bid": level - 0.1, "ask": level + 0.1}
        whole = quotes.assign(bid=(prices - half).clip(0), ask=prices + half, time=time)
        sent = whole[turn == step % 10] if step else whole
        return whole[near], made_up.with_rows(sent, tick) if future else sent

    calibrator, scores = volfeed.Calibrator(truth.underlying, models=[]), []
    calibrator.update(market(0)[1])
    for step in range(1, 31):
        near, sent = market(step)
        result = calibrator.update(sent)
        inside = measures.inside(near, measures.prices_of(near, result.surface)).mean()
        wrong = result.status == "live" and inside < 0.5
        scores.append((inside, result.quotes.rejected.notna().mean(), wrong))
    inside, rejected, wrong = np.mean(scores, axis=0)
    return FastMarket(inside, rejected, round(30 * wrong), result.to_document().get("stickiness"))


def in_steps(quotes, step):
    return [part for _, part in quotes.groupby(quotes.time.dt.floor(step))]


def results_of(quotes, step, **terms):
    """Each step that gives a surface, with its result."""
    calibrator = volfeed.Calibrator(quotes.underlying.iloc[0], **terms)
    for part in in_steps(quotes, step):
        try:
            yield part, calibrator.update(part)
        except volfeed.FitError:
            continue


def twx_day(minutes=None):
    """One row a minute."""
    quotes, rows = volfeed.read_quotes(real_data.path(real_data.TWX)), []
    bases = dict(zip(sorted(quotes.expiry.dropna().unique()), TWX_BASES, strict=True))
    for _, result in results_of(quotes, "min"):
        surface, heston = result.surface, result.models.get("heston")
        inside = measures.inside_of(result)
        rows.append(
            {
                "live": result.status == "live",
                "forward_error": max(
                    abs(surface.forward(at) / surface.spot / bases[at] - 1)
                    for at in surface.expiries
                ),
                "vol": surface.implied_vol(surface.forward(MONTH), MONTH),
                "rate": -np.log(surface.discount(MONTH)) / MONTH,
                "rho": heston.params["rho"] if heston else np.nan,
                "inside": inside.sum(),
                "quotes": len(inside),
                "drift": {alert["id"] for alert in result.alerts if alert["type"] == "drift"},
            }
        )
        if len(rows) == minutes:
            break
    return pd.DataFrame(rows)


def next_quotes(step):
    """On KOSPI200's front month: whether each two-sided quote that changes a price holds the
    surface's price from before the step that brings it, and the contract's last mid.

    A mid often lies exactly on the next bid or ask, where no fitted price does. `untied_mid`
    counts such a tie as a half.
    """
    quotes = real_data.chain("KOSPI200")
    last = quotes.groupby(measures.CONTRACT)[["bid", "ask"]].shift()
    changed = (last != quotes[["bid", "ask"]]).any(axis=1)
    quotes["last_mid"] = ((last.bid + last.ask) / 2).where(changed)
    front, surface, scored = quotes.expiry.min(), None, []
    for part, result in results_of(quotes, step, models=[]):
        own = part[part.expiry == front].dropna(subset=["bid", "ask", "last_mid"])
        if surface and len(own):
            outside = (own.kind == "call") == (own.strike >= surface.forward(front))
            scored.append(own.assign(price=measures.prices_of(own, surface), outside=outside))
        surface = result.surface
    scored = pd.concat(scored)
    below, mid, above = (measures.inside(scored, scored.last_mid + h) for h in (-1e-4, 0, 1e-4))
    return scored.assign(
        surface=measures.inside(scored, scored.price), mid=mid, untied_mid=below / 2 + above / 2
    )


def drift_alerts(quotes, step):
    """The rule of each, in order."""
    found = {}
    for _, result in results_of(quotes, step):
        found |= {own["id"]: own["rule"] for own in result.alerts if own["type"] == "drift"}
    return [*found.values()]
