"""The venues' recorded frames, and frames that no venue should send, through the real parsers."""

import json
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import real_data
from tests.support.venues.listener import Listener
from volfeed.adapters.context import Context
from volfeed.adapters.live.crypto.events import Relist, Reply
from volfeed.adapters.live.crypto.parser import CryptoParser
from volfeed.adapters.live.feed import FeedError, RefusedError
from volfeed.adapters.live.registry import crypto_venue
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.settings import Settings


def parser_of(kind, currencies, *pages):
    feed = Listener(f'type = "{kind}"\ncurrencies = {json.dumps(currencies)}')
    parser = CryptoParser(crypto_venue(feed.source), feed)
    for page in pages:
        parser.read_page("all", page if isinstance(page, bytes) else json.dumps(page).encode())
    parser.end_listing("all")
    return parser, feed


def recorded(name):
    return real_data.path(f"wire/{name}").read_bytes()


def deribits(name):
    lines = recorded(f"deribit-{name}-2021-07-22.txt").splitlines()
    return [line[line.index(b"{") :] for line in lines if b"jsonrpc" in line and b"<-" not in line]


def sound(feed):
    parsed = parse_messages(feed.records, Context(Settings().spec, ""))
    return parsed.malformed == [] and parsed.rows == len(feed.records) > 0


def okx_row(name, **more):
    row = json.loads(recorded("okx-instruments-2024-12.json"))["data"][0]
    *family, _, strike, kind = name.split("-")
    return (
        row
        | {"instId": name, "instFamily": "-".join(family), "stk": strike, "optType": kind}
        | more
    )


def bybit_page(*names):
    page = json.loads(recorded("bybit-instruments-2026-11-16.json"))
    page["result"]["list"] += [
        page["result"]["list"][0]
        | {"symbol": name, "baseCoin": name[:3], "settleCoin": "USDT" if "USDT" in name else "USDC"}
        for name in names
    ]
    return page


def binance_page(name="XRP-251219-2.05-P", unit=100):
    row = {"symbol": name, "side": "PUT", "strikePrice": "2.0500", "unit": unit}
    return {"optionSymbols": [row | {"expiryDate": 1766131200000, "underlying": "XRPUSDT"}]}


def test_deribits_recorded_frames():
    parser, feed = parser_of("deribit", ["BTC", "ETH"], *deribits("instruments"))
    assert "BTC-PERPETUAL" not in parser.instruments
    assert parser.instruments["BTC-24SEP21"].terms["kind"] == "future"
    for frame in deribits("websocket"):
        parser.hear(frame)
    first = next(record for record in feed.records if record["strike"] == 2800)
    assert (first["underlying"], first["kind"], first["premium"]) == ("ETH", "call", "coin")
    assert (first["bid"], first["bid_size"], first["open_interest"]) == (0.0015, 4714, 12685)
    assert sound(feed)
    assert {cause.split("channel ")[1].split(".")[0] for cause in feed.refused} <= {
        "book",
        "trades",
    }


def test_deribits_linear_options_have_a_surface_of_their_own_and_futures_are_sized_in_coins():
    option, *_ = (
        row for row in json.loads(deribits("instruments")[0])["result"] if "strike" in row
    )
    linear = option | {"instrument_name": "L", "base_currency": "SOL", "quote_currency": "USDC"}
    future = option | {"instrument_name": "F", "kind": "future", "base_currency": "BTC"}
    parser, feed = parser_of("deribit", ["BTC", "USDC"], {"result": [linear, future]})
    for name in "LF":
        data = {"instrument_name": name, "timestamp": 1e12, "best_ask_price": None}
        data |= {"best_bid_price": 50_000, "best_bid_amount": 100_000}
        message = {"method": "subscription", "params": {"channel": f"ticker.{name}", "data": data}}
        parser.hear(json.dumps(message).encode())
    told = [(own["underlying"], own["bid_size"], "ask" in own) for own in feed.records]
    assert told == [("SOL_USDC", 100_000, False), ("BTC", 2, False)]
    assert feed.records[0]["premium"] == "cash"
    assert Settings().spec("SOL_USDC").premium == "futures-style"


