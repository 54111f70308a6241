"""An Interactive Brokers gateway: slow to list, in no order, and with notices among the data."""

import asyncio
import random
import struct
import time

import pandas as pd

from tests.support.venues.brokers import simulated
from tests.support.venues.stand_in import StandIn

ACCOUNT = "DUhush1"
NOTICES = {
    101: "Max number of tickers has been reached",
    200: "No security definition has been found for the request",
    326: "Unable to connect as the client id is already in use. Retry with a unique client id.",
    354: f"Requested market data is not subscribed for {ACCOUNT}.",
    1100: "Connectivity between IBKR and Trader Workstation has been lost.",
    1101: "Connectivity between IBKR and Trader Workstation has been restored - data lost.",
    2103: "Market data farm connection is broken:",
    2104: "Market data farm connection is OK:",
    2107: "HMDS data farm connection is inactive but should be available upon demand.",
    2108: "Market data farm connection is inactive but should be available upon demand.",
    10089: "Requested market data requires additional subscription for API. See link in 'Market "
    "Data Connections' dialog for more details.Delayed market data is available.",
    10091: "Part of requested market data requires additional subscription for API. See link in "
    "'Market Data Connections' dialog for more details.Delayed market data is available.",
}


def message(*fields):
    body = "".join(f"{field}\0" for field in fields).encode()
    return struct.pack(">I", len(body)) + body


def notice(code, request=-1, farm=""):
    return message(4, 2, request, code, NOTICES[code] + farm, "")


def details(request, number, symbol="SPX", terms=("", 0, ""), local="SPX", name="", real=""):
    """`terms` are an option's last trading day, strike and right."""
    kind = "OPT" if terms[0] else "IND"
    return message(
        10, request, symbol, kind, *terms, "SMART", "USD", local, "", name, number, 0.05, 100,
        "", "", 1, 1000, *[""] * 11, 0, "", "", "", "", real, "", "", "", "",
    )  # fmt: skip


