import json
import random
import re

import pandas as pd
import pytest

import volfeed
from tests.adapters.files.test_volatilities import BY_STRIKE
from tests.support import layouts, servers

NAMED = {"underlying": "XYZ", "as_of": "2026-03-16T15:00Z"}


def read(tmp_path, text, name="quotes.csv", **given):
    (path := tmp_path / name).write_text(text, "utf-8")
    return volfeed.read_quotes(path, **given)


@pytest.mark.parametrize("layout", layouts.SAMPLES)
def test_each_layout_gives_the_same_chain(tmp_path, layout):
    sample, rows = layouts.SAMPLES[layout], layouts.options()
    (path := tmp_path / sample.name).write_bytes(layouts.content(sample, rows))
    quotes = volfeed.read_quotes(path, **sample.given)
    assert "malformed" not in quotes.attrs
    assert (set(quotes.time), set(quotes.underlying)) == ({sample.time}, {sample.underlying})
    assert set(quotes["last"][quotes.kind == "spot"]) <= {layouts.SPOT}
    options = quotes[quotes.kind != "spot"].sort_values(["expiry", "strike", "kind"])
    assert [(f"{o.expiry:%F %H:%M}", o.strike, o.kind) for o in options.itertuples()] == [
        (f"{o.day} {sample.fixing}", o.strike, o.kind) for o in rows
    ]
    prices = options[["bid", "ask"]].to_numpy().ravel() * sample.unit
    assert prices == pytest.approx([price for o in rows for price in (o.bid, o.ask)])
    assert set(options.exercise) == {"american" if sample.market == "us-stock" else "european"}
    assert set(options.premium) == {"cash" if sample.unit == 1 else "coin"}
    assert volfeed.fit(quotes, []).to_document()["market"] == sample.market


@pytest.mark.parametrize(
    ("symbol", "underlying", "expiry", "strike"),
    [
        ("O:SPY260918P00600000", "SPY", "2026-09-18T20:00Z", 600),
        ("SPXW  260918P06000000", "SPX", "2026-09-18T20:00Z", 6000),
        ("NDX260918P20000000", "NDX", "2026-09-18T13:30Z", 20_000),
        ("XSP260918P00600000", "XSP", "2026-09-18T20:00Z", 600),
        ("VIXW260909P00020000", "VIX", "2026-09-09T13:30Z", 20),
        ("$SPX|20260918|6000.00WP", "SPX", "2026-09-18T20:00Z", 6000),
        ("MSFT_091826P402.5", "MSFT", "2026-09-18T20:00Z", 402.5),
        ("AAPL 09/18/2026 250.00 P", "AAPL", "2026-09-18T20:00Z", 250),
        ("AAPL US 09/18/26 P250 Equity", "AAPL", "2026-09-18T20:00Z", 250),
        ("BTC-25SEP26-80000-P-USDT", "BTC", "2026-09-25T08:00Z", 80_000),
        ("OPTIDXNIFTY29-09-2026PE25000.00", "NIFTY", "2026-09-29T10:00Z", 25_000),
        ("50ETF沽9月2750", "50ETF", "2026-09-23T07:00Z", 2.75),
        ("510050P2609M02750", "510050", "2026-09-23T07:00Z", 2.75),
    ],
)
def test_a_symbol_is_known_under_any_heading(tmp_path, symbol, underlying, expiry, strike):
    put = read(tmp_path, f"what,bid,ask\n{symbol},1.5,1.6", as_of=NAMED["as_of"]).iloc[0]
    terms = underlying, pd.Timestamp(expiry), strike, "put"
    assert (put.underlying, put.expiry, put.strike, put.kind) == terms


@pytest.mark.parametrize(
    "cell",
    ["1773673200", "1773673200000", "1773673200000000", "1773673200000000000", "1.7736732e12",
     "20260316150000", "2026-03-16 10:00 CT"],
)  # fmt: skip
def test_a_time_in_any_unit(tmp_path, cell):
    quotes = read(tmp_path, f"ts,type,expiry,strike,bid\n{cell},CAL,202608,5,1", underlying="XYZ")
    assert [*quotes.iloc[0][["time", "kind", "expiry"]]] == [
        pd.Timestamp("2026-03-16T15:00Z"),
        "call",
        pd.Timestamp("2026-08-21T16:00Z"),
    ]


def test_numbers_with_groups_and_suffixes(tmp_path):
    text = 'Strike,Last,Volume,OI\n"1,700.50C",0.05s,1.2M,"1,07,458"'
    row = read(tmp_path, text, expiry="2026-04-17", **NAMED).iloc[0]
    found = [*row[["kind", "strike", "last", "volume", "open_interest"]]]
    assert found == ["call", 1700.5, 0.05, 1_200_000, 107_458]


def test_a_saturday_expiry_is_fridays_fixing(tmp_path):
    text = "date,ticker,type,expiration,strike,bid\n2011-01-24,SPX,C,2011-02-19,1300,9"
    assert read(tmp_path, text).expiry[0] == pd.Timestamp("2011-02-18T14:30Z")