def test_deribits_lock_ends_the_connection_only_if_it_is_on_a_coin_that_is_taken():
    parser, _ = parser_of("deribit", ["BTC"])
    lock = '{"method":"subscription","params":{"channel":"platform_state","data":%s}}'
    assert parser.hear((lock % '{"price_index":"eth_usd","locked":true}').encode()) == []
    with pytest.raises(FeedError, match="locked"):
        parser.hear((lock % '{"price_index":"btc_usd","locked":true}').encode())


def test_okxs_recorded_frames():
    swap = okx_row("BTC-USD_UM-241217-92000-C", instId="BTC-USDT-SWAP")  # only its book is recorded
    others = {"code": "0", "data": [swap, okx_row("ETH-USD-211231-9600-C", ctMult="0.1")]}
    parser, feed = parser_of(
        "okx", ["BTC", "ETH"], recorded("okx-instruments-2024-12.json"), others
    )
    listed = parser.instruments["BTC-USD-241217-92000-P"]
    assert (len(parser.instruments), listed.coins) == (6, 0.01)
    assert listed.terms == {
        "underlying": "BTC", "kind": "put", "strike": 92_000, "premium": "coin",
        "expiry": datetime(2024, 12, 17, 8, tzinfo=UTC),
    }  # fmt: skip
    frames = recorded("okx-websocket-2026-11-16.jsonl") + recorded("okx-websocket-2021-12-20.jsonl")
    events = [event for frame in frames.splitlines() for event in parser.hear(frame)]
    book, index = feed.records
    assert (book["source"], book["premium"]) == ("okx-usd", "cash")
    assert (book["bid"], book["ask"], book["ask_size"]) == (64550.9, 64551, pytest.approx(11.6179))
    assert (index["underlying"], index["kind"], index["last"]) == ("ETH", "spot", 3814.05)
    assert events[-1].refusal.startswith("error 60018: Subscribe failed, wrong URL or channel")
    assert len(feed.refused) == 2  # the two channels that are never asked for
    assert parser.hear(b"pong") == []
    assert len(feed.refused) == 2


def test_bybits_recorded_frames():
    page = bybit_page("BTC-20NOV26-61000-P-USDT", "SOL-28APR23-24-C", "ETH-30JUN23-200-P")
    parser, feed = parser_of("bybit", ["BTC", "ETH", "SOL"], page)
    assert parser.read_page("first", json.dumps(page).encode()) == "first&cursor=0%2C3"
    listed = parser.instruments["BTC-24SEP27-55000-C-USDT"].terms
    assert (listed["kind"], listed["strike"]) == ("call", 55_000)
    assert listed["expiry"] == datetime(2027, 9, 24, 8, tzinfo=UTC)
    frames = b"".join(
        recorded(f"bybit-websocket-{day}.jsonl") for day in ("2026-11-16", "2023-04-05")
    )
    reply, *_ = [event for frame in frames.splitlines() for event in parser.hear(frame)]
    assert ("tickers.BTC-20NOV26-61000-P-USDT" in reply.granted, reply.refusal) == (True, "")
    put, index, _, _, no_ask, _ = feed.records
    assert (put["source"], put["bid"], put["ask"], put["bid_size"]) == ("bybit", 350, 355, 44.89)
    assert (index["underlying"], index["last"]) == ("BTC", 64583.40327859)
    assert (no_ask["source"], no_ask["bid"], "ask" in no_ask) == ("bybit-usdc", 0.1, False)
    assert (sound(feed), feed.refused) == (True, [])


