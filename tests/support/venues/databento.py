"""Databento's gateway, serving a real chain moved to the present, in the maker's own encoding.

It writes in fragments, replays quotes before their definitions, and puts notices among the data.
"""

import asyncio
import hashlib
import random
import time
from collections import defaultdict
from datetime import date, timedelta
from functools import cache
from types import SimpleNamespace

import databento_dbn as dbn
import pandas as pd

import volfeed
from tests.support import real_data
from tests.support.venues.stand_in import StandIn
from volfeed.market.markets import BUILT_IN

OPRA, CME = "OPRA.PILLAR", "GLBX.MDP3"
KEY = "db-hush0123456789hush0123456789a"
SECOND = 10**9
SPREAD = 999_999  # an instrument's id
VOLUME = dbn.StatType.CLEARED_VOLUME

_SCHEMAS = {OPRA: ("cbbo-1m", "cbbo-1s", "cmbp-1"), CME: ("bbo-1m", "bbo-1s", "mbp-1")}
_CLASSES = {"call": "C", "put": "P", "future": "F", "spread": "T"}
_MOST_STREAMED = 400  # the others are quiet, and known only from the replay


def opra_chain(name=real_data.SPX_CLOSES[0], expiries=slice(None)):
    """A file's options, each with its root, moved by whole days. OPRA has no spot."""
    quotes = _read(name).dropna(subset="strike")
    quotes = quotes[quotes.expiry > quotes.time]
    quotes = quotes[quotes.expiry.isin(sorted(quotes.expiry.unique())[expiries])]
    local = quotes.expiry.dt.tz_convert("America/New_York").dt.tz_localize(None)
    local += (pd.Timestamp.now("UTC") - quotes.time.max()).ceil("D")
    weekly = (quotes.underlying == "SPX") & (local.dt.hour == 16)
    quotes = quotes.assign(
        expiry=local.dt.tz_localize("America/New_York").dt.tz_convert("UTC"),
        root=quotes.underlying.where(~weekly, "SPXW"),
    )
    half_days = [day for day in local.dt.date.unique() if BUILT_IN["SPX"].is_half_day(day)]
    return _book(quotes[~local.dt.date.isin(half_days)])


def cme_chain():
    """The E-mini's options and futures at 14:00 in Chicago, moved to the present."""
    quotes, then = pd.read_csv(real_data.path(real_data.ES)), "2020-01-06T20:00:00Z"
    quotes = quotes[quotes.time <= then].drop_duplicates(["kind", "expiry", "strike"], keep="last")
    shift = (pd.Timestamp.now("UTC") - pd.Timestamp(then)).floor("s")
    expiries = pd.to_datetime(quotes.expiry) + shift
    return _book(quotes.assign(expiry=expiries, root="ES", open_interest=100))


@cache
def _read(name):
    return volfeed.read_quotes(real_data.path(name))


def _book(quotes):
    kept = ["underlying", "root", "kind", "expiry", "strike", "bid", "ask", "exercise"]
    return quotes[[*kept, "open_interest"]].reset_index(drop=True)


def symbol_of(quote, dataset):
    side, expiry = _CLASSES[quote["kind"]], quote["expiry"]
    if dataset == OPRA:
        day = expiry.tz_convert("America/New_York")
        return f"{quote['root']:6}{day:%y%m%d}{side}{round(quote['strike'] * 1000):08}"
    series = f"{quote['root']}{'FGHJKMNQUVXZ'[expiry.month - 1]}{expiry.year % 10}"
    return series if side == "F" else f"{series} {side}{quote['strike']:g}"


