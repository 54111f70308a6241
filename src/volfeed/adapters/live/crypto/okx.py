"""OKX: the top of each option's book. Premiums are in coin, or in dollars in the `_UM` families."""

from collections.abc import Iterable, Iterator

from volfeed.adapters.live.crypto.events import Event, Index, Relist, Renew, Reply, Tick
from volfeed.adapters.live.crypto.venue import Instrument, Json, Limits, Venue, option_terms, said
from volfeed.adapters.live.feed import RefusedError
from volfeed.config.crypto import OkxSource

_LISTING = "/api/v5/public/instruments?instType=OPTION&instFamily="
_UPGRADE = "64008"  # a minute before the line is closed
_TOO_FAST = "50011"


class Okx(Venue[OkxSource]):
    # A request may be 64 kB. A line's channels are capped, at a figure that is not published.
    limits = Limits(
        per_line=500, per_request=250, request_seconds=0.05, query_seconds=0.15, relist_seconds=60,
        requests_an_hour=480, idle_seconds=60, full_codes=(4008, 4009),
    )  # fmt: skip
    ping = "ping"

    def queries(self) -> Iterable[str]:
        return [_LISTING + family for family in self._families()]

    def rows(self, page: Json) -> Iterable[Json]:
        if (code := str(page["code"])) != "0":
            raise RefusedError(said(code, page.get("msg")), 2.0 * (code == _TOO_FAST))
        return list(page["data"])

    def instrument(self, row: Json) -> Instrument | None:
        name, family = row["instId"], row["instFamily"]
        if row["state"] != "live" or family not in self._families():
            return None
        coin, linear = family.partition("-")[0], family.endswith("_UM")
        premium, index = "cash" if linear else "coin", f"{coin}-USD"
        terms = option_terms(coin, row["optType"], row["expTime"], row["stk"], premium)
        terms |= {"source": f"{self.source.name}-usd"} if linear else {}
        coins = float(row["ctVal"]) * float(row["ctMult"])
        return Instrument(name, terms, f"bbo-tbt:{name}", index, f"index-tickers:{index}", coins)

    def notices(self) -> Iterable[str]:
        return ["instruments:OPTION"]

    def request(self, number: int, action: str, channels: list[str]) -> Json:
        arguments = [
            {"channel": channel, "instType" if channel == "instruments" else "instId": name}
            for channel, name in (own.split(":", 1) for own in channels)
        ]
        return {"id": str(number), "op": action, "args": arguments}

    def parts(self, message: Json) -> Iterable[Json]:
        if "event" in message:
            return (message,)
        return [{"arg": message["arg"], "row": row} for row in message["data"]]

    def events(self, part: Json) -> Iterator[Event]:
        event, argument, row = part.get("event"), part.get("arg", {}), part.get("row")
        channel, name = argument.get("channel"), argument.get("instId") or argument.get("instType")
        if event == "subscribe":  # one for each channel
            yield Reply(part.get("id"), [f"{channel}:{name}"], whole=False)
        elif event == "error":  # which does not say of which
            yield Reply(part.get("id"), refusal=said(part["code"], part.get("msg")), whole=False)
        elif event in ("notice", "unsubscribe"):
            yield from [Renew()] * (str(part.get("code")) == _UPGRADE)
        elif event is None and channel == "bbo-tbt":
            bid, ask = ((row.get(side) or [()])[0][:2] for side in ("bids", "asks"))
            yield Tick(name, row["ts"], bid, ask)
        elif event is None and channel == "index-tickers":
            yield Index(name, row["ts"], row["idxPx"])
        elif event is None and channel == "instruments":
            yield from [Relist()] * (row["instFamily"] in self._families())
        else:
            raise ValueError(f"{str(event or channel)[:60]} is no known event or channel")

    def _families(self) -> list[str]:
        """Both have one index, and may share a date and a strike. Not each coin has both."""
        return [f"{coin}-USD{kind}" for coin in self.source.currencies for kind in ("", "_UM")]
