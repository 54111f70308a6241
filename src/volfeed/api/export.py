"""A surface for other systems: as a grid, and as QuantLib's objects."""

import math
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from volfeed.api.local_vol_table import local_vol_steps
from volfeed.errors import InputError
from volfeed.surface.surface import VolSurface, level_of, local_vols, require_one_underlying

_MONEYNESS = np.linspace(0.5, 1.5, 41).round(3)
_YEAR = timedelta(days=365)
_DAILY = 63  # days, for which each has its own local volatility
_WEEK_PER = 140  # days: one volatility lasts a week longer for each so many that it lies ahead
_EDGE = 1e-12  # years, over which one step's volatility gives way to the next's


def to_grid(surface: VolSurface) -> pd.DataFrame:
    """Implied and local volatility at each listed expiry, for moneyness 0.5 to 1.5."""
    parts = []
    for expiry in surface.expiries:
        forward = surface.forward(expiry)
        strikes = forward * _MONEYNESS
        columns = {
            "expiry": expiry.isoformat(),
            "years": (expiry - surface.as_of) / _YEAR,
            "forward": forward,
            "moneyness": _MONEYNESS,
            "strike": strikes,
            "implied_vol": surface.implied_vol(strikes, expiry),
            "local_vol": local_vols(surface, strikes, expiry),
            "extrapolated": surface.is_extrapolated(strikes, expiry),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def to_quantlib(surface: VolSurface) -> Any:
    """A `BlackScholesMertonProcess` with implied and local volatility, as of the surface's date.

    QuantLib counts whole days, here in UTC. Each date has the prices of its last expiry, or else
    those at the hour of the next expiry.
    """
    require_one_underlying(surface, "one process for all expiries")
    try:
        import QuantLib as ql
    except ImportError:
        raise InputError("this needs QuantLib: pip install QuantLib") from None
    today = surface.as_of.date()
    listed = {(at.date() - today).days: at for at in surface.expiries if at.date() > today}
    if not listed:
        raise InputError("QuantLib needs an expiry after the surface's date")
    start, spot = ql.Date(today.day, today.month, today.year), level_of(surface)
    daily = _each_day(surface, listed)
    return _process_class(ql)(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *_curves(ql, surface, start, spot, daily),
        _implied_vols(ql, surface, start, spot, {day: daily[day] for day in listed}),
        _local_vols(ql, surface, start, {day: daily[day] for day in _knots([*listed])}),
    )


def _each_day(surface: VolSurface, listed: dict[int, datetime]) -> dict[int, float]:
    """The surface's time, in years, that each day up to the last expiry stands for."""
    return {
        day: (listed[end] - timedelta(days=end - day) - surface.as_of) / _YEAR
        for start, end in pairwise([0, *listed])
        for day in range(start + 1, end + 1)
    }


def _knots(listed: list[int]) -> list[int]:
    """The days that local volatility is exact for: all at first, and then whole weeks apart.

    Far out an engine's steps are longer than a day, and might all fall on weekends.
    """
    knots = {*range(1, min(_DAILY, listed[-1])), *listed}
    for start, end in pairwise([0, *listed]):
        stride = 7 * max(start // _WEEK_PER, 1)
        knots |= {*range(end, max(start + stride // 2, _DAILY - 1), -stride)}
    return sorted(knots)


def _curves(
    ql: Any, surface: VolSurface, start: Any, spot: float, years: dict[int, float]
) -> list[Any]:
    """Of dividends and of interest. They are daily, so the forward drops on each ex-date."""
    dates = [start + day for day in (0, *years)]
    discounts = np.array([*map(surface.discount, years.values())])
    yields = discounts * [surface.forward(at) / spot for at in years.values()]
    return [
        ql.YieldTermStructureHandle(
            ql.DiscountCurve(dates, [1.0, *own.tolist()], ql.Actual365Fixed())
        )
        for own in (yields, discounts)
    ]


def _implied_vols(
    ql: Any, surface: VolSurface, start: Any, spot: float, years: dict[int, float]
) -> Any:
    ends = min(years.values()), max(years.values())
    first, last = (surface.implied_vol(spot, at) * math.sqrt(at) for at in ends)
    strikes = spot * np.exp(
        first * np.sinh(np.linspace(-1, 1, 1201) * math.asinh(7 * last / first))
    )
    vols = [
        surface.implied_vol(strikes, at) * math.sqrt(at * 365 / day) for day, at in years.items()
    ]
    grid = ql.BlackVarianceSurface(
        start,
        ql.NullCalendar(),
        [start + day for day in years],
        strikes.tolist(),
        ql.Matrix(np.array(vols).T.tolist()),
        ql.Actual365Fixed(),
    )
    grid.enableExtrapolation()
    return ql.BlackVolTermStructureHandle(grid)


def _local_vols(ql: Any, surface: VolSurface, start: Any, years: dict[int, float]) -> Any:
    """QuantLib interpolates in time, so each step is given at both its ends.

    A step begins just early, because Monte Carlo looks at the start of its own steps.
    """
    steps = [*local_vol_steps(surface, years)]
    edges = [(max(own.start / 365 - _EDGE, 0.0), own.end / 365 - 2 * _EDGE) for own in steps]
    table = ql.FixedLocalVolSurface(
        start,
        np.ravel(edges).tolist(),
        np.repeat([own.strikes for own in steps], 2, axis=0).tolist(),
        ql.Matrix(np.repeat([own.vols for own in steps], 2, axis=0).T.tolist()),
        ql.Actual365Fixed(),
    )
    table.enableExtrapolation()
    return ql.LocalVolTermStructureHandle(table)


@cache
def _process_class(ql: Any) -> Any:
    """Only the parent of `BlackScholesMertonProcess` can be given a local volatility.

    The child adds nothing but its constructor, and the engines all take the parent.
    """
    members = {"__init__": ql.GeneralizedBlackScholesProcess.__init__}
    return type("BlackScholesMertonProcess", (ql.BlackScholesMertonProcess,), members)
