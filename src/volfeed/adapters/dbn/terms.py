"""A contract's terms, from its definition, or on OPRA from its symbol alone."""

import re
from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import NamedTuple, Self

import databento_dbn as dbn

from volfeed.adapters import cells
from volfeed.adapters.context import SpecOf
from volfeed.config.databento import OPRA, market_in
from volfeed.market.contracts import WEEKLY_ROOTS, ContractSpec, root_name
from volfeed.market.instants import SECOND, to_datetime
from volfeed.market.quotes import ADJUSTED, Kind

_KINDS = {"C": Kind.CALL, "P": Kind.PUT, "F": Kind.FUTURE}  # the other classes are spreads
_STYLES = {"A": True, "E": False}  # whether American, by the third letter of a CFI code
_OCC = re.compile(r"([A-Z0-9]{1,6}) *(\d{6})([CP])(\d{8})", re.ASCII)
_ADJUSTED_ROOT = re.compile(r"\d?([A-Z]+)\d?")
_MONTH_AND_YEAR = re.compile(r"[FGHJKMNQUVXZ]\d\d?$")


class Definition(NamedTuple):
    instrument_id: int
    time: int
    symbol: str
    action: str  # A to add, M to modify, D to delete
    instrument_class: str
    asset: str
    underlying: str
    expiration: int
    strike: int
    cfi: str

    @classmethod
    def of(
        cls, own: dbn.InstrumentDefMsg | dbn.InstrumentDefMsgV1 | dbn.InstrumentDefMsgV2
    ) -> Self:
        return cls(
            own.instrument_id, own.ts_recv, own.raw_symbol, str(own.security_update_action),
            str(own.instrument_class), own.asset, own.underlying, own.expiration, own.strike_price,
            own.cfi,
        )  # fmt: skip


class Owner(NamedTuple):
    """What the quotes of one batch share."""

    underlying: str
    source: str
    market: str


class Contract(NamedTuple):
    owner: Owner
    root: str
    kind: Kind
    expiry: int
    strike: float
    american: bool


# From a root, and that of the future which it delivers, to its underlying; None if not wanted.
Naming = Callable[[str, str], str | None]


class Terms:
    """None stands for what is left out, and a `ValueError` for what makes no sense."""

    def __init__(self, dataset: str, source: str, spec_of: SpecOf, naming: Naming) -> None:
        self._dataset, self._source, self._spec_of, self._naming = dataset, source, spec_of, naming
        kept = lru_cache(maxsize=65_536)
        self._product, self._fixing = kept(self._product_of), kept(self._fixing_of)

    def is_told_by(self, symbol: str) -> bool:
        return self._dataset == OPRA and _OCC.fullmatch(symbol) is not None

    def of_symbol(self, symbol: str) -> Contract | None:
        if not (found := _OCC.fullmatch(symbol)):
            raise ValueError("its symbol is not in OCC's form")
        asset, day, side, strike = found.groups()
        if not (product := self._product(asset, "")):
            return None
        if not int(strike):
            raise ValueError("its strike is 0")
        owner, root, spec = product
        terms = self._fixing(asset, day), int(strike) / 1000, spec.exercise == "american"
        return Contract(owner, root, _KINDS[side], *terms)

    def of_definition(self, own: Definition) -> Contract | None:
        if (kind := _KINDS.get(own.instrument_class)) is None or own.action == "D":
            return None
        if self._dataset == OPRA:  # whose `expiration` is only a date, at midnight UTC
            return self.of_symbol(own.symbol)
        if not (product := self._product(own.asset, own.underlying)):
            return None
        owner, root, spec = product
        if not 0 < own.expiration < cells.LATEST:
            raise ValueError("it has no expiration")
        expiry = own.expiration // SECOND * SECOND
        if kind == Kind.FUTURE:
            # A future is paired with options by their dates. Where each expiry has its own, that
            # picks the wrong one for gold, and for the weeklies just before a future's last day.
            return None if spec.per_expiry else Contract(owner, root, kind, expiry, 0.0, False)
        if not 0 < own.strike < dbn.UNDEF_PRICE:
            raise ValueError("its strike is undefined, or not positive")
        if (american := _STYLES.get(own.cfi[2:3])) is None:
            weekly = spec.monthly_fixing and to_datetime(expiry).astimezone(spec.zone).hour >= 12
            american = spec.exercise == "american" and not weekly
        return Contract(owner, root, kind, expiry, own.strike / dbn.FIXED_PRICE_SCALE, american)

    def _product_of(self, asset: str, delivered: str) -> tuple[Owner, str, ContractSpec] | None:
        root = usual = root_name(asset)
        if self._dataset == OPRA and (found := _ADJUSTED_ROOT.fullmatch(root)):
            usual = found[1]
        future = _MONTH_AND_YEAR.sub("", delivered)
        if (name := self._naming(usual, future)) is None:
            return None
        market = market_in(self._dataset, name)
        owner = Owner(name, self._source if usual == root else root + ADJUSTED, market)
        return owner, root, self._spec_of(name, market)

    def _fixing_of(self, asset: str, day: str) -> int:
        """The root tells the hour: on one Friday SPX fixes at the open, and SPXW at the close."""
        product = self._product(asset, "")
        assert product
        _, root, spec = product
        expiry = date(2000 + int(day[:2]), int(day[2:4]), int(day[4:]))
        return spec.fixing_instant(expiry, monthly=root not in WEEKLY_ROOTS)
