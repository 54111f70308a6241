"""An Interactive Brokers gateway, as far as the real library needs one."""

import struct

import pandas as pd

from tests.support.venues.stand_in import StandIn, simulated_chain


def message(*fields):
    body = "".join(f"{field}\0" for field in fields).encode()
    return struct.pack(">I", len(body)) + body


class Ibkr(StandIn):
    underlying, most_lines = "SPX", 70
    garbage, oversize = message(999, "what"), struct.pack(">I", 2**31) + b"x" * 2**20

    def __init__(self, _=None):
        quotes = simulated_chain("SPX").query("kind != 'future'")
        super().__init__(quotes.assign(number=range(1000, 1000 + len(quotes))))
        self.config, self.data_type = f'type = "ibkr"\nport = {self.port}', 1
        for quote in (quote for quote in self.quotes if quote["kind"] != "spot"):
            local = quote["expiry"].tz_convert("America/New_York")
            quote["class"] = "SPX" if local.hour < 10 else "SPXW"
            quote["day"] = f"{local - pd.Timedelta(days=int(local.hour < 10)):%Y%m%d}"
            quote["symbol"] = f"{quote['class']:6}{local:%y%m%d}C{int(quote['strike'] * 1000):08}"

    async def error(self, code, text):
        await self.send_to_all(message(4, 2, -1, code, text, ""))

    async def serve(self, reader, writer):
        async def read():
            (length,) = struct.unpack(">I", await reader.readexactly(4))
            return (await reader.readexactly(length)).decode().split("\0")

        await reader.readexactly(4)
        await read()
        writer.write(message(176, "20260302 10:00:00 EST"))
        while True:
            writer.write(b"".join(self.replies(await read(), self.lines[writer])))

    def replies(self, fields, held):
        options = [quote for quote in self.quotes if quote["kind"] != "spot"]
        match fields:
            case ["71", *_]:
                yield message(15, 1, "DU1") + message(9, 1, 1)
            case ["61", *_]:
                yield message(62, 1)
            case ["78", request, *_]:
                for name in {quote["class"] for quote in options}:
                    days = {quote["day"] for quote in options if quote["class"] == name}
                    yield message(75, request, "SMART", 1000, name, 100, len(days), *days, 1, 5000)
                yield message(76, request)
            case ["9", _, request, _, _, kind, day, *_]:
                found = (
                    [q for q in options if q["day"] == day] if kind == "OPT" else self.quotes[:1]
                )
                yield from (self.details(request, kind, quote) for quote in found)
                yield message(52, 1, request)
            case ["1", _, request, number, *_]:
                if self.refusing:
                    yield message(4, 2, request, 354, "Requested market data is not subscribed", "")
                elif len(held) >= self.most_lines:
                    yield message(4, 2, request, 101, "Max number of tickers has been reached", "")
                else:
                    held[request] = self.quotes[int(number) - 1000]
            case ["2", _, request, *_]:
                held.pop(request, None)

    @staticmethod
    def details(request, kind, quote):
        option = kind == "OPT"
        terms = (quote["day"], quote["strike"], quote["kind"][0].upper()) if option else ("", 0, "")
        names = (quote["symbol"], "", quote["class"]) if option else ("SPX", "", "")
        return message(
            10, request, "SPX", kind, *terms, "SMART", "USD", *names, quote["number"], 0.05, 100,
            "", "", 1, 1000, *[""] * 11, 0, *[""] * 9,
        )  # fmt: skip

    async def stream(self, line, held, size):
        for request, quote in held.items():
            line.write(message(58, 1, request, self.data_type))
            if quote["kind"] == "spot":
                line.write(message(1, 6, request, 4, quote["last"], 0, 0))
                continue
            for tick, side in enumerate(("bid", "ask"), 1 if self.data_type == 1 else 66):
                line.write(
                    message(1, 6, request, tick, quote[side] or -1, size * bool(quote[side]), 0)
                )