def test_bids_and_asks_win_and_a_price_that_is_passed_over_is_named(tmp_path, caplog):
    head = "type,strike,last_price,best_bid_price,best_ask_price\n"
    quotes = read(tmp_path, head + "C,5,9,1,2", expiry="2026-04-17", **NAMED)
    assert ([quotes.bid[0], quotes.ask[0]], caplog.text) == ([1, 2], "")
    quotes = read(tmp_path, head.replace("best", "our") + "C,5,9,1,2", expiry="2026-04-17", **NAMED)
    assert caplog.text.count("the last prices are fitted, and not 'our_bid_price', 'our_ask") == 1
    assert "--column" in quotes.attrs["assumed"]["columns"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "Type,Strike,Bid,Note\nC,5,1,x",
            ["--expiry", "--underlying", "--as-of", "'Bid' (bid), 'Note' (unused)"],
        ),
        ("My chain\nK,Right,b,a\n5,C,1,2", ["Line 2", "'K' (unused), 'Right' (kind)", "--column"]),
        ("expiry,strike,iv\n2026-04-17,5,0.2", ["--column forward="]),
        ("Bid,Bid,Strike,Ask,Ask\n1,2,3,4,5", ["call_bid"]),
        (json.dumps({"data": [{"K": 5, "b": 1}]}), ["'K' (unused)", "--column"]),
        ('{"a":' * 40 + "[]" + "}" * 40, ["nested over 32"]),
    ],
    ids=["lacking", "unknown", "no level", "interleaved", "unknown JSON", "deep"],
)
def test_a_refusal_shows_what_was_seen_and_what_would_settle_it(tmp_path, text, words):
    with pytest.raises(volfeed.InputError) as refusal:
        read(tmp_path, text)
    assert [word for word in words if word not in str(refusal.value)] == []


def test_nested_json_takes_the_users_own_names(tmp_path):
    text = json.dumps({"data": {"puts": [{"K": 5, "b": 1}, {"K": 6, "b": 2}]}})
    quotes = read(tmp_path, text, expiry="2026-04-17", columns={"strike": "K", "bid": "b"}, **NAMED)
    assert quotes[["kind", "strike", "bid"]].to_numpy().tolist() == [["put", 5, 1], ["put", 6, 2]]


@pytest.mark.parametrize(
    ("flag", "cause"), [("market", "none of us-stock"), ("expiry", "not a date")]
)
def test_a_wrong_flag_is_named(tmp_path, flag, cause):
    with pytest.raises(volfeed.InputError, match=f"{flag} .*{cause}"):
        read(tmp_path, "type,strike,bid\nC,5,1", **NAMED, **{flag: "soon"})


@pytest.mark.slow
def test_a_replay_takes_the_market_from_its_file(tmp_path):
    (path := tmp_path / "chain.json").write_bytes(
        layouts.content(layouts.SAMPLES["Yahoo"], layouts.options(21))
    )
    config = tmp_path / "volfeed.toml"
    config.write_text(f'[recorder]\npath = "{tmp_path / "history"}"')
    done = servers.volfeed("replay", path, "--json", "--port", "0", "--config", config)
    assert json.loads(done.stdout)["latest"]["XYZ"]["market"] == "us-stock"


def test_settlements_stand_in_where_few_contracts_have_traded(tmp_path):
    text = "Strike,Type,Last,Settle\n60,Call,-,2.1\n61,Call,1.65A,1.6\n62,Call,0,1.2"
    given = {
        "underlying": "CLF27",
        "market": "future",
        "as_of": "2026-09-08",
        "expiry": "2026-12-16",
    }
    quotes = read(tmp_path, text, **given)
    assert quotes["last"].tolist() == [2.1, 1.6, 1.2]
    assert set(quotes.time) == {pd.Timestamp("2026-09-08T13:30-05:00")}


def test_an_adjusted_root_is_kept_apart_from_the_standard_contract(tmp_path):
    text = "symbol,bid\nXYZ260918P00050000,1.5\nXYZ1260918P00050000,7"
    quotes = read(tmp_path, text, as_of="2026-03-16")
    assert (set(quotes.underlying), quotes.source[1]) == ({"XYZ"}, "XYZ1-adjusted")


PIECES = [
    b",",
    b"\n",
    b'"',
    b"{",
    b"}",
    b"[",
    b"]",
    b":",
    b"-",
    b"0",
    b"9" * 30,
    b"1e999",
    b"%",
    b"",
]
PIECES += [
    b"null",
    b"[]",
    b"{}",
    b"true",
    b"ATM",
    b"3M",
    b"Strike",
    b"Bid",
    b"Date",
    b"iv",
    b"\xff",
]
WHOLE = [(layouts.content(own, layouts.options(2)), own.given) for own in layouts.SAMPLES.values()]
WHOLE += [("\n".join(lines).encode(), NAMED) for lines in BY_STRIKE.values()]


def damaged(seed):
    rng = random.Random(seed)
    content, given = rng.choice(WHOLE)
    parts = re.split(rb'([,\n:{}\[\]"])', content)
    for _ in range(rng.randint(1, 4)):
        parts[rng.randrange(len(parts))] = rng.choice(rng.choice([PIECES, parts]))
    return b"".join(parts), given


def test_a_damaged_file_is_read_or_refused_with_a_message(tmp_path):
    outcomes = set()
    for seed in range(300):
        content, given = damaged(seed)
        (path := tmp_path / "quotes").write_bytes(content)
        try:
            outcomes.add(volfeed.read_quotes(path, **given).empty)
        except volfeed.InputError:
            outcomes.add("refused")
    assert outcomes == {False, "refused"}