def metadata(dataset, schema=None, start=0, end=None, days=(), version=3):
    """`days` has each day's ids by symbol, from the day of `start`."""
    intervals, first = defaultdict(list), date(1970, 1, 1) + timedelta(start // (86_400 * SECOND))
    for n, ids in enumerate(days):
        ends = {"start_date": first + timedelta(n), "end_date": first + timedelta(n + 1)}
        for symbol, number in ids.items():
            intervals[symbol].append(SimpleNamespace(**ends, symbol=str(number)))
    mappings = [SimpleNamespace(raw_symbol=name, intervals=own) for name, own in intervals.items()]
    types = (dbn.SType.PARENT if schema else None), dbn.SType.INSTRUMENT_ID
    schema = schema and dbn.Schema(schema)
    return dbn.Metadata(
        dataset, start, *types, schema, mappings=mappings, end=end, version=version
    ).encode()


def definition(quote, dataset, at, action="A", record=dbn.InstrumentDefMsg):
    side, expiry = _CLASSES[quote["kind"]], quote["expiry"]
    style = str(quote.get("exercise"))[0].upper()
    if dataset == OPRA:
        expiry = expiry.tz_convert("America/New_York").tz_localize(None).normalize()
    return bytes(
        record(
            publisher_id=30 if dataset == OPRA else 1,
            instrument_id=quote["id"],
            ts_event=at,
            ts_recv=at,
            min_price_increment=dbn.UNDEF_PRICE,
            display_factor=10**7,
            raw_symbol=quote.get("symbol") or symbol_of(quote, dataset),
            asset=quote["root"],
            security_type="FUT" if side == "F" else "OOF",
            instrument_class=dbn.InstrumentClass(side),
            security_update_action=dbn.SecurityUpdateAction(action),
            expiration=expiry.value,
            strike_price=_price(quote["strike"]),
            underlying=quote.get("delivers", ""),
            cfi="" if dataset == OPRA or style not in "AE" else f"O{side}{style}FPS",
        )
    )


def mapping(quote, dataset, at):
    symbol, never = quote.get("symbol") or symbol_of(quote, dataset), dbn.UNDEF_TIMESTAMP
    asked = dbn.SType.PARENT, parent_of(quote)
    return bytes(
        dbn.SymbolMappingMsg(0, quote["id"], at, *asked, dbn.SType.RAW_SYMBOL, symbol, never, never)
    )


def top(quote, schema, at, size=10):
    """Its `price` and an interval's `ts_event` are a trade's, and so of no use."""
    sides = _price(quote["bid"]), _price(quote["ask"])
    sizes = [size * (side != dbn.UNDEF_PRICE) for side in sides]
    pair = dbn.ConsolidatedBidAskPair if schema[0] == "c" else dbn.BidAskPair
    rtype, fields = dbn.RType.from_schema(dbn.Schema(schema)), {
        "publisher_id": 1, "instrument_id": quote["id"], "price": 7 * SECOND, "size": 1,
        "side": dbn.Side.NONE, "ts_recv": at, "levels": pair(*sides, *sizes),
    }  # fmt: skip
    if "bbo" in schema:
        record = dbn.CBBOMsg if schema[0] == "c" else dbn.BBOMsg
        return bytes(record(rtype=rtype, ts_event=dbn.UNDEF_TIMESTAMP, **fields))
    fields |= {"ts_event": at, "action": dbn.Action.MODIFY}
    return bytes(
        dbn.CMBP1Msg(rtype=rtype, **fields) if schema[0] == "c" else dbn.MBP1Msg(depth=0, **fields)
    )


def interest(quote, at, kind=dbn.StatType.OPEN_INTEREST):
    count = int(quote["open_interest"])
    return bytes(dbn.StatMsg(1, quote["id"], at, at, at, dbn.UNDEF_PRICE, count, kind))


def system(text, code, at=None):
    return bytes(dbn.SystemMsg(at or time.time_ns(), text, dbn.SystemCode.from_int(code)))


def error(text, code):
    return bytes(dbn.ErrorMsg(time.time_ns(), text, True, dbn.ErrorCode.from_int(code)))


def parent_of(quote):
    return f"{quote['root']}.{'FUT' if quote['kind'] == 'future' else 'OPT'}"


def _price(value):
    return round(value * SECOND) if value > 0 else dbn.UNDEF_PRICE


class Databento(StandIn):
    """While `refusing` no symbol resolves; with `fatal`, an error ends each new session."""

    garbage = b"\x06\xfe" + b"of no known type......"
    oversize = b"\xff\xc0" + b"x" * 2**20

    def __init__(self, _=None, chain=None, dataset=OPRA, more=""):
        chain = opra_chain(expiries=slice(10, 40, 10)) if chain is None else chain
        super().__init__(chain.assign(id=range(1, len(chain) + 1)))
        self.dataset, self.underlying, self.fatal = dataset, chain.underlying.iloc[0], None
        self.config = (
            f'type = "databento"\nkey = "{KEY}"\ngateway = "127.0.0.1"\nport = {self.port}\n'
            f'dataset = "{dataset}"\nunderlyings = ["{self.underlying}"]\n{more}'
        )
        self.asked = {}  # by the last session: each schema's request
        self._streaming, self._random = {}, random.Random(1)
        now, ids = time.time_ns(), [*range(1, len(chain) + 1), SPREAD]
        self._moved_at = {number: now - number % 2 * 600 * SECOND for number in ids}
        self.spread = self.quotes[0] | {"id": SPREAD, "kind": "spread", "symbol": "UD:1V: VT 1"}

    async def serve(self, reader, line):
        if not await self._log_in(reader, line):
            return
        asked = {}
        while "start_session" not in (request := await self._request(reader)):
            asked[request["schema"]] = request
            self.offences += ["not by parent"] * (request["stype_in"] != "parent")
        known = {*_SCHEMAS[self.dataset], "definition", "statistics"}
        self.offences += [f"no schema {schema}" for schema in asked.keys() - known]
        self.asked = asked
        await self._write(line, metadata(self.dataset) + (self.fatal or b""))
        if self.fatal:
            return
        parents = asked["definition"]["symbols"].split(",")
        quotes = [own for own in self.quotes if parent_of(own) in parents and not self.refusing]
        for part in self._replay(asked, parents, quotes):
            await self._write(line, part)
            await asyncio.sleep(0.01)
        step = len(quotes) // _MOST_STREAMED + 1
        streamed = [q for n, q in enumerate(quotes) if q["kind"] == "future" or not n % step]
        self.lines[line] = dict(enumerate(streamed))
        schemas = _SCHEMAS[self.dataset]
        self._streaming[line] = asyncio.Lock(), [own for own in schemas[1:] if own in asked][-1]
        self.offences += ["spoke after the start"] * bool(await reader.read())

    async def _log_in(self, reader, line):
        challenge = f"{self._random.getrandbits(128):x}"
        await self._write(line, f"lsg_version=0.9.4\ncram={challenge}\n".encode())
        login = await self._request(reader)
        digest = hashlib.sha256(f"{challenge}|{KEY}".encode()).hexdigest()
        refusal = "Authentication failed." * (login["auth"] != f"{digest}-{KEY[-5:]}")
        if login["dataset"] != self.dataset:
            refusal = f"A live data license is required to access {login['dataset']}."
        reply = f"success=0|error={refusal}\n" if refusal else "success=1|session_id=7\n"
        await self._write(line, reply.encode())
        return not refusal

    async def _request(self, reader):
        text = (await reader.readuntil(b"\n")).decode().strip()
        self.offences += ["sent its key"] * (KEY in text)
        return dict(field.split("=", 1) for field in text.split("|"))

    def _replay(self, asked, parents, quotes):
        """Each quote was half as dear at first. The newer schema is replayed before the older."""
        now, dataset = time.time_ns(), self.dataset
        minutes, seconds, _ = _SCHEMAS[dataset]
        for schema, request in asked.items():
            yield system(f"Subscription request {request['id']} for {schema} data succeeded", 1)
        unresolved = sorted({*parents} - {*map(parent_of, quotes)})
        yield b"".join(error(f"Failed to resolve symbol: {own}", 4) for own in unresolved)
        listed = [*quotes, self.spread] if quotes and dataset == CME else quotes
        yield b"".join(mapping(own, dataset, now) for own in listed)
        for schema, step in ((seconds, 1), (minutes, 60 * SECOND)):
            if (start := int(asked[schema].get("start", now))) == now:
                continue
            self.offences += ["replays the future, or too much"] * (not 0 < now - start < 3600e9)
            ends = [(own, -(-self._moved_at[own["id"]] // step) * step) for own in listed]
            moved = [(own, at) for own, at in ends if start <= at and not self.muted]
            halved = (own | {"bid": own["bid"] / 2, "ask": own["ask"] / 2} for own, _ in moved)
            yield b"".join(top(own, schema, start) for own in halved)
            yield b"".join(top(own, schema, at) for own, at in moved if at <= now)
            yield system(f"Finished {schema} replay", 3)
        if "statistics" in asked:
            yield b"".join(interest(own, now) for own in quotes if own["open_interest"] >= 0)
        if asked["definition"].get("start") == "0":
            yield b"".join(definition(own, dataset, now - 3600 * SECOND) for own in listed)
            yield system("Finished definition replay", 3)

    async def _write(self, line, data):
        while data:
            size = self._random.choice([1, 7, 79, 1400, 30_000, 200_000])
            line.write(data[:size])
            data = data[size:]
            await line.drain()
            await asyncio.sleep(0.0005)

    async def send(self, line, data):
        if line in self._streaming:
            async with self._streaming[line][0]:
                await self._write(line, data)

    async def heartbeat(self, line):
        await self.send(line, system("Heartbeat", 0))

    async def stream(self, line, held, size):
        schema, now = self._streaming[line][1], time.time_ns()
        quotes = [*held.values(), self.spread] if held and self.dataset == CME else held.values()
        records = [top(own, schema, now, size) for own in quotes]
        self._moved_at |= {own["id"]: now for own in quotes}
        records.insert(len(records) // 2, system(f"End of interval for {schema}", 4))
        await self.send(line, b"".join(records))

    async def add(self, chain):
        """A new listing, whose first quotes come before it is defined."""
        first, now = max(own["id"] for own in self.quotes) + 1, time.time_ns()
        chain = chain.assign(id=range(first, first + len(chain)))
        self.quotes += (new := chain.to_dict("records"))
        self._moved_at |= {own["id"]: now for own in new}
        await self.send_to_all(b"".join(top(own, _SCHEMAS[self.dataset][1], now) for own in new))
        await self.send_to_all(b"".join(definition(own, self.dataset, now) for own in new))
