"""Volatilities in place of prices, as a European call and put at each point, by Black's formula."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from volfeed.adapters import cells
from volfeed.adapters.context import Context
from volfeed.adapters.files.headings import VOLS
from volfeed.adapters.files.vol_grids import delta_of
from volfeed.adapters.quote_records import SIDES
from volfeed.market.contracts import ContractSpec, underlying_name
from volfeed.market.instants import YEAR
from volfeed.numerics.normal import normal_quantiles
from volfeed.pricing import black

_HALF_SPREAD = 0.0025  # of a lone volatility
_LEVEL = 100.0
_MOST_VOL = 20.0
_PERCENT = {"implied_vol": 3.0, "delta": 1.0, "moneyness": 5.0, "rate": 0.5, "dividend_yield": 0.5}

Row = dict[str, Any]


class VolPricer:
    """Each column is in percent or in fractions throughout, which its first `rows` tell."""

    def __init__(
        self, rows: Sequence[Row], context: Context, assume: Callable[[str, str], None]
    ) -> None:
        self._context, self._assume, self._units = context, assume, dict[str, float]()
        for field, limit in _PERCENT.items():
            group = VOLS if field == "implied_vol" else [field]
            sizes = [abs(own) for row in rows for name in group if (own := self._raw(row, name))]
            self._units |= dict.fromkeys(group, 0.01 if sizes and np.median(sizes) > limit else 1.0)

    def quotes(self, row: Row, spec: ContractSpec, years_to: int) -> list[Row]:
        """`years_to` is the time to the row's expiry, in nanoseconds."""
        vol, low, high = (self._fraction(row, n) for n in ("implied_vol", "bid_vol", "ask_vol"))
        if not (low > 0 or high > 0):
            low, high = vol * (1 - _HALF_SPREAD), vol * (1 + _HALF_SPREAD)
        if not (quoted := [own for own in (low, high) if own > 0]):
            return []
        vol = vol if vol > 0 else sum(quoted) / len(quoted)
        if vol > _MOST_VOL or years_to <= 0:
            raise ValueError("it has expired" if years_to <= 0 else f"a volatility of {vol:.0%}")
        years = years_to / YEAR
        forward, discount = self._carry(row, spec, years)
        strike = self._strike(row, forward, vol * math.sqrt(years))
        self._assume(
            "prices",
            "the file has volatilities: they are priced as European options by Black's formula, "
            f"and a lone one is taken as good to {_HALF_SPREAD:.2%} of itself",
        )
        kept = {name: row.get(name) for name in ("time", "underlying", "expiry", "source")}
        x, sides = np.array(strike / forward), {"bid": low, "ask": high}
        values = {n: black.time_value(x, own * years**0.5) for n, own in sides.items() if own > 0}
        return [
            kept
            | {"kind": kind, "strike": strike, "exercise": "european", "premium": "cash"}
            | {
                side: discount * forward * float(value + black.intrinsic(x, kind == "call"))
                for side, value in values.items()
            }
            for kind in ("call", "put")
        ]

    def _carry(self, row: Row, spec: ContractSpec, years: float) -> tuple[float, float]:
        rate = self._fraction(row, "rate")
        curve = self._context.rates_of(underlying_name(row["underlying"]))
        if spec.premium != "cash":
            rate = 0.0
        elif curve:
            rate = float(np.interp(years, *np.array(curve).T))
        elif math.isnan(rate):
            rate = 0.0
            self._assume("rate", "0%, as the file has none (carry.rate, or --column rate=HEADER)")
        forward, spot = (self._raw(row, name) for name in ("forward", "spot"))
        if not forward > 0 and spot > 0:
            paid = self._fraction(row, "dividend_yield")
            drift = (rate - (0.0 if math.isnan(paid) else paid)) * (spec.underlier == "spot")
            forward = spot * math.exp(drift * years)
            self._assume("forward", "the spot, grown at the rate (--column forward=HEADER)")
        elif not forward > 0:
            if not cells.is_absent(row.get("strike")):
                raise ValueError("a volatility by strike needs a forward or a spot beside it")
            forward = _LEVEL
            self._assume("forward", f"{_LEVEL:g}, as the file has none (--column forward=HEADER)")
        return forward, math.exp(-rate * years)

    def _strike(self, row: Row, forward: float, sd: float) -> float:
        if (strike := self._raw(row, "strike")) > 0:
            return strike
        if (moneyness := self._fraction(row, "moneyness")) > 0:
            spot = self._raw(row, "spot")
            self._assume("moneyness", f"the strike over the {'spot' if spot > 0 else 'forward'}")
            return moneyness * (spot if spot > 0 else forward)
        self._assume("delta", "Black's by the forward, undiscounted; at the money is the forward")
        if (label := delta_of(str(row.get("delta")))) == "ATM":
            return forward
        delta = self._fraction({"delta": label} if label else row, "delta")
        if not 0 < abs(delta) < 1:
            raise ValueError("it has no strike, moneyness, or delta between -1 and 1")
        if delta < 0 or SIDES.get(str(row.get("kind")).strip().lower()) == "put":
            delta = 1 - abs(delta)
        return forward * math.exp(sd * sd / 2 - sd * normal_quantiles(delta))

    def _fraction(self, row: Row, name: str) -> float:
        cell = str(row.get(name)).strip()
        unit = 0.01 if cell.endswith("%") else self._units[name]
        return unit * cells.number(cell.rstrip("%"), self._context.decimal_comma)

    def _raw(self, row: Row, name: str) -> float:
        """0 for what is no number."""
        value = cells.number_or_nan(row.get(name), self._context.decimal_comma)
        return 0.0 if math.isnan(value) else value
