"""OKX: a reply for each channel, a request that one bad name spoils, and a cap on a line."""

import asyncio
import json
from typing import ClassVar
from urllib.parse import parse_qs

from tests.support.venues.crypto import CryptoStandIn, text


def argument(channel):
    name, what = channel.split(":")
    return {"channel": name, "instType" if name == "instruments" else "instId": what}


class Okx(CryptoStandIn):
    path, notices, most_channels = "/ws/v5/public", ("instruments:OPTION",), 1000
    upgrade: ClassVar = {
        "event": "notice",
        "code": "64008",
        "msg": "The connection will soon close",
    }

    @staticmethod
    def name(quote):
        terms = f"{quote['expiry']:%y%m%d}-{quote['strike']:g}-{quote['kind'][0].upper()}"
        return f"{quote['underlying']}-USD-{terms}"

    def channel(self, quote):
        if quote["kind"] == "spot":
            return f"index-tickers:{quote['underlying']}-USD"
        return f"bbo-tbt:{self.name(quote)}"

    def row(self, quote):
        family = f"{quote['underlying']}-USD"
        return {
            "instId": self.name(quote), "instFamily": family, "uly": family, "state": "live",
            "optType": quote["kind"][0].upper(), "stk": f"{quote['strike']:g}", "ctVal": "1",
            "ctMult": "0.01", "expTime": str(quote["expiry"].value // 10**6), "ctType": "",
        }  # fmt: skip

    def listing(self, coin):
        rows = [self.row(quote) for quote in self.options if quote["underlying"] == coin]
        return {"code": "0", "data": rows} if rows else {"code": 51001, "msg": "It does not exist"}

    def page(self, address):
        return self.listing(parse_qs(address.query)["instFamily"][0].removesuffix("-USD"))

    def replies(self, line, frame):
        if frame == "ping":
            self.pings += 1
            yield "pong"
            return
        self.offences += ["a frame over 64 kB"] * (len(frame) > 64_000)
        self.offences += ["over 480 requests"] * (len(self.requests[line]) > 480)
        request, held = json.loads(frame), self.lines[line]
        channels = [":".join(own.values()) for own in request["args"]]
        if request["op"] == "subscribe" and not all(map(self.grants, channels)):
            yield {"id": request["id"], "event": "error", "code": "60018", "msg": "Wrong channel"}
            return
        for channel in reversed(channels):
            held.pop(channel, None)
            held |= {channel: True} if request["op"] == "subscribe" else {}
            yield {"id": request["id"], "event": request["op"], "arg": argument(channel)}
        if len(held) > self.most_channels:
            self._closing = asyncio.create_task(line.close(4008, "Too many channels"))

    async def heartbeat(self, line):
        await line.send(text({"event": "notice", "code": "64010", "msg": "A port will be retired"}))

    def announcement(self, quote):
        return {"arg": argument("instruments:OPTION"), "data": [self.row(quote)]}

    def message(self, channel, quotes, now, size):
        (quote,) = quotes
        row = {"idxPx": str(quote["index"])}
        if quote["kind"] != "spot":
            row = {
                f"{side}s": [[str(quote[side]), str(100 * size), "0", "2"]] * (quote[side] > 0)
                for side in ("bid", "ask")
            }
        return {"arg": argument(channel), "data": [row | {"ts": str(now)}]}
