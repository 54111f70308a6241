"""The skeleton against each venue's stand-in, over real sockets."""

import time

import pytest

from tests.support.servers import until
from tests.support.venues.binance import Binance
from tests.support.venues.bybit import Bybit
from tests.support.venues.crypto import few_chains, text
from tests.support.venues.deribit import Deribit
from tests.support.venues.listener import Listener
from tests.support.venues.okx import Okx
from volfeed.adapters.live import backoff
from volfeed.adapters.live.crypto import line
from volfeed.adapters.live.registry import parser_for

SLOW_DERIBIT = pytest.param(Deribit, marks=pytest.mark.slow)  # it lists once a second


def options(heard, coin=None):
    book = heard.book()
    if "strike" not in book:
        return 0
    return int((book.strike.notna() & ((book.underlying == coin) | (coin is None))).sum())


def limited(monkeypatch, heard, **limits):
    venue = type(heard._adapter.args[0])
    monkeypatch.setattr(venue, "limits", venue.limits._replace(**limits))


@pytest.mark.parametrize("kind", [Okx, Bybit, Binance, SLOW_DERIBIT])
def test_quotes_come_in_their_own_unit_through_bad_frames_and_replay_alike(kind, monkeypatch):
    monkeypatch.setattr(line, "PING_SECONDS", 0.1)
    venue = kind(quotes=few_chains())
    with venue, Listener(f'{venue.config}currencies = ["ETH"]') as heard:
        until(lambda: options(heard) == len(venue.served("ETH")) - 1 and venue.pings)
        assert heard.refused == []
        for frame in (venue.garbage, venue.oversize, '{"news": 1}', "[" * 100_000):
            venue.do(venue.send_to_all(frame))
        until(lambda: len(heard.refused) == 4)
        count = len(heard.records)
        until(lambda: len(heard.records) > count + options(heard))
    assert (heard.error, heard.reports, venue.offences, venue.opened) == (None, [], [], 1)
    assert [*heard.steps] == ["connect", "list", "subscribe"]
    assert None not in heard.steps.values()
    quote = next(q for q in venue.options if q["underlying"] == "ETH" and q["bid"] > 0.01)
    terms = {name: quote[name] for name in ("underlying", "kind", "expiry", "strike")}
    first = next(own for own in heard.records if terms.items() <= own.items())
    unit, premium = (quote["forward"], "cash") if venue.in_dollars else (1, "coin")
    assert (first["bid"] / unit, first["premium"]) == (pytest.approx(quote["bid"], 1e-4), premium)
    assert 10 <= round(first["bid_size"], 6) <= 16

    again = Listener(f'{venue.config}currencies = ["ETH"]')
    replay = parser_for(again.source, again.settings.spec, again)
    for frame in heard.frames:
        replay(*frame)
    assert again.records == heard.records


def test_a_paged_listing_is_spread_over_lines_and_one_that_drops_costs_only_its_own(monkeypatch):
    heard = Listener((venue := Bybit()).config)
    limited(monkeypatch, heard, relist_seconds=0.5)
    *venue.quotes, new = venue.quotes
    with venue, heard:
        until(lambda: options(heard) == len(venue.options))
        assert len(venue.lines) == 4
        expiries = [{topic[:19] for topic in held} for held in venue.lines.values()]
        assert sum(map(len, expiries)) == len(set().union(*expiries))
        first, held = next(iter(venue.lines.items()))
        venue.do(first.close())
        gone, *venue.quotes = [*venue.options, new]
        topics = {*map(venue.channel, venue.options)}
        until(lambda: set().union(*venue.lines.copy().values()) == topics)
        until(lambda: options(heard) == len(venue.options) and not heard.problems)
    assert venue.channel(gone) in held
    assert sum(own.get("ttl_seconds") == 0 for own in heard.records) == len(held)
    assert (heard.error, heard.problems, venue.offences) == (None, {}, [])


@pytest.mark.parametrize("kind", [Okx, Binance, SLOW_DERIBIT])
def test_a_notice_brings_a_new_strike(kind):
    venue = kind(quotes=few_chains(1))
    *venue.quotes, new = venue.quotes
    with venue, Listener(venue.config) as heard:
        until(lambda: options(heard) == len(venue.options))
        venue.quotes = [*venue.quotes, new]
        venue.do(venue.send_to_all(text(venue.announcement(new))))
        until(lambda: options(heard) == len(venue.options), 20)


