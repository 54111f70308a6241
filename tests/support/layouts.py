"""One made-up chain, written in each kind of layout that vendors use."""

import json
from collections import defaultdict
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np

from tests.support.made_up import black

DAYS = date(2026, 3, 20), date(2026, 4, 17)
SPOT, VOL = 200.0, 0.3
NEW_YORK, INDIA, SHANGHAI, CRYPTO = "20:00", "10:00", "07:00", "08:00"  # their fixings, in UTC
CLOSE = datetime(2026, 3, 16, 20, tzinfo=UTC)  # in New York
EPOCH = int(CLOSE.timestamp())


class Option(NamedTuple):
    day: date
    strike: float
    kind: str
    bid: float
    ask: float

    @property
    def side(self):
        return self.kind[0].upper()

    @property
    def occ(self):
        return f"XYZ{self.day:%y%m%d}{self.side}{round(self.strike * 1000):08}"


class Sample(NamedTuple):
    name: str  # of the file
    write: object  # its content, from the options
    market: str = "us-stock"
    fixing: str = NEW_YORK
    time: datetime = CLOSE
    underlying: str = "XYZ"
    given: dict = {}  # noqa: RUF012
    unit: float = 1.0  # of its prices


def options(strikes=5):
    found = []
    for day in DAYS:
        for strike in np.linspace(180, 220, strikes).round(3).tolist():
            for kind in ("call", "put"):
                price = black(SPOT, strike, (day - CLOSE.date()).days / 365, VOL, kind)
                found.append(
                    Option(day, strike, kind, round(price + 0.01, 2), round(price + 0.11, 2))
                )
    return found


def content(sample, rows):
    written = sample.write(rows)
    if isinstance(written, dict):
        return json.dumps(written).encode()
    return written if isinstance(written, bytes) else "\n".join([*written, ""]).encode()


def _pairs(rows, day=None):
    return [(c, p) for c, p in zip(rows[::2], rows[1::2], strict=True) if day in (None, c.day)]


def _yahoo(rows):
    def side(day, kind):
        return [
            {"contractSymbol": o.occ, "strike": o.strike, "bid": o.bid, "ask": o.ask}
            | {"lastTradeDate": EPOCH - 999_999, "inTheMoney": False, "impliedVolatility": 0.5}
            for o in rows
            if (o.day, o.kind) == (day, kind)
        ]

    quote = {"bid": 1.0, "ask": 999.0, "regularMarketPrice": SPOT, "regularMarketTime": EPOCH}
    chains = [{"calls": side(day, "call"), "puts": side(day, "put")} for day in DAYS]
    return {"optionChain": {"result": [{"strikes": [1.0], "quote": quote, "options": chains}]}}


def _keyed(rows):
    maps = {kind: defaultdict(dict) for kind in ("call", "put")}
    for n, o in enumerate(rows):
        quote = {"bid": o.bid, "ask": o.ask, "quoteTimeInLong": 1000 * (EPOCH - 600 * (n % 30))}
        maps[o.kind][f"{o.day}:4"][str(o.strike)] = [quote]
    sides = {f"{kind}ExpDateMap": own for kind, own in maps.items()}
    return {"symbol": "XYZ", "underlyingPrice": SPOT} | sides


def _polygon(rows):
    results = [
        {
            "day": {"close": 77.0, "last_updated": (EPOCH - 999_999) * 10**9},
            "details": {
                "contract_type": o.kind,
                "shares_per_contract": 100,
                "ticker": f"O:{o.occ}",
            },
            "last_quote": {"bid": o.bid, "ask": o.ask, "last_updated": EPOCH * 10**9},
            "underlying_asset": {"price": SPOT, "ticker": "XYZ"},
        }
        for o in rows
    ]
    return {"results": results, "status": "OK"}


