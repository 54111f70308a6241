"""The `[[sources]]` tables of the crypto venues."""

from typing import Annotated, ClassVar, Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from volfeed.config.section import Name
from volfeed.config.venues import LiveSource, Root, WebSocketUrl, WebUrl

STABLECOINS = ("USDC", "USDT")


class CryptoSource(LiveSource):
    fee: ClassVar[float] = 0.0003  # a taker's for one option, as a share of the coin's price

    url: WebSocketUrl
    currencies: Annotated[tuple[Root, ...], Field(min_length=1)] = ("BTC", "ETH")

    @property
    def markets(self) -> tuple[str, ...]:
        return tuple(name for name in self.currencies if name not in STABLECOINS)


class DeribitSource(CryptoSource):
    type: Literal["deribit"]
    name: Name = "deribit"
    url: WebSocketUrl = "wss://www.deribit.com/ws/api/v2"
    interval: Literal["agg2", "100ms"] = "agg2"


class DollarSource(CryptoSource):
    """Of a venue that quotes some of a coin's options in dollars."""

    rest_url: WebUrl


class OkxSource(DollarSource):
    type: Literal["okx"]
    name: Name = "okx"
    url: WebSocketUrl = "wss://ws.okx.com/ws/v5/public"
    rest_url: WebUrl = "https://www.okx.com"


class BybitSource(DollarSource):
    type: Literal["bybit"]
    name: Name = "bybit"
    url: WebSocketUrl = "wss://stream.bybit.com/v5/public/option"
    rest_url: WebUrl = "https://api.bybit.com"


class BinanceSource(DollarSource):
    type: Literal["binance"]
    name: Name = "binance"
    url: WebSocketUrl = "wss://fstream.binance.com/market/stream"
    rest_url: WebUrl = "https://eapi.binance.com"

    @field_validator("url")
    @classmethod
    def _with_its_path(cls, url: str) -> str:
        """On any other, the chain's stream is granted and then silent."""
        return url if urlsplit(url).path.strip("/") else f"{url.rstrip('/')}/market/stream"
