"""One `[[sources]]` table for each kind of adapter."""

from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, Discriminator, Field, NonNegativeFloat, PositiveFloat, Tag

from volfeed.config import crypto, databento, venues
from volfeed.config.section import Name, Section
from volfeed.errors import InputError
from volfeed.market.markets import checked_market


def checked_encoding(name: str) -> str:
    """Refuse a name that is not that of a text encoding."""
    try:
        "a".encode(name)
    except (LookupError, ValueError, TypeError):
        raise InputError(f"encoding {name!r} is unknown: give one such as cp949 or gbk") from None
    return name


class FileSource(Section):
    type: Literal["file"]
    name: Name = "file"
    path: Path
    underlying: str | None = None
    as_of: str | None = None
    expiry: str | None = None
    market: Annotated[str, AfterValidator(checked_market)] | None = None
    speed: PositiveFloat | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    day_first: bool | None = None
    encoding: Annotated[str, AfterValidator(checked_encoding)] | None = None
    follow: bool = False


class SimulatorSource(Section):
    type: Literal["simulator"]
    name: Name = "simulator"
    underlyings: Annotated[tuple[Literal["KOSPI200", "SPX"], ...], Field(min_length=1)] = (
        "KOSPI200",
        "SPX",
    )
    seed: Annotated[int, Field(ge=0)] = 1
    step_seconds: Annotated[float, Field(ge=0.01, le=60)] = 0.25
    bad_print_share: Annotated[float, Field(ge=0, le=0.5)] = 0.002
    # The period of each kind of planted event; 0 plants none.
    parity_violation_seconds: NonNegativeFloat = 40.0
    regime_shift_seconds: NonNegativeFloat = 600.0


_Tagged = (
    Annotated[FileSource, Tag("file")]
    | Annotated[SimulatorSource, Tag("simulator")]
    | Annotated[crypto.DeribitSource, Tag("deribit")]
    | Annotated[crypto.OkxSource, Tag("okx")]
    | Annotated[crypto.BybitSource, Tag("bybit")]
    | Annotated[crypto.BinanceSource, Tag("binance")]
    | Annotated[venues.MqttSource, Tag("mqtt")]
    | Annotated[venues.KisSource, Tag("kis")]
    | Annotated[venues.IbkrSource, Tag("ibkr")]
    | Annotated[venues.FixSource, Tag("fix")]
    | Annotated[databento.DatabentoSource, Tag("databento")]
    | Annotated[venues.PluginSource, Tag("adapter")]
)
_TAGS = [get_args(own)[1].tag for own in get_args(_Tagged)]


def _type_of(table: Any) -> str:
    kind = table.get("type") if isinstance(table, dict) else getattr(table, "type", None)
    return str(kind) if kind in _TAGS else "adapter"


Source = Annotated[_Tagged, Discriminator(_type_of)]
