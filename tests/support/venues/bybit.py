"""Bybit: a paged listing, replies that do not say what they answer, and a cap on a line."""

import json
from urllib.parse import parse_qs

from tests.support.venues.crypto import CryptoStandIn

PAGE = 300


class Bybit(CryptoStandIn):
    path, notices, in_dollars = "/v5/public/option", (), True

    @staticmethod
    def name(quote):
        day = f"{quote['expiry']:%d%b%y}".upper().lstrip("0")
        return f"{quote['underlying']}-{day}-{quote['strike']:g}-{quote['kind'][0].upper()}-USDT"

    def channel(self, quote):
        return None if quote["kind"] == "spot" else f"tickers.{self.name(quote)}"

    def listing(self, coin, start=0, size=10_000):
        rows = [
            {
                "symbol": self.name(quote), "status": "Trading", "baseCoin": coin,
                "settleCoin": "USDT", "optionsType": quote["kind"].title(),
                "deliveryTime": str(quote["expiry"].value // 10**6),
            }
            for quote in self.options
            if quote["underlying"] == coin
        ][start : start + size]  # fmt: skip
        cursor = f"{start}%2C{start + size}"  # the last one leads to an empty page
        return {"retCode": 0, "retMsg": "OK", "result": {"list": rows, "nextPageCursor": cursor}}

    def page(self, address):
        query = {name: values[0] for name, values in parse_qs(address.query).items()}
        if "," not in query.get("cursor", ","):
            return {"retCode": 10001, "retMsg": "params error: cursor"}
        start = int(query.get("cursor", "0,0").split(",")[1])
        return self.listing(query.get("baseCoin", "BTC"), start, PAGE)

    def replies(self, line, frame):
        request, held = json.loads(frame), self.lines[line]
        if request["op"] == "ping":
            self.pings += 1
            yield {"args": ["1800000000200"], "op": "pong"}
            return
        topics, subscribing = request["args"], request["op"] == "subscribe"
        done = [topic for topic in topics if self.grants(topic) or not subscribing]
        for topic in done:
            held.pop(topic, None)
            held |= {topic: True} if subscribing else {}
        self.offences += ["over 21,000 characters"] * (len(json.dumps([*held])) > 21_000)
        data = {"failTopics": [own for own in topics if own not in done], "successTopics": done}
        yield {"success": True, "conn_id": "ab", "data": data, "type": "COMMAND_RESP"}

    def announcement(self, quote):
        """It has no channel for new strikes."""

    def message(self, channel, quotes, now, size):
        (quote,) = quotes
        data = {"symbol": channel.removeprefix("tickers."), "indexPrice": str(quote["index"])}
        for side in ("bid", "ask"):
            data[f"{side}Price"] = f"{self.price(quote, side):.10g}"
            data[f"{side}Size"], data[f"{side}Iv"] = str(size * (quote[side] > 0)), "0"
        return {"topic": channel, "ts": now, "type": "snapshot", "data": data}
