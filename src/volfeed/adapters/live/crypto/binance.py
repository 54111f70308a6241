"""Binance: a coin's whole chain each second. Premiums are in USDT, for one contract."""

from collections.abc import Iterable, Iterator

from volfeed.adapters.live.crypto.events import Event, Index, Relist, Reply, Tick
from volfeed.adapters.live.crypto.venue import Instrument, Json, Limits, Venue, option_terms, said
from volfeed.adapters.live.feed import RefusedError
from volfeed.config.crypto import BinanceSource

# How the state of one that trades is spelled is unconfirmed, so only these are left out.
_CLOSED = ("PENDING", "PRE_", "CLOSE", "HALT", "BREAK", "DELIVER", "SETTL")


class Binance(Venue[BinanceSource]):
    # A line takes 10 messages a second, and is closed after 24 hours.
    limits = Limits(
        per_line=200, per_request=50, request_seconds=0.25, query_seconds=1, relist_seconds=300,
        line_seconds=23 * 3600,
    )  # fmt: skip

    def queries(self) -> Iterable[str]:
        return ["/eapi/v1/exchangeInfo"]

    def rows(self, page: Json) -> Iterable[Json]:
        if "optionSymbols" not in page:
            raise RefusedError(said(page["code"], page.get("msg")))
        return list(page["optionSymbols"])

    def instrument(self, row: Json) -> Instrument | None:
        name, coin = row["symbol"], row["symbol"].partition("-")[0]
        if coin not in self.source.currencies or str(row.get("status")).startswith(_CLOSED):
            return None
        terms = option_terms(coin, row["side"], row["expiryDate"], row["strikePrice"], "cash")
        channel, unit = f"{row['underlying'].lower()}@optionMarkPrice", float(row["unit"])
        return Instrument(name, terms, channel, coin, coins=unit, premium_coins=unit)

    def notices(self) -> Iterable[str]:
        return ["!optionSymbol"]

    def request(self, number: int, action: str, channels: list[str]) -> Json:
        return {"method": action.upper(), "params": channels, "id": number}

    def parts(self, message: Json) -> Iterable[Json]:
        rows = message["data"] if "stream" in message else message  # as its path wraps it or not
        return rows if isinstance(rows, list) else (rows,)

    def events(self, part: Json) -> Iterator[Event]:
        if part.get("e") == "markPrice":  # in which `b` and `a` are volatilities
            yield Tick(part["s"], part["E"], (part["bo"], part["bq"]), (part["ao"], part["aq"]))
            yield Index(part["s"].partition("-")[0], part["E"], part.get("i"))
        elif "sp" in part:
            yield from [Relist()] * (part["s"].partition("-")[0] in self.source.currencies)
        elif "result" in part:
            yield Reply(part["id"], None)
        else:
            error = part.get("error") or part
            yield Reply(part.get("id"), refusal=said(error["code"], error["msg"]))
