"""The whole daemon on the crypto venues' stand-ins."""

import time
from contextlib import ExitStack

import pandas as pd
import pytest

from tests.support.servers import CORE, until
from tests.support.venues.binance import Binance
from tests.support.venues.bybit import Bybit
from tests.support.venues.crypto import text
from tests.support.venues.deribit import Deribit
from tests.support.venues.listener import vol_gap
from tests.support.venues.okx import Okx
from tests.support.venues.one_market import Market

pytestmark = pytest.mark.slow

ROLES = "run", *CORE, "--role", "adapters"


@pytest.mark.parametrize("kind", [Deribit, Okx, Bybit, Binance])
def test_the_surface_is_that_of_the_file_after_a_drop_a_new_expiry_and_a_refusal(kind, start):
    venue = kind()
    whole, last = venue.quotes, max(quote["expiry"] for quote in venue.options)
    venue.quotes = [quote for quote in whole if quote["expiry"] is pd.NaT or quote["expiry"] < last]
    gaps = []

    def matches(expiries):
        since = daemon.ready().surface("BTC")["as_of"]
        for name in ("BTC", "ETH"):
            quotes = venue.served(name)
            priced = ((quotes.bid > 0) | (quotes.ask > 0)).sum()

            def is_whole(own, priced=priced):
                counts = (expiry["quality"]["quotes"] for expiry in own["expiries"])
                fresh = own["status"] == "live" and own["as_of"] > since
                return fresh and len(own["expiries"]) == expiries and sum(counts) >= priced

            gaps.append(vol_gap(daemon.surface(name, is_whole), quotes))

    with venue:
        daemon = start(*ROLES, config=f"models = []\n[[sources]]\n{venue.config}")
        matches(11)
        venue.do(venue.drop())
        until(lambda: daemon.metric("source_events_total", event="connection") > 1)
        matches(11)
        venue.quotes, venue.spoiled = whole, {venue.channel(whole[-1])}
        if notice := venue.announcement(whole[-1]):
            venue.do(venue.send_to_all(text(notice)))
        if kind in (Bybit, Binance):  # the one has no notice, and the other holds its channel
            venue.do(venue.drop())
        until(
            lambda: daemon.get("/readyz").json()["sources"] == {kind.__name__.lower(): "troubled"}
        )
        daemon.surface("BTC", lambda own: own["status"] == "live" and len(own["expiries"]) == 12)
        venue.spoiled = set()
        matches(12)
    print(f"{kind.__name__}: gaps of {[round(float(gap), 3) for gap in gaps]} vol points")
    assert (max(gaps) < 0.1, venue.offences) == (True, [])


def test_four_venues_are_one_surface_that_outlives_any_and_a_crossed_bid_is_one_alert(start):
    market = Market(240, 20, slice(1, None, 4))
    delays = {Deribit: 0.1, Okx: 0.5, Bybit: 2.0, Binance: 4.0}

    def now():
        return time.time() - market.start.timestamp()

    with ExitStack() as held:
        venues = [kind(quotes=market.quotes) for kind in delays]
        for venue in venues:
            venue.behind = delays[type(venue)]
            venue.before_a_round = lambda own=venue: market.quote_on(own, now() - own.behind)
            held.enter_context(venue)
        sources = "".join(f'[[sources]]\n{own.config}currencies = ["BTC"]\n' for own in venues)
        daemon = start(*ROLES, config=f"models = []\nredis.max_stream_surfaces = 9999\n{sources}")
        document = daemon.ready().surface("BTC", lambda own: len(own["expiries"]) == 3)
        assert document["market"] == "crypto-linear"
        market.fall_at(now() + 2)
        venues[0].do(venues[0].close())
        fallen = now() + 2 + 20 + 15
        until(lambda: now() > fallen)
        market.plant([now() + 1], 15, 0.006, venues=[Okx])
        until(lambda: daemon.alerts("arbitrage"))
        until(lambda: not daemon.alerts("arbitrage"))
        assert daemon.surface("BTC")["spot"] == pytest.approx(market.state(now())[0], rel=0.003)
        fired = [own for own in daemon.stream("alerts", "BTC", 999) if own["state"] == "firing"]
        assert market.found([own for own in fired if own["type"] != "drift"]) == (1, [])
        later = (
            d for d in daemon.stream("surfaces", "BTC", 9999) if d["as_of"] >= document["as_of"]
        )
        assert {own["status"] for own in later} == {"live"}
        assert daemon.get("/readyz").json()["sources"]["deribit"] == "down"