def test_binances_recorded_frames_and_its_premium_for_a_hundred_coins():
    parser, feed = parser_of("binance", ["XRP"], binance_page())
    *others, marks = recorded("binance-websocket-2025-12-17.jsonl").splitlines()
    for frame in (*others, marks):
        parser.hear(frame)
    empty, index = feed.records
    assert (empty["strike"], empty.keys() & {"bid", "ask"}) == (2.05, set())
    assert (index["last"], len(feed.refused)) == (1.96239445, 2)
    row = json.loads(marks)["data"][0] | {"bo": "18.5000", "bq": "3.00"}
    parser.hear(json.dumps([row]).encode())  # not wrapped, as on the path /market/ws
    assert (feed.records[-1]["bid"], feed.records[-1]["bid_size"]) == (0.185, 300)


def test_a_bad_row_costs_no_other_in_a_listing_or_in_a_frame():
    page = binance_page()
    page["optionSymbols"][:0] = [*binance_page("XRP-0", 0)["optionSymbols"], {"symbol": 7}]
    parser, feed = parser_of("binance", ["XRP"], page)
    row = json.loads(recorded("binance-websocket-2025-12-17.jsonl").splitlines()[-1])["data"][0]
    rows = [None, row | {"bo": "much"}, row | {"E": 1e30}, row | {"s": "XRP-NEW"}, row]
    events = parser.hear(json.dumps({"stream": "", "data": rows}).encode())
    assert [type(event).__name__ for event in events] == ["Relist", "Tick"]
    assert (len(feed.refused), feed.records[-1]["strike"]) == (6, 2.05)
    assert Relist() not in parser.hear(json.dumps(rows[3]).encode())  # only the first time


def test_an_unchanged_quote_is_passed_on_once_a_second_an_overtaken_one_never_and_a_delisted_goes():
    parser, feed = parser_of("binance", ["XRP"], binance_page())
    row = {"e": "markPrice", "s": "XRP-251219-2.05-P", "bq": "1", "ao": "0", "aq": "0"}
    for time, bid in ((0, "1"), (500, "1"), (600, "2"), (1500, "2"), (1400, "3"), (1600, "2")):
        parser.hear(json.dumps(row | {"E": 1e12 + time, "bo": bid}).encode())
    parser.end_listing("all")
    told = [(own["time"].timestamp() - 1e9, own.get("ttl_seconds")) for own in feed.records]
    assert told == [
        (pytest.approx(at), ttl) for at, ttl in ((0, None), (0.6, None), (1.6, None), (1.6, 0))
    ]


@pytest.mark.parametrize(
    ("kind", "page", "words"),
    [
        ("okx", '{"code": 50011, "msg": "Too Many Requests"}', "error 50011: Too Many Requests"),
        ("bybit", '{"retCode": 10016, "retMsg": "Internal"}', "error 10016: Internal"),
        ("binance", '{"code": -1003, "msg": "Way too many"}', "error -1003: Way too many"),
        ("deribit", "<html>Cloudflare", "not understood: '<html>Cloudflare'"),
    ],
)
def test_a_refused_listing_gives_the_venues_words(kind, page, words):
    with pytest.raises(RefusedError, match=words):
        parser_of(kind, ["BTC"], page.encode())


KEYS = (
    "e", "s", "E", "bo", "bq", "ao", "aq", "id", "data", "arg", "event", "topic", "ts", "symbol",
    "method", "params", "channel", "result", "error", "code", "success", "stream", "successTopics",
)  # fmt: skip
WORDS = ("markPrice", "subscription", "subscribe", "error", "bbo-tbt", "tickers.X", "ticker.X", "")
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.sampled_from(WORDS),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=12,
)


@given(st.sampled_from(["deribit", "okx", "bybit", "binance"]), JSON)
def test_no_message_raises_or_gives_a_reply_that_a_line_cannot_use(kind, message):
    parser, feed = parser_of(kind, ["BTC"])
    for event in parser.hear(json.dumps(message).encode()):
        if isinstance(event, Reply):
            assert all(isinstance(name, str) for name in (*(event.granted or ()), *event.refused))
    assert feed.records == []
