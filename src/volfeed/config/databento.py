"""The `[[sources]]` table of Databento."""

from typing import Annotated, Literal

from pydantic import Field

from volfeed.config.section import Name, Port, Secret
from volfeed.config.venues import LiveSource, Root
from volfeed.market.contracts import underlying_name
from volfeed.market.markets import market_of

OPRA, CME = "OPRA.PILLAR", "GLBX.MDP3"

Roots = Annotated[tuple[Root, ...], Field(min_length=1)]


def market_in(dataset: str, underlying: str) -> str:
    """The dataset settles what a name leaves open: CL is crude oil at CME, and a stock on OPRA."""
    if dataset == CME:
        return "future"
    return "us-index" if market_of(underlying) == "us-index" else "us-stock"


class DatabentoSource(LiveSource):
    type: Literal["databento"]
    name: Name = "databento"
    key: Secret
    dataset: Literal["OPRA.PILLAR", "GLBX.MDP3"] = "OPRA.PILLAR"
    underlyings: Roots = ("SPX",)
    # By underlying, its option roots in place of those that are built in.
    roots: dict[Root, Roots] = Field(default_factory=dict)
    interval: Literal["1s", "tick"] = "1s"
    open_interest: bool = False
    gateway: Annotated[str, Field(min_length=1)] | None = None
    port: Port = 13000

    @property
    def markets(self) -> tuple[str, ...]:
        return tuple(map(underlying_name, self.underlyings))

    @property
    def host(self) -> str:
        return self.gateway or f"{self.dataset.lower().replace('.', '-')}.lsg.databento.com"

    def market_of(self, underlying: str) -> str:
        return market_in(self.dataset, underlying)
