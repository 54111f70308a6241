"""What the crypto venues' stand-ins share: real chains in coin, a listing, and awkward habits."""

import asyncio
import json
import time
from collections import defaultdict
from functools import cache
from urllib.parse import urlsplit

import pandas as pd
from websockets.asyncio.server import serve

import volfeed
from tests.support import real_data
from tests.support.venues.stand_in import WebSocketStandIn


@cache
def _recorded():
    chains = real_data.deribit_chains()
    for chain in (chains[0], chains[4]):
        surface = volfeed.fit(chain, []).surface
        chain["forward"] = chain.expiry.map({at: surface.forward(at) for at in surface.expiries})
        chain["index"] = surface.spot
    return pd.concat([chains[0], chains[4]], ignore_index=True)


def real_chains(now=None):
    """Deribit's BTC and ETH, moved to the present, with each option's forward and index."""
    quotes, now = _recorded(), now or pd.Timestamp.now("UTC")
    return quotes.assign(time=now, expiry=(quotes.expiry - quotes.time + now).dt.floor("s"))


def few_chains(expiries=2):
    quotes = real_chains()
    kept = sorted(quotes.expiry.dropna().unique())[:expiries]
    return quotes[quotes.expiry.isin(kept) | quotes.expiry.isna()]


def text(message):
    return json.dumps(message, separators=(",", ":"))


class CryptoStandIn(WebSocketStandIn):
    """Its replies are slow, and an outdated quote follows each round of new ones.

    It refuses the channels in `spoiled`, grants but never serves the coins in `silent`, answers
    the listing with `status`, and stamps its quotes `behind` seconds ago.
    """

    underlying, in_dollars = "BTC", False
    pause, most_lines = 0.01, 30

    def __init__(self, _=None, quotes=None):
        super().__init__(real_chains() if quotes is None else quotes)
        self.spoiled, self.silent, self.status, self.behind = set(), set(), 200, 0.0
        self.opened, self.pings, self.requests = 0, 0, defaultdict(list)
        self.before_a_round = lambda: None
        self._channels = None, {}
        kind, place = type(self).__name__.lower(), f"127.0.0.1:{self.port}"
        self.config = f'type = "{kind}"\nurl = "ws://{place}{self.path}"\n'
        self.config += f'rest_url = "http://{place}"\n' * (kind != "deribit")

    @property
    def options(self):
        return [quote for quote in self.quotes if quote["kind"] != "spot"]

    def served(self, underlying):
        """The recorded quotes that it lists now."""
        own = pd.DataFrame(self.quotes).query("underlying == @underlying")
        return own.drop(columns=["forward", "index"])

    def channels(self):
        """The quotes that each carries."""
        if self._channels[0] is not self.quotes:
            self._channels = self.quotes, defaultdict(list)
            for quote in self.quotes:
                self._channels[1][self.channel(quote)].append(quote)
        return self._channels[1]

    def a_streamed_call(self):
        held = {channel for line in list(self.lines.values()) for channel in line}
        calls = (quote for quote in self.quotes if quote["kind"] == "call" and quote["bid"] > 0)
        return next(quote for quote in calls if self.channel(quote) in held)

    def grants(self, channel):
        known = channel in self.channels() or channel in self.notices
        return known and not self.refusing and channel not in self.spoiled

    def price(self, quote, side):
        return round(quote[side] * quote["forward"], 4) if self.in_dollars else quote[side]

    async def open(self):
        self.server = await serve(
            self._talk, "127.0.0.1", self.port, compression=None, process_request=self._get
        )

    async def _get(self, line, request):
        if "Upgrade" in request.headers:
            self.opened += 1
            return line.respond(429, "Too many") if len(self.lines) >= self.most_lines else None
        await asyncio.sleep(self.pause)
        if self.status != 200:
            return line.respond(self.status, "The service is not offered where you are")
        return line.respond(200, text(self.page(urlsplit(request.path))))

    async def answer(self, line, frame):
        self.requests[line].append(time.monotonic())
        await asyncio.sleep(self.pause)
        for reply in self.replies(line, frame):
            await line.send(reply if isinstance(reply, str) else text(reply))

    async def stream(self, line, held, size):
        self.before_a_round()
        known, now = self.channels(), int((time.time() - self.behind) * 1000)
        live = {
            channel: known[channel]
            for channel in held
            if channel in known and known[channel][0]["underlying"] not in self.silent
        }
        for channel, quotes in live.items():
            await line.send(text(self.message(channel, quotes, now, size)))
        for channel, (quote, *_) in [*live.items()][-1:]:
            outdated = quote | {"bid": 2 * quote["bid"], "ask": 2 * quote["ask"]}
            await line.send(text(self.message(channel, [outdated], now - 200, size)))
