"""Seeded markets that freeze, halt, gap or split, priced by SABR with none of the product's code.

The tracker assumes nothing of SABR: here the skew, the curvature and the term structure all change
with a shock, and prices lie on a grid of cents.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import volfeed
from tests.support import made_up, measures, scenarios

KINDS = "frozen", "halt", "gap", "split"
DAYS = 9, 30, 65, 150
CONFIG = {"parity": {"enabled": False}, "drift": {"enabled": False}}


@dataclass(frozen=True)
class Market:
    spot: float = 100.0
    vol: float = 0.25  # in the long run
    excess: float = 0.0  # of the shortest volatility over that, as a share
    rho: float = -0.4
    nu: float = 0.5  # the volatility of volatility at a year; it is higher before
    half: float = 0.02
    strikes: tuple = tuple(np.arange(50, 141, 2.0))

    def quotes(self, seconds):
        """Every option, and whether it is `near` the money: within a standard deviation."""
        parts, strikes = [], np.array(self.strikes)
        for day in DAYS:
            years = day / 365 - seconds / 365 / 86_400
            forward, nu = self.spot * np.exp(0.03 * years), self.nu * years**-0.3
            vol = self.vol * (1 + self.excess * -np.expm1(-4 * years) / (4 * years))
            z = nu / vol * np.log(forward / strikes)
            x = np.log((np.sqrt(1 - 2 * self.rho * z + z * z) + z - self.rho) / (1 - self.rho))
            near = abs(np.log(strikes / forward)) < vol * years**0.5
            for kind in ("call", "put"):
                price = made_up.black(forward, strikes, years, vol * z / x, kind)
                price *= np.exp(-0.03 * years)
                bid, ask = np.floor((price - self.half) * 100), np.ceil((price + self.half) * 100)
                terms = {
                    "kind": kind,
                    "expiry": made_up.at(days=day),
                    "strike": strikes,
                    "near": near,
                }
                parts.append(pd.DataFrame(terms | {"bid": bid.clip(0) / 100, "ask": ask / 100}))
        return pd.concat(parts, ignore_index=True).assign(
            time=made_up.at(seconds), underlying="XYZ"
        )

    def shocked(self, move, rise):
        """After a log move of the spot, with the short volatility up by the share `rise`."""
        return replace(
            self,
            spot=self.spot * np.exp(move),
            vol=self.vol * (1 + rise / 4),
            excess=(1 + self.excess) * (1 + rise) / (1 + rise / 4) - 1,
            rho=self.rho - 0.15 * np.tanh(rise),
            nu=self.nu * (1 + rise / 3),
        )


def follow(steps, with_spot=True):
    """Feed (seconds, market, quotes) to a calibrator. Return each update's status and its share of
    the true spreads near the money that are held."""
    calibrator, rows = volfeed.Calibrator("XYZ", models=[], config=CONFIG), []
    for seconds, market, quotes in steps:
        tick = {"kind": "spot", "last": market.spot, "underlying": "XYZ"}
        sent = pd.concat([pd.DataFrame([tick][:with_spot]), quotes], ignore_index=True)
        result = calibrator.update(sent.assign(time=made_up.at(seconds), source="feed"))
        truth = market.quotes(seconds).query("near")
        held = measures.inside(truth, measures.prices_of(truth, result.surface)).mean()
        rows.append({"seconds": seconds, "status": result.status, "held": held} | result.skipped)
    return pd.DataFrame(rows)


def _calm(random, seconds=4):
    market = Market(vol=random.uniform(0.15, 0.4), half=random.choice([0.01, 0.03, 0.08]))
    for second in range(seconds):
        market = market.shocked(random.normal(0, 1e-4), 0.0)
        yield second, market, market.quotes(second)


def _in_turn(random, market, start, period):
    """Requote each contract once in a `period` of seconds, for a little over one round."""
    turns = random.integers(period, size=len(market.quotes(0)))
    for n in range(period + 2):
        yield start + n, market, market.quotes(start + n)[turns == n % period]


def upset(kind, seed):
    """Return the rows of `follow` from the upset on. A gap in odd seeds comes with no spot."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    steps = [*_calm(random)]
    (_, market, last), start = steps[-1], len(steps)
    move = (
        -random.choice([0.03, 0.1, 0.43]) * random.uniform(0.8, 1.2) * random.choice([1, 1, -0.5])
    )
    rise, period = random.uniform(0.2, 1.0), random.choice([5, 20])
    if kind == "frozen":
        move, length = random.choice([-0.04, -0.01, 0.005]), random.choice([1, 10])
        for n in range(1, 21):
            share = min(n / length, 1)
            steps.append((start + 2 * n, market.shocked(share * move, -5 * share * move), last))
    elif kind == "split":
        ratio = random.choice([1.5, 2, 4])
        strikes = tuple(np.round(np.array(market.strikes) / ratio, 2))
        after = replace(market, spot=market.spot / ratio, strikes=strikes)
        steps += [(start, after, last[:0]), *_in_turn(random, after, start + 1, period)]
    else:
        resumed, after = start + 300 * (kind == "halt"), market.shocked(move, rise)
        steps += [(resumed, after, last[:0])] * (kind == "halt")
        steps += _in_turn(random, after, resumed + 1, period)
    return follow(steps, kind != "gap" or seed % 2 == 0)[start:]