def _nasdaq(rows):
    table = []
    for day in DAYS:
        table.append({"expirygroup": f"{day:%B %d, %Y}", "strike": None, "c_Bid": None})
        table += [
            {"expirygroup": "", "expiryDate": f"{day:%b %d}", "strike": str(c.strike)}
            | {"c_Last": "--", "c_Bid": c.bid, "c_Ask": c.ask, "p_Bid": p.bid, "p_Ask": p.ask}
            for c, p in _pairs(rows, day)
        ]
    title = "LAST TRADE: $200.00 (AS OF MAR 16, 2026)"
    return {"data": {"lastTrade": title, "table": {"headers": {"c_Bid": "Bid"}, "rows": table}}}


def _nse(rows):
    data = [
        {"strikePrice": c.strike, "expiryDate": f"{c.day:%d-%b-%Y}"}
        | {
            side: {
                "underlying": "XYZ",
                "bidprice": o.bid,
                "askPrice": o.ask,
                "changeinOpenInterest": 0,
            }
            for side, o in (("CE", c), ("PE", p))
        }
        for c, p in _pairs(rows)
    ]
    records = {"data": data, "timestamp": "16-Mar-2026 15:30:00", "underlyingValue": SPOT}
    return {"records": records, "filtered": records | {"data": data[:2]}}


def _by_column(rows):
    prices = {"bid": [o.bid for o in rows], "ask": [o.ask for o in rows]}
    return {
        "s": "ok",
        "optionSymbol": [o.occ for o in rows],
        "updated": [EPOCH] * len(rows),
    } | prices


def _by_symbol(rows):
    quotes = {
        o.occ: {"latestQuote": {"bp": o.bid, "ap": o.ask, "timestamp": str(CLOSE)}} for o in rows
    }
    return {"snapshots": quotes}


def _okx(rows):
    data = [
        {"instId": f"BTC-USD-{o.day:%y%m%d}-{o.strike}-{o.side}", "ts": str(1000 * EPOCH)}
        | {"bidPx": str(o.bid / SPOT), "askPx": str(o.ask / SPOT), "bidSz": "1"}
        for o in rows
    ]
    return {"code": "0", "data": data}


def _coin(o):
    return f"BTC-{o.day:%d%b%y}-{o.strike}-{o.side}".upper()


def _bybit(rows):
    tickers = [{"symbol": _coin(o), "bid1Price": str(o.bid), "ask1Price": str(o.ask)} for o in rows]
    return {"result": {"list": tickers}, "time": 1000 * EPOCH}


def _tardis(rows):
    yield "symbol,timestamp,bid_price,bid_iv,ask_price,underlying_index,underlying_price"
    for o in rows:
        yield f"{_coin(o)},{EPOCH}000000,{o.bid / SPOT},30,{o.ask / SPOT},SYN.BTC,{o.day.day}"


def _binance(rows):
    yield "date,hour,symbol,underlying,strike,close,best_bid_price,best_ask_price,best_buy_iv"
    for o in rows:
        name = f"{o.day:%y%m%d}-{o.strike}"
        yield f"2026-03-16,19,BTC-{name}-{o.side},BTCUSDT,{name},7,{o.bid},{o.ask},"


def _blocks(rows):
    yield from ("Stock quote and option quote for XYZ on 3/17/26 00:30:11", "", "UNDERLYING")
    yield from ("LAST,BID,ASK,Size", f"{SPOT},1,999,1 x 5")
    for day in DAYS:
        yield from (
            "",
            f"{day:%d %b %y}  (4)  100".upper(),
            ",,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,,",
        )
        for c, p in _pairs(rows, day):
            yield f",,{c.bid},N,{c.ask},Q,{day:%d %b %y},{c.strike},{p.bid},N,{p.ask},Q,,"


def _titled_blocks(rows):
    yield from ("Symbol: XYZ", "As of 2026-03-16 16:00")
    for day in DAYS:
        for kind in ("call", "put"):
            yield from (f"{kind.title()}s expiry {day}", "Strike,Bid,Offer")
            yield from (
                f"{o.strike},{o.bid},{o.ask}" for o in rows if (o.day, o.kind) == (day, kind)
            )
    yield "Prices are delayed by a quarter of an hour"


