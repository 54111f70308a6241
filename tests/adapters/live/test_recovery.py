"""Every adapter, over a real socket, through the ways in which feeds fail."""

import time

import pandas as pd
import pytest

from tests.support.servers import CORE, until
from tests.support.venues.binance import Binance
from tests.support.venues.bybit import Bybit
from tests.support.venues.crypto import CryptoStandIn
from tests.support.venues.databento import Databento
from tests.support.venues.deribit import Deribit
from tests.support.venues.fix import Fix
from tests.support.venues.ibkr import Ibkr
from tests.support.venues.kis import Kis
from tests.support.venues.mqtt import Mqtt
from tests.support.venues.okx import Okx

SLOW = Deribit, Okx, Bybit, Binance, Databento, Kis, Ibkr, Fix


@pytest.mark.parametrize(
    "kind",
    [Mqtt, *(pytest.param(kind, marks=pytest.mark.slow) for kind in SLOW)],
)
def test_it_recovers_and_serves_no_old_price_as_live(kind, start, tmp_path):
    with kind(tmp_path) as venue:
        settings = (
            "models = []\nredis.max_stream_surfaces = 1000\n[[sources]]\nsilence_seconds = 4\n"
        )
        name = venue.underlying
        never_closes = f'\n[underlyings.{name}.contract]\nopens = "00:00"\ncloses = "00:00"'
        daemon = start(
            "run", *CORE, "--role", "adapters", config=settings + venue.config + never_closes
        )

        def live():
            daemon.ready()
            since = daemon.surface(name)["as_of"]
            return daemon.surface(name, lambda d: d["status"] == "live" and d["as_of"] > since)

        def goes_stale_after(document):
            def stale(own):
                return own["sequence"] > document["sequence"] and own["status"] == "stale"

            until(lambda: any(map(stale, daemon.stream("surfaces", name, 100))))

        def events(event):
            return daemon.metric("source_events_total", event=event)

        live()
        document = daemon.surface(name, lambda d: len(d["expiries"]) > 1)
        assert 0.1 < document["expiries"][1]["atm_vol"] < 1.5

        def arrives_with_no_bid(call):
            ask = venue.price(call, "ask") if isinstance(venue, CryptoStandIn) else call["ask"]
            return any(
                (q.get("strike"), q["kind"], q.get("ask"), "bid" in q)
                == (call["strike"], "call", ask, False)
                for q in daemon.stream("raw", name, 10)
            )

        def a_withdrawn_bid_arrives():
            """An adapter with few lines gives up its first choice once it knows the level."""
            if not emptied or (kind in (Kis, Ibkr) and not venue.streams(emptied[-1])):
                emptied.append(venue.a_streamed_call())
                emptied[-1]["bid"] = 0.0
            return arrives_with_no_bid(emptied[-1])

        emptied = []
        until(lambda: not getattr(venue, "ticks", None))
        until(a_withdrawn_bid_arrives)

        document = live()
        venue.do(venue.drop())
        goes_stale_after(document)

        document = live()
        venue.muted = True
        goes_stale_after(document)
        until(lambda: daemon.metric("source_state", state="down"))
        assert daemon.get("/readyz").status_code == 503
        venue.muted = False

        for frame in (venue.garbage, venue.oversize):
            live()
            before = events("garbage") + events("failure")
            venue.do(venue.send_to_all(frame))
            until(lambda before=before: events("garbage") + events("failure") > before)

        document = live()
        venue.do(venue.close())
        goes_stale_after(document)
        until(lambda: daemon.metric("source_state", state="down"))
        venue.refusing, before = True, events("refusal")
        venue.do(venue.open())
        until(lambda: events("refusal") > before)
        assert daemon.get("/readyz").status_code == 503
        shown = daemon.get("/readyz").text + daemon.get("/metrics").text
        venue.refusing = False
        if kind is Mqtt:  # its rules are read at the start
            venue.do(venue.close())
            venue.do(venue.open())
        live()
        assert daemon.stop() == 0
        assert venue.offences == []
        assert "hush" not in shown + str(daemon.log)
        assert [line for line in daemon.log if line["level"] == "error"] == []


@pytest.mark.slow
def test_a_closed_market_is_no_outage_and_its_open_ends_the_rest(start, tmp_path):
    opens = (pd.Timestamp.now("UTC") + pd.Timedelta(seconds=50)).floor("s")
    hours = (
        f'calendar = "24/7"\nopens = "{opens:%T}"\ncloses = "{opens + pd.Timedelta(hours=1):%T}"'
    )
    with Fix(tmp_path) as venue:
        contract = f'\n[underlyings.{venue.underlying}.contract]\ntimezone = "UTC"\n{hours}'
        settings = "models = []\nstale_seconds = 2\n[[sources]]\nsilence_seconds = 2\n"
        daemon = start(
            "run", *CORE, "--role", "adapters", config=settings + venue.config + contract
        )
        daemon.surface(venue.underlying)
        venue.muted = True
        daemon.surface(venue.underlying, lambda own: own["status"] == "stale")
        until(lambda: daemon.metric("source_state", state="idle"))
        while pd.Timestamp.now("UTC") < opens - pd.Timedelta(seconds=2):
            assert (daemon.get("/readyz").status_code, daemon.alerts("stale")) == (200, [])
            assert daemon.metric("source_events_total", event="connection") == 1
            time.sleep(1)
        until(lambda: daemon.metric("source_state", state="down") and daemon.alerts("stale"))
        venue.muted = False
        daemon.ready().surface(venue.underlying, lambda own: own["status"] == "live")
