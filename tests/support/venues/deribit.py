"""Deribit, with its documented limits."""

import json
import time

from tests.support.venues.crypto import CryptoStandIn, text


def notification(channel, data):
    return {
        "jsonrpc": "2.0",
        "method": "subscription",
        "params": {"channel": channel, "data": data},
    }


class Deribit(CryptoStandIn):
    path = "/ws/api/v2"
    notices = ("platform_state", "instrument.state.option.BTC", "instrument.state.option.ETH")
    notice = notification("platform_state", {"price_index": "sol_usdc", "locked": True})

    def __init__(self, *given, **named):
        super().__init__(*given, **named)
        self.listed_at, self.credits = {}, {}

    @staticmethod
    def name(quote):
        day = f"{quote['expiry']:%d%b%y}".upper().lstrip("0")
        return f"{quote['underlying']}-{day}-{quote['strike']:g}-{quote['kind'][0].upper()}"

    def channel(self, quote):
        if quote["kind"] == "spot":
            return f"deribit_price_index.{quote['underlying'].lower()}_usd"
        return f"ticker.{self.name(quote)}.agg2"

    def listing(self, coin):
        rows = [
            {
                "instrument_name": self.name(quote), "kind": "option", "option_type": quote["kind"],
                "strike": quote["strike"], "expiration_timestamp": quote["expiry"].value // 10**6,
                "base_currency": coin, "quote_currency": coin,
            }
            for quote in self.options
            if quote["underlying"] == coin
        ]  # fmt: skip
        return {"result": rows}

    def replies(self, line, frame):
        request, now = json.loads(frame), time.monotonic()
        method, params, reply = request["method"], request["params"], {"result": "ok"}
        self.offences += ["a frame over 32 kB"] * (len(frame) > 32_768)
        if method == "public/get_instruments":
            self.offences += ["lists too fast"] * (now - self.listed_at.get(line, 0) < 0.9)
            self.listed_at[line] = now
            reply = self.listing(params["currency"] if params["kind"] == "option" else None)
            if self.status != 200:
                reply = {"error": {"code": 10040, "message": "retry, where you are"}}
        elif method == "public/subscribe":
            left, then = self.credits.get(line, (10, now))
            self.credits[line] = min(left + 3.3 * (now - then), 10) - 1, now
            self.offences += ["subscribes too fast"] * (self.credits[line][0] < 0)
            reply = {"result": [*filter(self.grants, params["channels"])]}
            self.lines[line] |= dict.fromkeys(reply["result"], True)
            if self.refusing:
                reply = {"error": {"code": 10000, "message": "authorization_required"}}
        elif method == "public/unsubscribe":
            reply = {"result": [c for c in params["channels"] if self.lines[line].pop(c, None)]}
        self.pings += method == "public/test"
        yield {"jsonrpc": "2.0", "id": request["id"]} | reply

    async def heartbeat(self, line):
        await line.send(text({"method": "heartbeat", "params": {"type": "test_request"}}))
        await line.send(text(self.notice))

    def announcement(self, quote):
        state = {"instrument_name": self.name(quote), "state": "open", "timestamp": 1}
        return notification(f"instrument.state.option.{quote['underlying']}", state)

    def message(self, channel, quotes, now, size):
        (quote,) = quotes
        if quote["kind"] == "spot":
            return notification(channel, {"price": quote["index"], "timestamp": now})
        data = {"instrument_name": channel.split(".")[1], "state": "open", "timestamp": now}
        for side in ("bid", "ask"):
            data[f"best_{side}_price"] = quote[side]
            data[f"best_{side}_amount"] = size * (quote[side] > 0)
        return notification(channel, data)
