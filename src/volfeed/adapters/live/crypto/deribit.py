"""Deribit: JSON-RPC over the socket, for the listing too."""

from collections.abc import Iterable, Iterator
from typing import ClassVar

from volfeed.adapters.live.crypto.events import Event, Index, Relist, Reply, Send, Tick, time_of
from volfeed.adapters.live.crypto.venue import Instrument, Json, Limits, Venue, option_terms, said
from volfeed.adapters.live.feed import FeedError, RefusedError
from volfeed.config.crypto import STABLECOINS, DeribitSource

_PAUSES = {10028: 10.0, 10066: 10.0, 11051: 30.0, 13025: 30.0, 13503: 30.0}
_OPEN = ("open", "created", "started")
_KINDS = ("option", "future")


def _rpc(number: int, method: str, **params: object) -> Json:
    return {"jsonrpc": "2.0", "id": number, "method": f"public/{method}", "params": params}


class Deribit(Venue[DeribitSource]):
    # A request may be 32 kB. There may be 3.3 subscriptions and one listing a second.
    limits = Limits(
        per_line=100_000, per_request=250, request_seconds=0.35, query_seconds=1, relist_seconds=600
    )
    greeting: ClassVar[Json] = _rpc(0, "set_heartbeat", interval=10)

    def queries(self) -> Iterable[str]:
        currencies = dict.fromkeys(name.rpartition("_")[2] for name in self.source.currencies)
        return [f"{kind}.{currency}" for kind in _KINDS for currency in currencies]

    def call(self, number: int, query: str) -> Json:
        kind, currency = query.split(".", 1)
        return _rpc(number, "get_instruments", currency=currency, kind=kind, expired=False)

    def rows(self, page: Json) -> Iterable[Json]:
        if error := page.get("error"):
            raise RefusedError(said(error.get("code"), error.get("message")))
        return list(page["result"])

    def instrument(self, row: Json) -> Instrument | None:
        name, coin = row["instrument_name"], row["base_currency"]
        linear = (counter := row.get("quote_currency")) in STABLECOINS
        underlying, premium = (f"{coin}_{counter}", "cash") if linear else (coin, "coin")
        wanted = underlying in self.source.currencies or (
            linear and counter in self.source.currencies
        )
        if not wanted or row["kind"] not in _KINDS or row.get("settlement_period") == "perpetual":
            return None
        channel, expiry = f"ticker.{name}.{self.source.interval}", row["expiration_timestamp"]
        if row["kind"] == "future":
            terms = {"underlying": underlying, "kind": "future", "expiry": time_of(expiry)}
            return Instrument(name, terms, channel, coins=1.0 if linear else None)
        terms = option_terms(underlying, row["option_type"], expiry, row["strike"], premium)
        index = row.get("price_index") or f"{coin.lower()}_usd"
        return Instrument(name, terms, channel, index, f"deribit_price_index.{index}")

    def notices(self) -> Iterable[str]:
        return ["platform_state", *(f"instrument.state.{query}" for query in self.queries())]

    def request(self, number: int, action: str, channels: list[str]) -> Json:
        return _rpc(number, action, channels=channels)

    def events(self, part: Json) -> Iterator[Event]:
        if part.get("method") == "subscription":
            yield from self._notified(part["params"]["channel"], part["params"]["data"])
        elif part.get("method") == "heartbeat":
            if part["params"]["type"] == "test_request":
                yield Send(_rpc(0, "test"))
        elif error := part.get("error"):
            cause = said(error.get("code"), error.get("message"))
            if error.get("code") in _PAUSES:
                raise FeedError(cause, _PAUSES[error["code"]])
            yield Reply(part.get("id"), refusal=cause)
        else:
            result = part["result"] if isinstance(part["result"], list) else ()
            yield Reply(part["id"], [channel for channel in result if isinstance(channel, str)])

    def _notified(self, channel: str, data: Json) -> Iterator[Event]:
        family, _, rest = channel.partition(".")
        if family == "ticker":
            open_for_trade = data.get("state", "open") == "open"
            bid, ask = (
                (data[f"best_{side}_price"], data.get(f"best_{side}_amount")) * open_for_trade
                for side in ("bid", "ask")
            )
            yield Tick(
                data["instrument_name"], data["timestamp"], bid, ask, data.get("open_interest")
            )
        elif family == "deribit_price_index":
            yield Index(rest, data["timestamp"], data["price"])
        elif family == "instrument":
            yield Relist()
            if data["state"] not in _OPEN:
                yield Tick(data["instrument_name"], data["timestamp"])
        elif family != "platform_state":
            raise ValueError(f"the channel {channel[:60]} is unknown")
        elif data.get("maintenance") or (data.get("locked") and self._takes(data["price_index"])):
            raise FeedError("the venue is locked or under maintenance", 30.0)

    def _takes(self, index: str) -> bool:
        names = index.upper().removesuffix("_USD"), index.upper().rpartition("_")[2]
        return any(name in self.source.currencies for name in names)
