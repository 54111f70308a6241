"""Parity violations planted in real streams, and the monitors run over a stream."""

from collections import Counter

import numpy as np
import pandas as pd

from tests.support.made_up import at
from volfeed.adapters.context import Context
from volfeed.adapters.files.replay_steps import in_steps
from volfeed.adapters.quote_records import parse_frame
from volfeed.api.inputs import settings_of
from volfeed.daemon.stages.calibrator.checkpoint import new_engine
from volfeed.errors import FitError
from volfeed.filtering.screen import screen
from volfeed.market.instants import SECOND, to_iso

SIDES = ["bid", "ask"]
FREE = {"parity": {"option_fee": 0, "premium_share": 0}}  # trades cost nothing


def alerts_of(quotes, config=None, fitting=False, step=SECOND):
    """Each alert's last state, in the order of firing."""
    settings = settings_of(config)
    watch = new_engine(quotes.underlying.iloc[0], settings)
    for piece in in_steps([("", [parse_frame(quotes, Context(settings.spec, ""))])], step):
        watch.apply(screen(piece.parsed.batches[0], watch.engine.settings.filter))
        try:
            if fitting:
                watch.calibrate()
        except FitError:
            continue
    watch.conclude(snapshot=False)
    return [*{alert["id"]: alert for _, alert in watch.alerts.drain()}.values()]


def planted(quotes, seed, seconds, every, tick, rate, doubt=0.0):
    """In each slot of time and each expiry, move one option until the edge is two ticks.

    The edge is worked out here: a box against the best other strike, or for American options the
    textbook bound against the future. It is the least over the `seconds`, and over all rates
    within `doubt` of `rate`.
    """
    rng, truth, parts = np.random.default_rng(seed), [], []
    length, every = pd.Timedelta(seconds=seconds), pd.Timedelta(seconds=every)
    for expiry, own in quotes.groupby("expiry"):
        own = own.drop_duplicates(["time", "kind", "strike"], keep="last").fillna({"strike": 0.0})
        states = own.fillna(dict.fromkeys(SIDES, 0)).pivot(
            index="time", columns=["kind", "strike"], values=SIDES
        )
        states = states.ffill().replace(0, np.nan)
        for start in pd.date_range(own.time.min() + every / 2, own.time.max() - every, freq=every):
            start = states.index[states.index >= start][0]
            window = states[start : start + length]
            years = (expiry - start) / pd.Timedelta(days=365)
            kind, side = rng.choice(["call", "put"]), rng.choice(SIDES)
            prices = _violating_prices(
                window, np.exp(-rate * years), doubt * years, kind, side, tick
            )
            if len(window) < 3 or prices.empty:
                continue
            strike, end = rng.choice(prices.index), start + length
            same = (own.kind == kind) & (own.strike == strike)
            right = own[same & (own.time <= end)].iloc[[-1]].assign(time=end)
            bid = prices[strike] - tick * (side == "ask")
            wrong = right.assign(time=start, bid=bid, ask=bid + tick, bid_size=5.0, ask_size=5.0)
            own = pd.concat([own[~(same & own.time.between(start, end))], wrong, right])
            own = own.sort_values("time", kind="stable")
            truth.append((expiry, strike, start, end))
        parts.append(own.assign(strike=own.strike.replace(0, np.nan)))
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True), truth


def trial(quotes, seed, terms, config):
    """How many were planted, then their score."""
    spoiled, truth = planted(quotes, seed, *terms)
    return len(truth), *score(alerts_of(spoiled, config), truth)


def among_others(steps, seed, share):
    """In each snapshot of a dirty day, raise one call near the money until a box against the next
    strike pays twice its costs, a `share` of the four premiums. Return whether each was named."""
    rng, settings, named = np.random.default_rng(seed), settings_of(None), []
    watch = new_engine(steps[0].underlying.iloc[0], settings)
    for quotes in steps:
        expiry = rng.choice(sorted(quotes.expiry.unique())[:3])
        own = quotes[quotes.expiry == expiry]
        book = own.pivot_table(SIDES, "strike", "kind").dropna()
        bid, ask = book["bid"], book["ask"]
        if len(book) < 20:
            continue
        j = np.argmin(abs(bid.call - bid.put)) + rng.integers(-4, 5)
        strike, other = book.index[[j, j + 1]]
        costs = share * (bid.call[strike] + ask.put[strike] + ask.call[other] + bid.put[other])
        price = ask.put[strike] + ask.call[other] - bid.put[other] + other - strike + 2 * costs
        row = own.index[(own.strike == strike) & (own.kind == "call")]
        quotes = quotes.copy()
        quotes.loc[row, SIDES] += price - bid.call[strike]
        batch = parse_frame(quotes, Context(settings.spec, "")).batches[0]
        watch.apply(screen(batch, watch.engine.settings.filter))
        watch.conclude(snapshot=True)
        day, present = to_iso(expiry.value), [alert["present"] for alert in watch.open_alerts()]
        alone = any((own.get("expiry"), own.get("strike")) == (day, strike) for own in present)
        named.append(
            alone or any(strike in own.get("by_expiry", {}).get(day, ()) for own in present)
        )
    return named


def score(alerts, truth):
    """How many violations raised just one alert at their strike, and how many alerts were stray."""
    hits = Counter(
        next(
            (
                n
                for n, (expiry, strike, start, end) in enumerate(truth)
                if (pd.Timestamp(alert["expiry"]), alert["strike"]) == (expiry, strike)
                and start <= pd.Timestamp(alert["since"]) <= end
                and alert["type"] == "parity"
            ),
            None,
        )
        for alert in alerts
    )
    stray = hits.pop(None, 0)
    return sum(count == 1 for count in hits.values()), stray


def _violating_prices(window, discount, slack, kind, side, tick):
    bid, ask = window["bid"], window["ask"]
    if not {"call", "put"} <= set(bid.columns.get_level_values(0)):
        return pd.Series()
    low, high = bid["call"] - ask["put"], ask["call"] - bid["put"]
    strikes = (high - low).dropna(axis=1).columns
    at_strikes = strikes.to_numpy()
    if "future" in bid:
        most = ask["future"].to_numpy() - at_strikes * discount
        least = bid["future"].to_numpy() * discount - at_strikes
    else:
        # The axes are the time, the strike, and the other strike of the box.
        apart = discount * (high.columns.to_numpy() - at_strikes[:, None])
        apart[apart == 0] = np.nan
        most = np.fmin.reduce(high.to_numpy()[:, None] + apart + slack * abs(apart), axis=2)
        least = np.fmax.reduce(low.to_numpy()[:, None] + apart - slack * abs(apart), axis=2)
    other = window[{"bid": "ask", "ask": "bid"}[side]]["put" if kind == "call" else "call"][strikes]
    bound = most if (kind == "call") == (side == "bid") else least
    price = ((other + bound if kind == "call" else other - bound) / tick).dropna(axis=1)
    ticks = np.ceil(price.max()) + 2 if side == "bid" else np.floor(price.min()) - 2
    return ticks[ticks > 1] * tick


def first_seen(calibrator, updates):
    """Each rule that fires, and the seconds at which it first does."""
    seen = {}
    for quotes in updates:
        for alert in calibrator.update(quotes).alerts:
            seen.setdefault(alert["rule"], (quotes.time.max() - at()).total_seconds())
    return seen
