"""What a reader knows beside the records."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, Self

from volfeed.adapters import cells
from volfeed.config.settings import Settings
from volfeed.config.sources import checked_encoding
from volfeed.market.contracts import ContractSpec
from volfeed.market.markets import checked_market


class SpecOf(Protocol):
    def __call__(self, underlying: str, chosen: str = "", /) -> ContractSpec: ...


@dataclass(frozen=True)
class Context:
    """Contract terms, values for absent fields, and how the cells are written."""

    spec_of: SpecOf
    source: str
    underlying: str | None = None
    time: object = None
    decimal_comma: bool = False
    day_first: bool | None = None
    columns: tuple[tuple[str, str], ...] = ()  # a field, and the file's heading for it
    expiry: object = None
    market: str = ""  # as the user has named it
    chosen: Mapping[str, str] = field(default_factory=dict)  # by a file's layout, for each name
    rates_of: Callable[[str], list[tuple[float, float]]] = lambda _: []  # the configured curve
    encoding: str | None = None

    @classmethod
    def of_file(
        cls, settings: Settings, source: str = "", *, underlying: str | None = None,
        as_of: object = None, expiry: object = None, market: str | None = None,
        columns: Mapping[str, str] | None = None, day_first: bool | None = None,
        encoding: str | None = None,
    ) -> Self:  # fmt: skip
        """Make one from the user's own arguments, which are checked."""
        cells.check_arguments(as_of, expiry, day_first)
        return cls(
            settings.in_market(market).spec, source, underlying,
            time=None if as_of is None else cells.moment(as_of, day_first), day_first=day_first,
            columns=tuple((columns or {}).items()), expiry=expiry,
            market=checked_market(market) if market else "",
            rates_of=lambda name: settings.calibration(name).carry.zero_rates,
            encoding=checked_encoding(encoding) if encoding else None,
        )  # fmt: skip

    def market_of(self, underlying: str) -> str:
        return self.market or self.chosen.get(underlying, "")
