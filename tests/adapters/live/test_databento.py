"""The adapter, through Databento's real client, against a stand-in for its gateway."""

import socket

import pandas as pd
import pytest

from tests.support import real_data
from tests.support.servers import CORE, free_port, until
from tests.support.venues import databento as gateway
from tests.support.venues.databento import CME, KEY, OPRA, Databento, cme_chain, opra_chain
from tests.support.venues.listener import Listener, vol_gap
from volfeed.adapters.live.databento import adapter
from volfeed.adapters.live.registry import parser_for

TERMS = ["underlying", "kind", "expiry", "strike", "bid", "ask", "exercise"]


def table(quotes, columns=TERMS):
    quotes = quotes.reindex(columns=columns).sort_values(["expiry", "kind", "strike"])
    return quotes.astype(object).where(quotes.notna(), None).to_numpy().tolist()


def small_chain():
    """The two roots' expiries of one Friday."""
    chain = opra_chain()
    day = chain.expiry[chain.root == "SPX"].min().date()
    return chain[(chain.expiry.dt.date == day) & (chain.strike % 100 == 0)]


@pytest.mark.parametrize(
    ("dataset", "make", "interval", "schema"),
    [(OPRA, small_chain, "tick", "cmbp-1"), (CME, cme_chain, "1s", "bbo-1s")],
)
def test_a_chain_arrives_whole_and_its_capture_gives_the_same(dataset, make, interval, schema):
    chain, more = make(), f'interval = "{interval}"\nopen_interest = true'
    with Databento(None, chain, dataset, more) as venue, Listener(venue.config) as feed:
        until(lambda: len(feed.records) > len(chain) + 10 or feed.error)
    assert (feed.error, feed.refused, feed.reports, venue.offences) == (None, [], [], [])
    assert schema in venue.asked
    assert table(feed.book()) == table(chain)
    assert table(pd.DataFrame(feed.records[: len(chain)])) == table(chain)  # none that is past
    options = chain[chain.kind != "future"]
    assert options.expiry.nunique() == 2
    assert feed.steps["list"] == f"{len(options):,} options in 2 expiries"
    assert [*feed.steps] == ["connect", "log in", "list", "subscribe"]
    assert None not in feed.steps.values()
    assert abs(feed.clocks[-1] - pd.Timestamp.now("UTC").value) < 60e9

    again = Listener(venue.config)
    parse = parser_for(feed.source, feed.settings.spec, again)
    for channel, frame in feed.frames * 2:  # as two connections
        parse(channel, frame)
    assert again.records == feed.records * 2


def test_a_wrong_key_or_licence_is_refused_in_the_gateways_words():
    with Databento(None, small_chain()) as venue:
        for old, new, words in [
            (KEY, KEY[::-1], "Authentication failed."),
            (OPRA, CME, "A live data license is required to access GLBX.MDP3."),
        ]:
            with Listener(venue.config.replace(old, new)) as feed:
                until(lambda feed=feed: feed.error)
            assert str(feed.error) == f"the login is refused: {words}"
            assert (feed.steps["log in"], feed.error.pause) == (None, 10)


def test_each_end_of_a_session_is_named(monkeypatch):
    async def hang_up():
        for line in venue.lines:
            line.close()

    async def fall_silent():
        venue.heartbeat = venue.stream = None

    with Databento(None, small_chain()) as venue:
        venue.fatal = gateway.error(f"Invalid start time for {KEY}", 5)
        with (feed := Listener(venue.config)):
            until(lambda: feed.error)
        assert str(feed.error).startswith("the gateway says: Invalid start time")
        assert not any(KEY.encode() in frame for _, frame in feed.frames)
        venue.fatal = None
        for end, words in [(hang_up, "closed the connection"), (fall_silent, "has sent nothing")]:
            monkeypatch.setattr(adapter, "_SILENT_SECONDS", 20 if end is hang_up else 0.4)
            feed.records = []
            with feed:
                until(lambda: feed.records or feed.error)
                venue.do(end())
                until(lambda: feed.error)
            assert f"the gateway {words}" in str(feed.error)
        until(lambda: not venue.lines)


@pytest.mark.parametrize(
    ("said", "words"),
    [
        (None, "cannot connect to 127.0.0.1:"),
        (b"", "no login: the gateway closed the connection"),
        (b"HTTP/1.1 400 Bad Request\r\n", "no login: 'HTTP/1.1 400 Bad Request' is not a"),
    ],
)
def test_what_is_no_gateway_is_told_from_one(said, words):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = free_port() if said is None else server.getsockname()[1]
        config = f'type = "databento"\nkey = "{KEY}"\ngateway = "127.0.0.1"\nport = {port}'
        with Listener(config) as feed:
            if said is not None:
                with server.accept()[0] as line:
                    line.sendall(said)
            until(lambda: feed.error)
    assert str(feed.error).startswith(words)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dataset", "make"),
    [(OPRA, opra_chain), (OPRA, lambda: opra_chain(real_data.SPY_2026)), (CME, cme_chain)],
    ids=["SPX", "SPY", "ES"],
)
def test_the_daemons_surface_is_the_files_fit_through_each_fault(dataset, make, start):
    chain = make()
    expiries = sorted(chain.expiry.unique())
    is_late = (chain.expiry == expiries[len(expiries) // 2]) & (chain.kind != "future")
    with Databento(None, chain[~is_late], dataset) as venue:
        name = venue.underlying
        never_closes = f'\n[underlyings.{name}.contract]\nopens = "00:00"\ncloses = "00:00"'
        config = f"models = []\n[[sources]]\n{venue.config}{never_closes}"
        daemon = start("run", *CORE, "--role", "adapters", config=config)

        def events(event):
            return daemon.metric("source_events_total", event=event)

        def matches(quotes, after):
            count, since = quotes.expiry[quotes.strike > 0].nunique(), pd.Timestamp.now("UTC")
            document = daemon.ready().surface(
                name,
                lambda own: (
                    pd.Timestamp(own["as_of"]) > since
                    and own["status"] != "stale"
                    and len(own["expiries"]) == count
                ),
            )
            gap = vol_gap(document, quotes.drop(columns=["root", "open_interest"]))
            print(f"{name} {after}: {gap:.4f} vol points in {count} expiries, {document['status']}")
            assert gap < 0.1, after

        matches(chain[~is_late], "at first")
        venue.do(venue.add(chain[is_late]))
        matches(chain, "after a new listing")

        venue.do(venue.drop())
        until(lambda: events("connection") == 2)
        matches(chain, "after a dropped line")

        venue.refusing = True
        venue.do(venue.drop())
        until(lambda: "Failed to resolve symbol" in daemon.get("/readyz").text)
        daemon.surface(name, lambda own: own["status"] == "stale")
        venue.refusing = False
        matches(chain, "after a refused subscription")
        assert (events("garbage"), venue.offences) == (0, [])
        assert [line for line in daemon.log if line["level"] == "error"] == []