def fast_market(seed):
    """The spot falls by 0.5% in 2 s with volatility rising, and then rests for 1 s. Each 100 ms
    brings a tenth of the options, and in even seeds the spot."""
    random = np.random.default_rng(seed)
    market = Market(half=0.005, strikes=tuple(np.arange(70, 125, 1.0)))
    steps = [(0, market, market.quotes(0))]
    turns = random.integers(10, size=len(steps[0][2]))
    for n in range(1, 31):
        if n <= 20:
            move = -0.005 / 20 + random.normal(0, 1e-4)
            market = market.shocked(move, -8 * move + random.normal(0, 5e-4))
        steps.append((n / 10, market, market.quotes(n / 10)[turns == n % 10]))
    return follow(steps, seed % 2 == 0)[1:]


def after_a_history(book, seed, **terms):
    """Feed books of other levels, skews and spreads, and then this one for five minutes. In odd
    seeds it comes only once, and the spot goes on. Return its distance from its pure fit."""
    random, start = np.random.default_rng(seed), book.time.max()
    calibrator = volfeed.Calibrator(book.underlying.iloc[0], models=[], **terms)
    surface, spot = volfeed.fit(book, models=[], **terms).surface, book[book.kind == "spot"]
    for n in range(6, 0, -1):
        shift, stretch = np.exp(random.normal(0, [0.01, 0.05]))
        past = scenarios.repriced(book, surface, -10 * n, shift, stretch)
        mids, half = (past.bid.fillna(0) + past.ask) / 2, (past.ask - past.bid.fillna(0)) / 2
        tilt = random.normal(0, 0.5) * np.log(past.strike / past.strike.median()).clip(-1, 1)
        mids, half = mids + tilt * half, half * random.choice([0.2, 1.0])
        calibrator.update(past.assign(bid=(mids - half).clip(0), ask=mids + half))
    result = calibrator.update(last := book.assign(time=start))
    for seconds in range(20, 301, 20):
        time = start + pd.Timedelta(seconds=seconds)
        sent = (spot if seed % 2 and len(spot) else book).assign(time=time)
        result, last = calibrator.update(sent), pd.concat([last, sent])
    return distance_from_pure_fit(
        result, last.drop_duplicates(measures.CONTRACT, keep="last"), **terms
    )


def distance_from_pure_fit(result, quotes, **terms):
    """Return the worst gap in error bars, from the 10-delta put to the 10-delta call."""
    pure, worst = volfeed.fit(quotes, models=[], **terms).surface, 0.0
    for expiry in pure.expiries:
        forward, years = pure.forward(expiry), measures.years_to(pure, expiry)
        sd = pure.implied_vol(forward, expiry) * years**0.5
        strikes = forward * np.exp(sd * np.linspace(-1.28, 1.28, 9) + sd * sd / 2)
        gaps = result.surface.implied_vol(strikes, expiry) - pure.implied_vol(strikes, expiry)
        worst = max(worst, abs(gaps).max() / pure.quality(expiry)["vol_error_bar"])
    return worst
