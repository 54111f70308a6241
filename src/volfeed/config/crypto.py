"""The `[[sources]]` tables of the crypto venues."""

from typing import Annotated, Literal

from pydantic import Field

from volfeed.config.section import Name
from volfeed.config.venues import LiveSource, Root, WebSocketUrl


class DeribitSource(LiveSource):
    type: Literal["deribit"]
    name: Name = "deribit"
    url: WebSocketUrl = "wss://www.deribit.com/ws/api/v2"
    currencies: Annotated[tuple[Root, ...], Field(min_length=1)] = ("BTC", "ETH")
    interval: Literal["agg2", "100ms"] = "agg2"
