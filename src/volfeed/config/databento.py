"""The `[[sources]]` table of Databento."""

from typing import Annotated, Literal

from pydantic import Field

from volfeed.config.section import Name, Port, Secret
from volfeed.config.venues import LiveSource, Root
from volfeed.market.contracts import underlying_name


class DatabentoSource(LiveSource):
    type: Literal["databento"]
    name: Name = "databento"
    key: Secret
    dataset: Literal["OPRA.PILLAR", "GLBX.MDP3"] = "OPRA.PILLAR"
    underlyings: Annotated[tuple[Root, ...], Field(min_length=1)] = ("SPX",)
    gateway: str | None = None
    port: Port = 13000

    @property
    def markets(self) -> tuple[str, ...]:
        return tuple(map(underlying_name, self.underlyings))
