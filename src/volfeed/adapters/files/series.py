"""A table's option roots: each one's market, and its times and expiries by that market's terms."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time
from functools import lru_cache

from volfeed.adapters import cells
from volfeed.adapters.files.row_times import RowTimes
from volfeed.adapters.symbols import US
from volfeed.market.contracts import ContractSpec, root_name, underlying_name
from volfeed.market.instants import to_datetime
from volfeed.market.markets import BUILT_IN, market_of, terms_of
from volfeed.market.quotes import ADJUSTED

_ADJUSTED_ROOT = re.compile(r"([A-Z][A-Z.]*)\d")
_EUROPEAN = "European, as all but the quarterly series are (--column exercise=HEADER)"
_kept = lru_cache(maxsize=4096)


@dataclass(frozen=True, eq=False)
class Series:
    root: str
    name: str  # of its underlying
    source: str | None  # of an adjusted one
    spec: ContractSpec
    hours: ContractSpec  # by which the rows' times are read
    weeklies_are_european: bool


class Listing:
    """Rows repeat their roots, times and expiries, so each answer is kept. The market that is
    first found for an underlying goes into `chosen`."""

    def __init__(self, times: RowTimes, chosen: dict[str, str], closes_only: bool) -> None:
        self._times, self._chosen, self._closes_only = times, chosen, closes_only
        self.series, self.quoted = _kept(self._series), _kept(self._quoted)
        self.downloaded, self.expiry = _kept(self._downloaded), _kept(self._expiry)

    def _series(self, text: str, market: str, by_symbol: bool) -> Series:
        """A symbol's `market` holds even for a name that is built in; a layout's may not."""
        root, source = root_name(text), None
        if market == US and text.strip().startswith("/"):
            market = "future"
        if market == US and root not in BUILT_IN and (found := _ADJUSTED_ROOT.fullmatch(root)):
            root, source = found[1], root + ADJUSTED
        name = underlying_name(root)
        if market == US:
            known = market_of(name) == "us-index" or (name in BUILT_IN and not by_symbol)
            market = market_of(name) if known else "us-stock"
        self._chosen.setdefault(name, market)
        market = self._times.context.market_of(name)
        spec = hours = self._times.context.spec_of(name, market)
        if self._closes_only and spec.underlier != "spot" and spec.opens > spec.closes:
            hours = spec.model_copy(update={"opens": time(0), "closes": spec.fixing})  # settlements
        quarterly = market == "future" and spec is terms_of(name, market) and spec.monthly_fixing
        return Series(root, name, source, spec, hours, bool(quarterly))

    def _quoted(self, series: Series, cell: object, hour: str | None, night: bool) -> datetime:
        return self._times.quoted(cell, hour, series.hours, night)

    def _downloaded(self, series: Series, cell: object) -> datetime:
        return self._times.downloaded(cell, series.hours)

    def _expiry(
        self, series: Series, now: datetime, cell: object, unit: str, morning: str
    ) -> tuple[object, bool]:
        """With whether it is European, where the standard series is not."""
        spec, told = series.spec, morning in ("0", "1")
        expiry, european = self._times.expiry(cell, unit, now, spec), False
        if expiry is not None and (told or series.weeklies_are_european):
            day = cells.moment(expiry, self._times.context.day_first)
            day = date(day.year, day.month, day.day)
            if told:
                expiry = to_datetime(spec.fixing_instant(day, monthly=morning == "1"))
            if european := series.weeklies_are_european and not spec.is_monthly(day):
                self._times.assume("exercise", _EUROPEAN)
        return expiry, european