class Ibkr(StandIn):
    """`delayed_notice` makes it an account with no live data. `index_tick` is 4 for the index's
    last price, 9 for its close alone, or None for nothing. While `pacing`, no series is listed."""

    underlying, most_lines = "SPX", 70
    garbage, oversize = message(999, "what"), message(1, "x" * 17 * 2**20)

    def __init__(self, _=None, quotes=None):
        quotes = (simulated("SPX") if quotes is None else quotes).query("kind != 'future'")
        super().__init__(quotes.assign(number=range(1000, 1000 + len(quotes))))
        self.config = f'type = "ibkr"\nport = {self.port}'
        self.delayed_notice, self.index_tick, self.pacing, self.id_in_use = None, 4, False, False
        self.series_asked, self.subscribed, self.ignores_others = [], [], False
        self._data_types, self._answering = {}, set()
        self.index = next(quote for quote in self.quotes if quote["kind"] == "spot")
        series = {expiry: self._series(expiry) for expiry in quotes.expiry.dropna().unique()}
        for quote in self.quotes:
            if quote is not self.index:
                quote["class"], quote["day"], root = series[quote["expiry"]]
                right = quote["kind"][0].upper()
                quote["symbol"] = f"{root}{right}{int(quote['strike'] * 1000):08}"

    @staticmethod
    def _series(expiry):
        local = expiry.tz_convert("America/New_York")
        name = "SPX" if local.hour < 10 else "SPXW"
        last_day = local - pd.Timedelta(days=int(name == "SPX"))
        return name, f"{last_day:%Y%m%d}", f"{name:6}{local:%y%m%d}"

    def tell(self, code, farm=""):
        self.do(self.send_to_all(notice(code, farm=farm)))

    async def serve(self, reader, writer):
        async def read():
            (length,) = struct.unpack(">I", await reader.readexactly(4))
            return (await reader.readexactly(length)).decode().split("\0")

        await reader.readexactly(4)
        await read()
        writer.write(message(176, "20260302 10:00:00 EST"))
        recent = []
        while True:
            fields, now = await read(), time.monotonic()
            recent = [*recent[-100:], now]
            self.offences += ["too many messages"] * (len(recent) > 100 and now - recent[0] < 1)
            if self.id_in_use:
                writer.write(notice(326))
                return
            if fields[0] == "9" and fields[5] == "OPT":
                self._answering.add(asyncio.create_task(self._list(writer, fields)))
            else:
                writer.write(b"".join(self.replies(fields, writer)))

    async def close(self):
        for task in self._answering:
            task.cancel()
        await super().close()

    def replies(self, fields, line):
        held = self.lines[line]
        match fields:
            case ["71", *_]:
                yield message(15, 1, ACCOUNT) + notice(2104, farm="usfarm.nj") + message(9, 1, 1)
                yield notice(2103, farm="cashfarm") + notice(2107, farm="ushmds")
            case ["49", *_]:
                yield message(49, 1, int(time.time()))
            case ["59", _, kind, *_]:
                self._data_types[line] = int(kind)
            case ["61", *_]:
                yield message(62, 1)
            case ["78", request, *_]:
                yield from self._classes(request)
            case ["9", _, request, _, "SPX", "IND", *_]:
                yield details(request, self.index["number"]) + message(52, 1, request)
            case ["9", _, request, *_] if not self.ignores_others:
                yield notice(200, request)
            case ["1", _, request, number, *_]:
                yield from self._subscribe(line, request, self.quotes[int(number) - 1000])
            case ["2", _, request, *_] if held.pop(request, None) is None:
                yield message(4, 2, request, 300, f"Can't find EId with tickerId:{request}", "")

    def _classes(self, request):
        options = [quote for quote in self.listed_quotes() if quote is not self.index]
        for name in {quote["class"] for quote in options}:
            days, strikes = (
                {q[k] for q in options if q["class"] == name} for k in ("day", "strike")
            )
            for exchange in ("IBUSOPT", "SMART", "CBOE"):
                head = (75, request, exchange, 1000, name, 100)
                yield message(*head, len(days), *days, len(strikes), *strikes)
        yield message(76, request)

    async def _list(self, line, fields):
        request, day, name = fields[2], fields[6], fields[14]
        self.series_asked.append((name, day))
        self.offences += ["a series off SMART"] * (fields[10] != "SMART")
        while self.pacing:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        found = [q for q in self.listed_quotes() if (q.get("class"), q.get("day")) == (name, day)]
        random.Random(1).shuffle(found)
        for count, quote in enumerate(found):
            terms = f"{day} 15:00 US/Central", quote["strike"], quote["kind"][0].upper()
            line.write(details(request, quote["number"], "SPX", terms, quote["symbol"], name))
            if count % 50 == 0:
                line.write(notice(2108, farm="usfuture"))
                await asyncio.sleep(0.01)
        line.write(message(52, 1, request) if found else notice(200, request))

    def _subscribe(self, line, request, quote):
        held = self.lines[line]
        self.subscribed.append(quote)
        if self.refusing or self.is_denied(quote):
            yield notice(354, request)
        elif len(held) >= self.most_lines:
            yield notice(101, request)
        else:
            if self.delayed_notice:
                yield notice(self.delayed_notice, request)
            if not self.delayed_notice or self._data_types.get(line) == 3:
                held[request] = quote
                yield message(58, 1, request, 3 if self.delayed_notice else 1)
                yield message(81, request, 0.05, "c70003", 1)
                yield from () if self.muted else self._ticks(request, quote, 9)

    def _ticks(self, request, quote, size):
        late = bool(self.delayed_notice)
        if quote is not self.index:
            for side, tick, size_tick in (("ask", 2 + 65 * late, 3), ("bid", 1 + 65 * late, 0)):
                own = size * bool(quote[side])
                # A delayed price's size follows it.
                yield message(1, 6, request, tick, quote[side] or -1, 0 if late else own, 0)
                yield message(2, 6, request, 69 + (side == "ask") if late else size_tick, own)
            yield message(2, 6, request, 8, 120) + message(46, 6, request, 32, "C")
        elif self.index_tick:
            tick = {4: 68, 9: 75}[self.index_tick] if late else self.index_tick
            level = quote["last"] * (0.97 if self.index_tick == 9 else 1)
            yield message(1, 6, request, tick, level, 0, 0)

    async def stream(self, line, held, size):
        ticks = (b"".join(self._ticks(request, quote, size)) for request, quote in held.items())
        line.write(notice(2104, farm="eufarm").join(ticks))
