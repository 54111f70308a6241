"""The simulated products, and the contracts that they list on a given day."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from volfeed.adapters.simulator.true_prices import Regime
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR, to_datetime
from volfeed.market.quotes import Kind, blank_records
from volfeed.numerics.arrays import Records

_MONTHS, _WEEKS = 6, 2
_STANDARD_DEVIATIONS = (-4.5, 2.5)
_STRIKES = 45
_MOST_INTEREST = 20_000  # contracts


class Product(NamedTuple):
    spot: float
    rate: float
    dividend_yield: float
    regime: Regime
    strike_step: float
    future_tick: float


PRODUCTS = {
    "KOSPI200": Product(350.0, 0.03, 0.015, Regime(0.19, 0.21, 0.9), 2.5, 0.05),
    "SPX": Product(5000.0, 0.045, 0.013, Regime(0.15, 0.19, 0.5), 5.0, 0.25),
}


def listed_options(product: Product, spec: ContractSpec, spot: float, now: int) -> Records:
    """A call and a put at each strike of two weekly and six monthly expiries."""
    rows = []
    for expiry in sorted({*_weeklies(spec, now), *_monthlies(spec, now, 1)[:_MONTHS]}):
        sd = product.regime.long_vol * np.sqrt((expiry - now) / YEAR)
        low, high = spot * np.exp(sd * np.array(_STANDARD_DEVIATIONS))
        step = product.strike_step * np.ceil((high - low) / _STRIKES / product.strike_step)
        strikes = step * np.arange(low // step - 1, high // step + 3)
        rows += [(expiry, kind, strike) for kind in (Kind.CALL, Kind.PUT) for strike in strikes]
    records = blank_records(len(rows))
    records["expiry"], records["kind"], records["strike"] = zip(*rows, strict=True)
    years = (records["expiry"] - now) / YEAR
    sds = np.log(records["strike"] / spot) / (product.regime.long_vol * np.sqrt(years))
    interest = np.exp(-((sds + 0.5) ** 2) / 3) / (1 + 4 * years)  # most in the near puts' strikes
    records["open_interest"], records["volume"] = np.round(_MOST_INTEREST * interest), 0.0
    return records


def front_future(spec: ContractSpec, now: int) -> int:
    return _monthlies(spec, now, 3)[0]


def _monthlies(spec: ContractSpec, now: int, every: int) -> list[int]:
    today = to_datetime(now)
    months = (divmod(today.year * 12 + today.month - 1 + n, 12) for n in range(_MONTHS + 1))
    days = (spec.monthly_expiry(y, m + 1) for y, m in months if (m + 1) % every == 0)
    return _ahead([spec.fixing_instant(day) for day in days], now)


def _weeklies(spec: ContractSpec, now: int) -> list[int]:
    today = to_datetime(now).date()
    first = today + timedelta((spec.monthly_weekday - today.weekday()) % 7)
    days = (first + timedelta(weeks=n) for n in range(_WEEKS + 1))
    fixings = [spec.fixing_instant(spec.business_day_on_or_before(day)) for day in days]
    return _ahead(fixings, now)[:_WEEKS]


def _ahead(expiries: list[int], now: int) -> list[int]:
    return [expiry for expiry in expiries if expiry > now + 600 * SECOND]
