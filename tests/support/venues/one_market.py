"""One moving market in BTC, as four venues quote it: each with its own spreads, index and delay."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import volfeed
from tests.support.venues.binance import Binance
from tests.support.venues.bybit import Bybit
from tests.support.venues.crypto import real_chains, text
from tests.support.venues.deribit import Deribit
from tests.support.venues.listener import Listener
from tests.support.venues.okx import Okx
from volfeed.adapters.context import Context
from volfeed.adapters.live.crypto.events import time_of
from volfeed.adapters.live.crypto.parser import CryptoParser
from volfeed.adapters.live.registry import crypto_venue
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.loading import load_settings
from volfeed.daemon.stages.calibrator.checkpoint import new_engine
from volfeed.filtering.screen import screen

YEAR = 365 * 86_400
# Each one's share of the recorded spread, and how far its index is from the true price.
HABITS = {Deribit: (1.0, 0.0), Okx: (0.8, 1e-4), Bybit: (0.3, 4e-4), Binance: (0.5, 5e-4)}


class Plant(NamedTuple):
    """For some seconds, one venue's calls and puts at a strike are moved by shares of the index."""

    venue: type
    expiry: pd.Timestamp
    strike: float
    call: float
    put: float
    start: float
    end: float


class Market:
    """A recorded chain's smiles, on a random walk with a fall of 3% that takes `fall_seconds`, and
    that lifts volatility by a twentieth of itself. Times are seconds from `start`."""

    def __init__(self, seconds, fall_seconds, expiries=slice(None), seed=1):
        self.start = pd.Timestamp.now("UTC").floor("s")
        quotes = real_chains(self.start).query("underlying == 'BTC'")
        surface = volfeed.fit(quotes, []).surface
        self.quotes = quotes[quotes.expiry.isin(surface.expiries[expiries]) | quotes.expiry.isna()]
        self.options = own = self.quotes[self.quotes.kind != "spot"]
        self.spot, self.plants = surface.spot, []
        self._left = (own.expiry - self.start).dt.total_seconds().to_numpy()
        self._half = ((own.ask - own.bid.fillna(0)) / 2).fillna(0.02).to_numpy()
        self._smiles = []
        for expiry, rows in own.reset_index().groupby("expiry").groups.items():
            forward = surface.forward(expiry)
            root = math.sqrt(self._left[rows[0]] / YEAR)
            grid = np.linspace(-8, 8, 321) * surface.implied_vol(forward, expiry) * root
            sds = surface.implied_vol(forward * np.exp(grid), expiry) * root
            self._smiles.append((rows, grid, sds))
        self._times = np.arange(-100, seconds + 100, 0.25)
        steps = np.random.default_rng(seed).normal(
            0, 0.5 * math.sqrt(0.25 / YEAR), len(self._times)
        )
        self._walk = np.cumsum(steps)
        self._fall_seconds = fall_seconds
        self.fall_at(seconds / 2)

    def fall_at(self, start):
        self._fall = np.clip((self._times - start) / self._fall_seconds, 0, 1)

    def state(self, at):
        """The index, and each option's forward and its value in coin."""
        walk, fall = (np.interp(at, self._times, own) for own in (self._walk, self._fall))
        move = math.exp(walk) * (1 - 0.03 * fall)
        forward = self.options.forward.to_numpy() * move
        return self.spot * move, forward, (1 + 0.05 * fall) * np.sqrt(1 - at / self._left)

    def values(self, forward, stretch):
        log_x, sd = np.log(self.options.strike.to_numpy() / forward), np.empty(len(forward))
        for rows, grid, sds in self._smiles:
            sd[rows] = stretch[rows] * np.interp(log_x[rows] / stretch[rows], grid, sds)
        side, d1 = np.where(self.options.kind == "call", 1, -1), sd / 2 - log_x / sd
        return side * (ndtr(side * d1) - np.exp(log_x) * ndtr(side * (d1 - sd))), sd

    def quote_on(self, venue, at):
        """Set a stand-in's quotes to those of that time."""
        share, basis = HABITS[type(venue)]
        index, forward, stretch = self.state(at)
        index, forward = index * (1 + basis), forward * (1 + basis)
        value, own = self.values(forward, stretch)[0], self.options
        for plant in self.plants:
            if plant.venue is type(venue) and plant.start <= at < plant.end:
                there = (own.expiry == plant.expiry) & (own.strike == plant.strike)
                value = value + there.to_numpy() * np.where(
                    own.kind == "call", plant.call, plant.put
                )
        tick = 5 / forward if venue.in_dollars else 1e-4
        bids = np.maximum(np.floor((value - share * self._half) / tick), 0) * tick
        asks = np.maximum(np.ceil((value + share * self._half) / tick), 1) * tick
        prices = zip(
            bids.round(10).tolist(), asks.round(10).tolist(), forward.tolist(), strict=True
        )
        for quote in venue.quotes:
            quote["index"] = index
            if quote["kind"] != "spot":
                quote["bid"], quote["ask"], quote["forward"] = next(prices)

    def plant(self, starts, seconds, edge, seed=1, venues=tuple(HABITS)):
        """At each start, on a random venue and strike, a trade against the tightest other venue
        that pays `edge` of the index before fees: by turns in one option, and half in each."""
        rng, own = np.random.default_rng(seed), self.options.reset_index(drop=True)
        for n, start in enumerate(starts):
            _, forward, stretch = self.state(start)
            value, _ = self.values(forward, stretch)
            table = own.assign(value=value, half=self._half).pivot(
                index=["expiry", "strike"], columns="kind", values=["value", "half"]
            )
            room = table["value"] - 2 * table["half"] - edge
            taken = [(p.expiry, p.strike) for p in self.plants if p.end + 30 > start]
            free = room[(room > 0).all(axis=1) & ~room.index.isin(taken)].index
            place, sign = free[rng.integers(len(free))], rng.choice([-1, 1])
            venue = venues[rng.integers(len(venues))]
            shares = HABITS[venue][0] + min(s for v, (s, _) in HABITS.items() if v is not venue)
            call, put = shares * table["half"].loc[place]
            # So that it pays too if the dollars of a premium must be borrowed at the basis.
            basis = own.forward[own.expiry == place[0]].iloc[0] / self.spot - 1
            call, put = (call, put) + basis * table["value"].loc[place].to_numpy()
            moves = (call + edge / 2, -put - edge / 2) if n % 2 else (call + edge, 0.0)
            if not n % 2 and rng.random() < 0.5:
                moves = 0.0, put + edge
            self.plants.append(
                Plant(venue, *place, *sign * np.array(moves), start, start + seconds)
            )

    def found(self, alerts):
        """How many plants raised just one alert, with legs on two venues; and the stray alerts."""
        hits, stray = [[] for _ in self.plants], []
        for alert in alerts:
            since = (pd.Timestamp(alert["since"]) - self.start).total_seconds()
            place = pd.Timestamp(alert.get("expiry")), alert.get("strike")
            own = (
                hit
                for hit, plant in zip(hits, self.plants, strict=True)
                if (plant.expiry, plant.strike) == place
                and plant.start - 1 <= since < plant.end + 10
            )
            next(own, stray).append(alert)
        venues = [[{leg["source"] for leg in alert["legs"]} for alert in hit] for hit in hits]
        once = (
            len(own) == 1 and len(own[0]) == 2 and plant.venue.__name__.lower() in own[0]
            for own, plant in zip(venues, self.plants, strict=True)
        )
        return sum(once), stray


