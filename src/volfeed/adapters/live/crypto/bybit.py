"""Bybit: each option's ticker. Premiums are in USDT or USDC, for one coin."""

from collections.abc import Iterable, Iterator

from volfeed.adapters.live.crypto.events import Event, Index, Reply, Tick
from volfeed.adapters.live.crypto.venue import Instrument, Json, Limits, Venue, option_terms, said
from volfeed.adapters.live.feed import RefusedError
from volfeed.config.crypto import BybitSource

_LISTING = "/v5/market/instruments-info?category=option&limit=1000&baseCoin="
_TOO_FAST = 10006


class Bybit(Venue[BybitSource]):
    # A line takes 21,000 characters of topics. No channel tells of new strikes.
    limits = Limits(
        per_line=450, per_request=100, request_seconds=0.05, query_seconds=0.05, relist_seconds=30
    )
    ping = '{"op":"ping"}'

    def queries(self) -> Iterable[str]:
        return [_LISTING + coin for coin in self.source.currencies]

    def rows(self, page: Json) -> Iterable[Json]:
        if code := page["retCode"]:
            raise RefusedError(said(code, page.get("retMsg")), 5.0 * (code == _TOO_FAST))
        return list(page["result"]["list"])

    def next_page(self, query: str, page: Json) -> str | None:
        cursor = page["result"].get("nextPageCursor")  # which is percent-encoded already
        return f"{query}&cursor={cursor}" if cursor and page["result"]["list"] else None

    def instrument(self, row: Json) -> Instrument | None:
        name, coin = row["symbol"], row["baseCoin"]
        if row["status"] != "Trading" or coin not in self.source.currencies:
            return None
        strike = name.split("-")[2]
        terms = option_terms(coin, row["optionsType"], row["deliveryTime"], strike, "cash")
        terms |= {"source": f"{self.source.name}-usdc"} if row["settleCoin"] == "USDC" else {}
        return Instrument(name, terms, f"tickers.{name}", _index_of(name))

    def request(self, number: int, action: str, channels: list[str]) -> Json:
        return {"req_id": str(number), "op": action, "args": channels}

    def parts(self, message: Json) -> Iterable[Json]:
        rows = message.get("data")  # documented as a list, and recorded as one object
        return [message | {"data": row} for row in rows] if isinstance(rows, list) else (message,)

    def events(self, part: Json) -> Iterator[Event]:
        data = part.get("data") or {}
        if str(part.get("topic")).startswith("tickers."):
            name, time = data["symbol"], part["ts"]
            bid, ask = ((data[f"{side}Price"], data[f"{side}Size"]) for side in ("bid", "ask"))
            yield Tick(name, time, bid, ask, data.get("openInterest"))
            yield Index(_index_of(name), time, data.get("indexPrice"))
        elif part.get("op") not in ("ping", "pong"):
            granted, refused = data.get("successTopics") or (), data.get("failTopics") or ()
            failed = not part["success"] or refused
            words = str(part.get("ret_msg") or "it is among the failTopics")[:200]
            yield Reply(
                None, [*map(str, granted)], words * bool(failed), [*map(str, refused)], False
            )


def _index_of(name: str) -> str:
    return name.partition("-")[0] + ("USDT" if name.endswith("-USDT") else "USDC")
