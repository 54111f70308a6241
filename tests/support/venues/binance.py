"""Binance: whole chains in one frame, premiums for a contract, and silence on the wrong path."""

import json

from tests.support.venues.crypto import CryptoStandIn

UNITS = {"BTC": 1, "ETH": 10}  # made up, so that one chain has contracts of several coins


class Binance(CryptoStandIn):
    path, notices, in_dollars = "/market/stream", ("!optionSymbol",), True

    @staticmethod
    def name(quote):
        if "symbol" not in quote:
            terms = f"{quote['expiry']:%y%m%d}-{quote['strike']:g}-{quote['kind'][0].upper()}"
            quote["symbol"] = f"{quote['underlying']}-{terms}"
        return quote["symbol"]

    def channel(self, quote):
        if quote["kind"] != "spot":
            return f"{quote['underlying'].lower()}usdt@optionMarkPrice"
        return None

    def listing(self, _=None):
        rows = [
            {
                "symbol": self.name(quote), "side": quote["kind"].upper(), "status": "TRADING",
                "strikePrice": f"{quote['strike']:.3f}", "unit": UNITS[quote["underlying"]],
                "expiryDate": quote["expiry"].value // 10**6, "quoteAsset": "USDT",
                "underlying": f"{quote['underlying']}USDT",
            }
            for quote in self.options
        ]  # fmt: skip
        return {"timezone": "UTC", "optionSymbols": rows}

    page = listing

    def served(self, underlying):
        return super().served(underlying).drop(columns="symbol", errors="ignore")

    def replies(self, line, frame):
        request, times = json.loads(frame), self.requests[line]
        self.offences += ["over 10 a second"] * (sum(times[-1] - at < 1 for at in times) > 10)
        if request["method"] == "UNSUBSCRIBE":
            self.lines[line] = {c: True for c in self.lines[line] if c not in request["params"]}
        elif not all(map(self.grants, request["params"])):
            yield {"error": {"code": 2, "msg": "Invalid request"}, "id": request["id"]}
            return
        elif line.request.path == self.path:
            self.lines[line] |= dict.fromkeys(request["params"], True)
        yield {"result": None, "id": request["id"]}

    async def heartbeat(self, line):
        (await line.ping()).add_done_callback(self._ponged)

    def _ponged(self, pong):
        self.pings += not pong.cancelled() and pong.exception() is None

    def announcement(self, quote):
        data = {"e": "optionSymbol", "s": self.name(quote), "sp": str(quote["strike"])}
        return {"stream": "!optionSymbol", "data": data}

    def message(self, channel, quotes, now, size):
        unit = UNITS[quotes[0]["underlying"]]
        rows = [
            {
                "e": "markPrice", "E": now, "s": self.name(quote), "i": str(quote["index"]),
                "bo": f"{unit * self.price(quote, 'bid'):.4f}", "b": "0.55", "a": "-1.0",
                "ao": f"{unit * self.price(quote, 'ask'):.4f}",
                "bq": f"{size / unit * (quote['bid'] > 0):.2f}",
                "aq": f"{size / unit * (quote['ask'] > 0):.2f}",
            }
            for quote in quotes
        ]  # fmt: skip
        return {"stream": channel, "data": rows}