class Outcome(NamedTuple):
    alerts: list
    statuses: list
    vol_errors: list  # in points, at the money of the expiry nearest a month


def simulate(market, seconds, delays, restamped=(), drops=(), future=False, config=None):
    """Each stand-in's frames, once a second, through its real parser, the filter, the monitors and
    the fit, in event time. The `restamped` venues give their late prices the present time, and
    `drops` has a venue with the seconds between which it is silent, and is withdrawn after 30.
    With a `future`, Deribit quotes one, which is then the level."""
    settings = config or load_settings("crypto")
    monitored, context = new_engine("BTC", settings), Context(settings.spec, "")
    feeds = {}
    for kind in delays:
        venue = kind(quotes=market.quotes)
        feed = Listener(venue.config)
        parser = CryptoParser(crypto_venue(feed.source), feed)
        parser.read_page("BTC", text(venue.listing("BTC")).encode())
        parser.end_listing("BTC")
        feeds[kind] = venue, feed, parser
    month = int(
        np.argmin(abs(market._left - 30 * 86_400) + abs(market.options.strike - market.spot))
    )
    expiry, strike = market.options.iloc[month][["expiry", "strike"]]
    statuses, errors = [], []
    for step in range(seconds * len(feeds)):
        now, kind = step / len(feeds), [*feeds][step % len(feeds)]
        venue, feed, parser = feeds[kind]
        if silent := [
            now - start for own, start, end in drops if own is kind and start <= now < end
        ]:
            if 30 <= silent[0] < 31:
                monitored.withdraw([feed.source.name])
            continue
        market.quote_on(venue, now - delays[kind])
        stamp = int(
            (market.start.timestamp() + now - delays[kind] * (kind not in restamped)) * 1000
        )
        for channel, quotes in venue.channels().items():
            if channel:
                parser.hear(text(venue.message(channel, quotes, stamp, 10)).encode())
        if future and kind is Deribit:
            price = venue.options[0]["forward"]
            terms = {"underlying": "BTC", "kind": "future", "expiry": market.options.expiry.min()}
            feed.put(terms | {"bid": price - 10, "ask": price + 10, "time": time_of(stamp)})
        (batch,), feed.records = parse_messages(feed.records, context).batches, []
        monitored.apply(screen(batch, monitored.engine.settings.filter))
        calibration = monitored.calibrate()
        true = market.values(*market.state(now)[1:])[1][month]
        true /= math.sqrt((market._left[month] - now) / YEAR)
        statuses.append(calibration.status if calibration.status == "live" else calibration.skipped)
        errors.append(100 * abs(calibration.surface.implied_vol(strike, expiry) - true))
    alerts = {alert["id"]: alert for _, alert in monitored.alerts.drain()}
    return Outcome([*alerts.values()], statuses, errors)
