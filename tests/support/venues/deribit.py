"""Deribit, with its documented limits, serving a real chain moved to the present."""

import json
import time

import pandas as pd

from tests.support import real_data
from tests.support.venues.stand_in import WebSocketStandIn


class Deribit(WebSocketStandIn):
    underlying = "BTC"

    def __init__(self, _=None):
        chains = real_data.deribit_chains()
        quotes = pd.concat([chains[0], chains[4]])
        super().__init__(
            quotes.assign(expiry=quotes.expiry - quotes.time + pd.Timestamp.now("UTC"))
        )
        self.config = f'type = "deribit"\nurl = "ws://127.0.0.1:{self.port}"'
        self.listed_at, self.credits, self.tests_answered = {}, {}, 0

    @staticmethod
    def name(quote):
        if quote["kind"] == "spot":
            return f"{quote['underlying'].lower()}_usd"
        day = f"{quote['expiry']:%d%b%y}".upper().lstrip("0")
        return f"{quote['underlying']}-{day}-{quote['strike']:g}-{quote['kind'][0].upper()}"

    def channels(self):
        families = {"spot": "deribit_price_index.{}"}
        return {
            families.get(q["kind"], "ticker.{}.agg2").format(self.name(q)): q for q in self.quotes
        }

    async def answer(self, line, frame):
        request, now = json.loads(frame), time.monotonic()
        method, params, reply = request["method"], request["params"], {"result": "ok"}
        if len(frame) > 32_768:
            self.offences.append("a frame over 32 kB")
        if method == "public/get_instruments":
            self.offences += ["lists too fast"] * (now - self.listed_at.get(line, 0) < 0.9)
            self.listed_at[line] = now
            wanted = params["currency"], params["kind"] == "option"
            own = (q for q in self.quotes if (q["underlying"], True) == wanted and q["strike"] > 0)
            reply = {"result": [*map(self.instrument, own)]}
        elif method == "public/subscribe":
            left, then = self.credits.get(line, (10, now))
            self.credits[line] = min(left + 3.3 * (now - then), 10) - 1, now
            self.offences += ["subscribes too fast"] * (self.credits[line][0] < 0)
            reply = {"error": {"code": 10000, "message": "authorization_required"}}
            if not self.refusing:
                known = self.channels()
                self.lines[line] |= {c: known[c] for c in params["channels"] if c in known}
                reply = {"result": params["channels"]}
        elif method == "public/unsubscribe":
            reply = {"result": [c for c in params["channels"] if self.lines[line].pop(c, None)]}
        self.tests_answered += method == "public/test"
        await line.send(json.dumps({"jsonrpc": "2.0", "id": request["id"]} | reply))

    def instrument(self, quote):
        return {
            "instrument_name": self.name(quote), "kind": "option", "option_type": quote["kind"],
            "strike": quote["strike"], "expiration_timestamp": quote["expiry"].value // 10**6,
            "base_currency": quote["underlying"], "quote_currency": quote["underlying"],
        }  # fmt: skip

    async def heartbeat(self, line):
        await line.send(json.dumps({"method": "heartbeat", "params": {"type": "test_request"}}))

    async def stream(self, line, held, size):
        for channel, quote in held.items():
            data = {"instrument_name": self.name(quote), "state": "open", "price": quote["last"]}
            for side in ("bid", "ask"):
                data[f"best_{side}_price"] = quote[side]
                data[f"best_{side}_amount"] = size * (quote[side] > 0)
            await line.send(self.notification(channel, data))

    @staticmethod
    def notification(channel, data):
        params = {"channel": channel, "data": data | {"timestamp": int(time.time() * 1000)}}
        return json.dumps({"jsonrpc": "2.0", "method": "subscription", "params": params})
