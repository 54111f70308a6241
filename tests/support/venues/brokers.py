"""What the brokers' stand-ins and tests share: recorded chains as of today, and replay."""

import re
from functools import cache

import pandas as pd

from tests.support import real_data
from tests.support.venues.listener import Listener
from tests.support.venues.stand_in import simulated_chain
from volfeed.adapters.live.registry import parser_for
from volfeed.market.markets import BUILT_IN

COLUMNS = ["underlying", "kind", "expiry", "strike", "bid", "ask", "last"]

simulated = cache(simulated_chain)


def never_closes(underlying):
    return f'\n[underlyings.{underlying}.contract]\nopens = "00:00"\ncloses = "00:00"\n'


def as_of_today(quotes):
    """Each expiry as many days ahead as it was, at its own hour."""
    spec, then = BUILT_IN[quotes.underlying.iloc[0]], quotes.time.max()
    days = pd.Timestamp.now(spec.zone).date() - then.tz_convert(spec.zone).date()

    def moved(expiry):
        local = expiry.tz_convert(spec.zone)
        return pd.Timestamp(
            spec.fixing_instant(local.date() + days, monthly=local.hour < 10), tz="UTC"
        )

    quotes = quotes[~(quotes.expiry <= then)]
    new = {expiry: moved(expiry) for expiry in quotes.expiry.dropna().unique()}
    return quotes.assign(
        expiry=quotes.expiry.map(new), last=quotes["last"].where(quotes.kind == "spot")
    )


def real_spx():
    return as_of_today(real_data.chain("SPX"))[COLUMNS]


def prices(quotes):
    """Each option's bid and ask, from a stand-in's quotes or from a listener's book."""
    table = pd.DataFrame(quotes).reindex(columns=COLUMNS).fillna({"bid": 0.0, "ask": 0.0})
    return {
        (own.kind, str(own.expiry)[:10], own.strike): (own.bid, own.ask)
        for own in table[table.strike > 0].itertuples()
    }


def check_replay(listener, config, folder=None, timed=lambda _: False):
    """The frames hold no secret, and give the records. `timed` ones must keep their times."""
    assert [frame for _, frame in listener.frames if b"hush" in frame] == []
    again = Listener(re.sub(r"hush[\w-]*", "***", config), folder)
    parse = parser_for(again.source, again.settings.spec, again)
    for channel, frame in listener.frames:
        parse(channel, frame)
    live, replayed = (
        [repr(own if timed(own) else own | {"time": None}) for own in feed.records]
        for feed in (listener, again)
    )
    assert len(live) > 10
    assert replayed == live
