"""The tracker and the monitors over each real stream, an update at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.scoreboard import judging
from benchmarks.scoreboard.table import LOWER, count, error, share
from tests.support import measures, real_data, tracking


class Stream(NamedTuple):
    name: str
    underlying: str
    step: str  # of event time, for each update
    steady: bool = True  # its updates are close enough for the steps between them to be noise
    judged: int = 1  # one update in so many has its quotes and faults counted


STREAMS = {
    "NIFTY day of 2025": Stream(real_data.NIFTY, "NIFTY", "s"),
    "ES day": Stream(real_data.ES, "ES", "min", judged=5),
    "TWX day": Stream(real_data.TWX, "TWX", "min"),
    "thin SPXW day": Stream(real_data.THIN_SPXW, "SPX", "min"),
    "KOSPI200's open": Stream(real_data.KOSPI200, "KOSPI200", "100ms"),
    "NIFTY election day": Stream(real_data.NIFTY_2019, "NIFTY", "15min", False),
    "BTC crash day": Stream(real_data.DERIBIT, "BTC", "h", False),
    "ETH crash day": Stream(real_data.DERIBIT, "ETH", "h", False),
}
FAST, NEXT = "simulated fall of 0.5% in 2 s", "KOSPI200's open"
_STEPS = {
    "vol": "the 30-day volatility, points",
    "skew": "the 30-day skew from 95% to 105%, points",
    "rate": "the 30-day rate, points",
    "rho": "Heston's rho, hundredths",
}


def jobs(_):
    return [
        *(partial(of_stream, data) for data in STREAMS),
        *(partial(of_fast_market, seed) for seed in range(4)),
        of_next_quotes,
    ]


def of_stream(data):
    stream, rows, seen = STREAMS[data], [], set()
    quotes = real_data.stream(stream.name, stream.underlying)
    for n, (part, result) in enumerate(tracking.results_of(quotes, stream.step)):
        surface, heston = result.surface, result.models.get("heston")
        strikes = surface.forward(tracking.MONTH) * np.array([0.95, 1.0, 1.05])
        low, vol, high = surface.implied_vol(strikes, tracking.MONTH)
        new = [own["type"] for own in result.alerts if own["id"] not in seen]
        seen.update(own["id"] for own in result.alerts)
        rows.append(
            {"data": data, "time": part.time.max(), "live": result.status == "live"}
            | (judging.judged(result) if n % stream.judged == 0 else {})
            | {"vol": vol, "skew": low - high, "rate": measures.rate(surface, tracking.MONTH)}
            | {"rho": heston.params["rho"] if heston else np.nan}
            | {"drift_alerts": new.count("drift"), "stale_alerts": new.count("stale")}
            | {"alerts": new.count("parity") + new.count("arbitrage")}
        )
    # A step that gives no surface counts as one that is not live.
    lost = len(tracking.in_steps(quotes, stream.step)) - len(rows)
    return rows + [{"data": data, "live": False}] * lost


def of_fast_market(seed):
    """Take the four pairs of stickiness and a future in turn, each with its own order of quotes."""
    sticky, future = divmod(seed, 2)
    own = tracking.fast_market(real_data.chain("SPX"), sticky, bool(future), seed=seed)
    return [{"data": FAST, "near_inside": own.inside, "wrongly_live": own.wrongly_live}]


def of_next_quotes():
    return [{"data": "next", "next_inside": tracking.next_quotes("100ms").surface.mean()}]


def figures(rows):
    for data, stream in STREAMS.items():
        own = rows[rows.data == data]
        yield share(data, "live", own.live.mean(), noise=0.5)
        yield share(data, "live with a plain fault", own.faulty.dropna().mean(), LOWER, 0.3)
        yield share(data, "inside", own.inside.sum() / own.quotes.sum())
        if data == NEXT:
            yield share(data, "inside, of the next quotes", rows.next_inside.mean(), noise=1)
        for column, words in _STEPS.items() if stream.steady else ():
            if own[column].notna().any():
                yield error(data, f"mean step of {words}", 100 * own[column].diff().abs().mean())
        yield count(data, "parity and other arbitrage alerts", own.alerts.sum())
        yield count(data, "alerts of silence", own.stale_alerts.sum())
        yield count(data, "drift alerts", own.drift_alerts.sum())
    fast = rows[rows.data == FAST]
    yield share(FAST, "inside the true spreads near the money", fast.near_inside.mean(), noise=0.5)
    yield count(FAST, "updates that are live with most of those missed", fast.wrongly_live.sum())