def test_one_bad_name_that_spoils_its_request_costs_only_itself_and_is_told_once(monkeypatch):
    monkeypatch.setattr(line, "_AFTER_AN_ERROR", 0.05)
    monkeypatch.setattr(backoff, "FIRST_RETRY", 0.2)
    venue = Okx(quotes=few_chains())
    venue.spoiled = {bad := venue.channel(venue.options[17])}
    with venue, Listener(venue.config) as heard:
        until(lambda: options(heard) == len(venue.options) - 1 and heard.problems)
        asked = sum(map(len, venue.requests.values()))
        until(lambda: sum(map(len, venue.requests.values())) > asked + 1)
        venue.spoiled = set()
        until(lambda: options(heard) == len(venue.options) and not heard.problems)
    assert heard.reports == [f"{bad} is not subscribed: error 60018: Wrong channel"]


def test_a_line_that_will_be_closed_is_replaced_first_and_no_quote_is_withdrawn(monkeypatch):
    heard = Listener((venue := Okx(quotes=few_chains())).config)
    limited(monkeypatch, heard, line_seconds=3)
    with venue, heard:
        until(lambda: options(heard) == len(venue.options))
        venue.do(venue.send_to_all(text(venue.upgrade)))
        until(lambda: venue.opened >= 3 and len(venue.lines) == 1)
        assert [*map(len, venue.lines.values())] == [len(venue.quotes) + 1]
    assert (heard.error, heard.reports) == (None, [])
    assert not any("ttl_seconds" in own for own in heard.records)


def test_when_a_further_line_is_refused_the_first_still_streams(monkeypatch):
    heard = Listener((venue := Bybit(quotes=few_chains())).config)
    limited(monkeypatch, heard, per_line=100)
    venue.most_lines = 1
    with venue, heard:
        until(lambda: 0 < options(heard) <= 100 and heard.problems)
    assert heard.reports[0].endswith(" more: HTTP 429 Too many")
    assert (heard.error, venue.opened) == (None, 2)


def test_lines_shrink_when_the_venue_closes_them_as_too_full():
    venue = Okx(quotes=few_chains())
    venue.most_channels = len(venue.options) * 2 // 3
    with venue:
        with Listener(venue.config) as heard:
            assert "4008 (private use) Too many channels" in str(until(lambda: heard.error))
        with heard:
            until(lambda: options(heard) == len(venue.options) and len(venue.lines) > 1)


@pytest.mark.parametrize("fault", ["silent", "behind"])
def test_a_coin_that_is_granted_and_then_silent_or_late_is_withdrawn_and_asked_for_again(fault):
    venue = Binance(quotes=few_chains())
    with venue, Listener(f"{venue.config}silence_seconds = 1.5") as heard:
        until(lambda: options(heard) == len(venue.options))
        started = time.time()
        if fault == "silent":
            venue.silent = {"ETH"}
        else:
            venue.before_a_round = lambda: setattr(venue, "behind", time.time() - started)
        until(lambda: any("ETH" in problem for problem in heard.reports))
        until(lambda: venue.opened > 1)
        withdrawn = {own["underlying"] for own in heard.records if "ttl_seconds" in own}
        venue.silent, venue.before_a_round, venue.behind = set(), lambda: None, 0.0
        until(lambda: options(heard) == len(venue.options) and not heard.problems)
    assert withdrawn == ({"ETH"} if fault == "silent" else {"BTC", "ETH"})
    assert heard.error is None


@pytest.mark.parametrize(("status", "pause"), [(451, 60), (429, 10), (500, 0)])
def test_a_refused_listing_ends_the_connection_with_the_venues_words_and_a_pause(status, pause):
    venue = Bybit(quotes=few_chains(1))
    venue.status = status
    with venue, Listener(venue.config) as heard:
        until(lambda: heard.error)
    assert str(heard.error) == f"HTTP {status} The service is not offered where you are"
    assert (heard.error.pause, heard.steps["list"]) == (pause, None)


def test_a_listing_that_fails_later_costs_no_quote_and_an_unknown_coin_is_named(monkeypatch):
    heard = Listener((venue := Bybit(quotes=few_chains(1))).config + 'currencies = ["BTC", "BTX"]')
    limited(monkeypatch, heard, relist_seconds=0.1)
    with venue, heard:
        until(lambda: options(heard) and heard.problems)
        venue.status = 503
        until(lambda: len(heard.reports) == 2)
        assert options(heard) == len(venue.served("BTC")) - 1
    assert heard.reports[0] == "nothing is listed on BTX"
    assert (heard.reports[1][:8], heard.error) == ("HTTP 503", None)
