import asyncio
import re
import socket
import time

import pandas as pd
import pytest
from ib_async import IB, Option, StartupFetch

from tests.support.servers import CORE, free_port, until
from tests.support.venues.brokers import check_replay, never_closes, prices
from tests.support.venues.ibkr import Ibkr, details, message, notice
from tests.support.venues.listener import Listener
from volfeed.adapters.live import backoff
from volfeed.adapters.live.ibkr import adapter, subscriptions
from volfeed.adapters.live.registry import parser_for
from volfeed.market.instants import to_iso

FEW = "\nlines = 13\nexpiries = 2"


@pytest.fixture
def venue(monkeypatch):
    monkeypatch.setattr(adapter, "_ROUND_SECONDS", 0.01)
    monkeypatch.setattr(subscriptions, "_BURST", 10_000)
    monkeypatch.setattr("ib_async.Client.MaxRequests", 0)
    monkeypatch.setattr(Ibkr, "tick_seconds", 0.03)
    with Ibkr() as own:
        yield own


def streams(listener, venue, count=12):
    """Wait until just so many options are served, each at the venue's prices."""

    def served():
        book = prices(listener.book())
        return len(book) == count and book.items() <= prices(venue.quotes).items() and book

    return until(served, 20)


def surrounds_the_money(listener, venue):
    strikes = sorted(strike for _, _, strike in prices(listener.book()))
    return len(strikes) >= 12 and abs(strikes[len(strikes) // 2] / venue.index["last"] - 1) < 0.01


class Parsed:
    """A parser of raw messages that holds a line, number 7, on one option."""

    def __init__(
        self, symbol="SPX", day="20270318", local="SPX   270319C05000000", name="", real=""
    ):
        self.feed = Listener('type = "ibkr"')
        self.parse = parser_for(self.feed.source, self.feed.settings.spec, self.feed)
        self.parse("version", b"176")
        self.hear(details(1, 55, symbol, (day, 5000, "C"), local, name, real))
        self.parse("subscribe", b"7 55")

    def hear(self, *messages):
        self.parse("messages", b"".join(messages))
        return self.feed.records


def test_each_step_is_told_and_a_capture_replays(venue):
    with Listener(venue.config + FEW) as listener:
        streams(listener, venue)
        # The first expiry streams while the next is being listed, so either step may pass last.
        until(lambda: listener.steps["subscribe"] and listener.steps["list"])
    assert [*listener.steps] == ["connect", "log in", "list", "subscribe"]
    assert re.fullmatch(r"\d+ options in 2 expiries", listener.steps["list"])
    assert listener.clocks[0] / 1e9 == pytest.approx(time.time(), abs=600)
    assert (listener.refused, listener.reports, venue.offences) == ([], [], [])
    check_replay(listener, venue.config)


def test_the_whole_library_reads_the_stand_in_as_the_adapter_does(venue):
    call = next(own for own in venue.quotes if own["kind"] == "call" and own["bid"] > 0)

    async def quoted():
        with await IB().connectAsync("127.0.0.1", venue.port, fetchFields=StartupFetch(0)) as ib:
            ticker = ib.reqMktData(Option(conId=call["number"], exchange="SMART"))
            await ticker.updateEvent
            return ticker.bid, ticker.ask

    assert asyncio.run(quoted()) == (call["bid"], call["ask"])


@pytest.mark.parametrize("code", [10089, 10091])
def test_a_notice_of_delayed_data_is_no_refusal_if_that_is_allowed(venue, code):
    venue.delayed_notice, config = code, f"{venue.config}{FEW}\nallow_delayed = true"
    with Listener(config) as listener:
        streams(listener, venue)
    book = listener.book()
    assert ({*book.source}, listener.reports) == ({"ibkr-delayed"}, [])
    assert book.time.max() <= pd.Timestamp.now("UTC") - pd.Timedelta(minutes=15)
    check_replay(listener, config, timed=bool)


@pytest.mark.parametrize("code", [10089, 10091])
def test_it_is_a_refusal_if_no_quote_follows(venue, code, monkeypatch):
    monkeypatch.setattr(subscriptions, "_TICK_SECONDS", 0)
    venue.delayed_notice = code
    with Listener(venue.config + FEW) as listener:
        assert f"refused: error {code}: " in until(lambda: listener.reports)[0]
    assert listener.records == []


def test_a_farm_stops_only_its_own_quotes_until_it_is_back_or_idle(venue):
    with Listener(venue.config + FEW) as listener:
        streams(listener, venue)
        venue.tell(2103, "eufarm")
        venue.tell(2103, "usfarm.nj")
        until(lambda: "spot" not in {*listener.book().kind})
        assert [*listener.problems] == ["outage usfarm.nj"]
        streams(listener, venue)
        venue.tell(2108, "usfarm.nj")
        until(lambda: "spot" in {*listener.book().kind})
        for back in (2104, 2108):
            venue.tell(2103, "usopt")
            until(lambda: [*listener.book().kind] == ["spot"])
            assert listener.problems["outage usopt"].endswith("is broken:usopt")
            venue.tell(back, "usopt")
            streams(listener, venue)
        venue.tell(1100)
        until(lambda: listener.book().empty)
        venue.tell(1101)
        streams(listener, venue)
        assert listener.problems == {}
    check_replay(listener, venue.config)


@pytest.mark.parametrize("index", ["close", "silent", "refused"])
def test_with_no_last_price_of_the_index_parity_finds_the_money(venue, index):
    level = venue.index["last"]
    venue.index_tick = 9 if index == "close" else None
    venue.is_denied = lambda quote: index == "refused" and quote is venue.index
    venue.is_unlisted = lambda quote: quote["strike"] > 1.05 * level  # the middle is off the money
    with Listener(venue.config + FEW) as listener:
        until(lambda: surrounds_the_money(listener, venue), 20)
    assert "spot" not in {*listener.book().kind}
    assert listener.reports == []


def test_paced_discovery_is_excused_kept_and_repeated_beside_the_quotes(venue, monkeypatch):
    excuses, listener = [], Listener(venue.config + FEW)
    listener.begin = lambda step, seconds=0: excuses.append((step, seconds))
    is_new = venue.is_unlisted = lambda own: abs(own["strike"] / venue.index["last"] - 1) < 0.01
    venue.pacing = True
    with listener:
        until(lambda: venue.series_asked)
        assert excuses[-1] == ("list", 300)
        assert venue.subscribed == []  # a tick of the index would end the excuse
        venue.pacing = False
        until(lambda: "list" in listener.steps)
    listener.withdraw()
    venue.pacing, excuses[:] = True, []
    monkeypatch.setattr(adapter, "RELIST_SECONDS", 0.01)
    with listener:
        streams(listener, venue)
        assert len(venue.series_asked) == 2
        venue.is_unlisted = lambda _: False
        until(lambda: len(venue.series_asked) > 2)
        count = len(listener.records)
        until(lambda: len(listener.records) > count + 24)
        venue.pacing = False
        until(lambda: any(map(is_new, listener.book().to_dict("records"))))
    assert ("list", 300) not in excuses


def test_an_unknown_index_costs_no_other(venue):
    with Listener(f'{venue.config}{FEW}\nunderlyings = ["SX5E", "SPX"]') as listener:
        streams(listener, venue)
    assert listener.problems["list SX5E"].startswith("the gateway does not know ESTX50: error 200")


def test_one_markets_quotes_do_not_end_the_wait_for_anothers_contracts(venue):
    venue.ignores_others, excuses = True, []
    listener = Listener(f'{venue.config}{FEW}\nunderlyings = ["SX5E", "SPX"]')
    listener.begin = lambda step, seconds=0: excuses.append((step, seconds > 0))
    with listener:
        streams(listener, venue)
        excuses.clear()
        until(lambda: ("list", True) in excuses, 20)


def test_too_few_lines_and_a_refused_option(venue, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_RETRY", 0.01)
    venue.most_lines, listener = 9, Listener(venue.config + FEW)
    with listener:
        streams(listener, venue, 8)
        denied = venue.a_streamed_call()
    assert listener.reports == []
    listener.withdraw()
    venue.most_lines, venue.subscribed, venue.is_denied = 70, [], lambda own: own is denied
    with listener:
        until(lambda: venue.subscribed.count(denied) > 2)
        streams(listener, venue, 11)
        venue.is_denied = lambda _: False
        until(lambda: not listener.problems)
    assert len(listener.reports) == 1
    assert listener.reports[0].endswith(
        "error 354: Requested market data is not subscribed for ***."
    )
    assert [frame for _, frame in listener.frames if b"hush" in frame] == []


def test_an_unknown_message_is_counted_and_a_huge_one_ends_the_connection(venue):
    with Listener(venue.config + FEW) as listener:
        streams(listener, venue)
        listener.withdraw = pytest.fail
        venue.do(venue.send_to_all(venue.garbage + message() + message(4, 2, "x")))
        until(lambda: len(listener.refused) == 3)
        count = len(listener.records)
        until(lambda: len(listener.records) > count + 12)
        streams(listener, venue)
        assert (listener.error, listener.reports) == (None, [])
        venue.do(venue.send_to_all(venue.oversize))
        assert str(until(lambda: listener.error)).startswith("a message is over 16 MiB")


def test_a_tick_that_cannot_be_read_is_counted_and_costs_no_other():
    parsed = Parsed()
    parsed.hear(details(1, 56, "SPX", ("20270318", 5100, "P")))
    parsed.parse("subscribe", b"8 56")
    parsed.hear(message(1, 6, 7, 1, 10.5, 3, 0))
    records = parsed.hear(message(1, 6, 7, 1, "1o.6", 3, 0), message(1, 6, 8, 2, 4.5, 2, 0))
    assert [(own.get("bid"), own.get("ask")) for own in records] == [(10.5, None), (None, 4.5)]
    assert len(parsed.feed.refused) == 1


@pytest.mark.parametrize(
    ("contract", "fixing"),
    [
        (("SPX", "20270318", "SPX   270319C05000000", "SPX"), "2027-03-19T13:30:00Z"),
        (("SPX", "20270319", "SPXW  270319C05000000", "SPXW"), "2027-03-19T20:00:00Z"),
        (("ESTX50", "20270319", "OESX 5000 C", "OESX"), "2027-03-19T11:00:00Z"),
        (("ESTX50", "20270319", "OEXP 5000 C", "OEXP", "20270319"), "2027-03-19T16:30:00Z"),
        (("N225", "20270311", "142035018", "NK225"), "2027-03-12T00:00:00Z"),
        (("N225", "20270210", "142025018", "NK225", "20270210"), "2027-02-12T00:00:00Z"),
    ],
)  # fmt: skip
def test_an_option_expires_at_the_fixing_of_its_class(contract, fixing):
    (record,) = Parsed(*contract).hear(message(1, 6, 7, 1, 10.5, 3, 0), notice(2104))
    assert to_iso(pd.Timestamp(record["expiry"]).value) == fixing


def test_a_failure_to_log_in_says_why(venue):
    venue.id_in_use = True
    for config, cause in (
        (venue.config, "before the login: error 326: Unable to connect as the client id is"),
        (f'type = "ibkr"\nport = {free_port()}', "cannot connect to 127.0.0.1:"),
    ):
        with Listener(config) as listener:
            assert cause in str(until(lambda: listener.error))


@pytest.mark.parametrize(
    ("said", "words"),
    [
        (b"", "the gateway closed the connection before the login"),
        (b"HTTP/1.1 400 Bad Request\r\n", "what was sent is not the TWS protocol"),
        (message(100, "20260302 10:00:00 EST"), "the gateway's protocol version 100 is too old"),
    ],
)
def test_what_is_no_gateway_is_told_from_one(said, words):
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        Listener(f'type = "ibkr"\nport = {server.getsockname()[1]}') as listener,
    ):
        with server.accept()[0] as line:
            line.recv(100)
            line.sendall(said)
        assert str(until(lambda: listener.error)).startswith(words)


@pytest.mark.slow
def test_the_daemon_waits_out_pacing_and_outages_and_marks_delayed_data(start):
    with Ibkr() as venue:
        venue.pacing = True
        settings = "models = []\n[[sources]]\nsilence_seconds = 3\nallow_delayed = true\n"
        config = settings + venue.config + never_closes("SPX")
        daemon = start("run", *CORE, "--role", "adapters", config=config)
        until(lambda: venue.series_asked)
        until(lambda: daemon.metric("source_silence_seconds") > 25)  # beyond a first quote's grace
        venue.pacing = False
        expiries = sorted({to_iso(q["expiry"].value) for q in venue.quotes if q["strike"] > 0})
        daemon.surface("SPX", lambda d: [own["expiry"] for own in d["expiries"]] == expiries)
        assert daemon.metric("source_events_total", event="connection") == 1
        for down, back in ((1100, 1101), (2103, 2108)):
            venue.tell(down, "usopt")
            daemon.surface("SPX", lambda document: document["status"] == "stale")
            venue.tell(back, "usopt")
            daemon.ready().surface("SPX", lambda document: document["status"] == "live")
        venue.delayed_notice = 10089
        venue.do(venue.drop())
        until(lambda: daemon.get("/readyz").json()["sources"] == {"ibkr": "delayed"})
        quote = until(lambda: [q for q in daemon.stream("raw", "SPX", 1) if "ask" in q])[-1]
        assert quote["source"] == "ibkr-delayed"
        assert time.time() - pd.Timestamp(quote["time"]).timestamp() > 890
        assert venue.offences == []