def _mirrored(rows):
    yield from (
        "CALLS,,PUTS",
        ",CHNG IN OI,VOLUME,BID,ASK,EXPIRY,STRIKE,BID,ASK,VOLUME,CHNG IN OI,",
    )
    for c, p in _pairs(rows):
        yield f',-,"1,07,458",{c.bid},{c.ask},{c.day:%d-%b-%Y},{c.strike},{p.bid},{p.ask},1.2K,-,'


def _puts_first(rows):
    yield "Expiration,Bid,Ask,Strike,Bid.1,Ask.1"
    yield from (f"{c.day},{p.bid},{p.ask},{c.strike},{c.bid},{c.ask}" for c, p in _pairs(rows))
    yield "Total,1,2,,3,4"


def _options_dx(rows):
    yield "[QUOTE_UNIXTIME], [QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], " + ", ".join(
        f"[{own}]" for own in ("C_SIZE", "C_BID", "C_ASK", "STRIKE", "P_BID", "P_ASK", "P_SIZE")
    )
    for c, p in _pairs(rows):
        prices = f"{c.bid}, {c.ask}, {c.strike}, {p.bid}, {p.ask}"
        yield f"{EPOCH}, 2026-03-16, {SPOT}, {c.day}, 395 x 30, {prices}, 1 x 2"


def _barchart(rows):
    yield "Symbol,Bid,Midpoint,Ask,Open Int,Time"
    for o in rows:
        yield f"XYZ|{o.day:%Y%m%d}|{o.strike}{o.side},{o.bid},9,{o.ask},1,01/02/26"
    yield '"Downloaded from Barchart.com as of 03-16-2026 05:57pm CDT"'


def _apart(rows):
    yield "Date,Time,Instrument,Bid Price,Ask Price"
    yield from (
        f"2026-03-16,16:00:00,.XYZ{o.day:%y%m%d}{o.side}{o.strike},{o.bid},{o.ask}" for o in rows
    )


def _chinese(rows):
    lines = [f"2026年3月16日,IO{o.day:%y%m}-{o.side}-{o.strike},{o.bid},{o.ask}" for o in rows]
    return "\r\n".join(["日期,合约代码,买价,卖价", *lines]).encode("gbk")


_COINS = {"fixing": CRYPTO, "underlying": "BTC"}
_INDIAN = {"market": "india", "fixing": INDIA, "time": CLOSE.replace(hour=10)}
_NAMED = {"underlying": "XYZ", "as_of": "2026-03-16"}
SAMPLES = {
    "Yahoo": Sample("chain.json", _yahoo),
    "keyed by expiry and strike": Sample("chain.json", _keyed),
    "Polygon's snapshot": Sample("chain.json", _polygon),
    "Nasdaq": Sample("chain.json", _nasdaq, given={"underlying": "XYZ"}),
    "NSE's JSON": Sample("chain.json", _nse, **_INDIAN),
    "JSON by column": Sample("chain.json", _by_column),
    "keyed by symbol": Sample("chain.json", _by_symbol),
    "OKX": Sample("chain.json", _okx, "crypto-inverse", unit=SPOT, **_COINS),
    "Bybit": Sample("chain.json", _bybit, "crypto-linear", **_COINS),
    "Tardis": Sample("chain.csv", _tardis, "crypto-inverse", unit=SPOT, **_COINS),
    "Binance": Sample("chain.csv", _binance, "crypto-linear", **_COINS),
    "thinkorswim": Sample("chain.csv", _blocks),
    "titled blocks": Sample("chain.csv", _titled_blocks, given={"market": "us-stock"}),
    "mirrored": Sample(
        "option-chain-ED-XYZ-20-Mar-2026.csv", _mirrored, given={"as_of": "2026-03-16"}, **_INDIAN
    ),
    "puts first": Sample("chain.csv", _puts_first, given=_NAMED | {"market": "us-stock"}),
    "OptionsDX": Sample("xyz_eod_202603.txt", _options_dx),
    "Barchart": Sample("chain.csv", _barchart),
    "date and hour apart": Sample("chain.csv", _apart),
    "Chinese": Sample(
        "chain.csv", _chinese, "china-index", SHANGHAI, CLOSE.replace(hour=7), "CSI300"
    ),
}
