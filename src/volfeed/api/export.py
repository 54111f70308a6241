"""A surface for other systems: as a grid, and as QuantLib's objects."""

import math
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from volfeed.errors import InputError
from volfeed.models.surface import VolSurface, local_vols, require_one_underlying

_MONEYNESS = np.linspace(0.5, 1.5, 41).round(3)


def to_grid(surface: VolSurface) -> pd.DataFrame:
    """Implied and local volatility at each listed expiry, for moneyness 0.5 to 1.5."""
    parts = []
    for expiry in surface.expiries:
        forward = surface.forward(expiry)
        strikes = forward * _MONEYNESS
        columns = {
            "expiry": expiry.isoformat(),
            "years": (expiry - surface.as_of) / timedelta(days=365),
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
    """A `BlackScholesMertonProcess` that reprices the listed expiries, as of the surface's date.

    QuantLib counts whole days, here in UTC. Each date has the prices of its last expiry.
    """
    require_one_underlying(surface, "one process for all expiries")
    try:
        import QuantLib as ql
    except ImportError:
        raise InputError("this needs QuantLib: pip install QuantLib") from None
    today, counter = surface.as_of.date(), ql.Actual365Fixed()
    expiries = {at.date(): at for at in surface.expiries if at.date() > today}
    if not expiries:
        raise InputError("QuantLib needs an expiry after the surface's date")
    dates = [ql.Date(day.day, day.month, day.year) for day in (today, *expiries)]
    spot, listed = surface.spot or surface.forward(1e-9), [*expiries.values()]
    years = [(at - surface.as_of) / timedelta(days=365) for at in listed]
    sds = [surface.implied_vol(spot, years[n]) * math.sqrt(years[n]) for n in (0, -1)]
    strikes = spot * np.exp(
        sds[0] * np.sinh(np.linspace(-1, 1, 1201) * math.asinh(7 * sds[1] / sds[0]))
    )
    vols = [
        surface.implied_vol(strikes, at) * math.sqrt(own * 365 / (at.date() - today).days)
        for at, own in zip(listed, years, strict=True)
    ]
    grid = ql.BlackVarianceSurface(
        dates[0],
        ql.NullCalendar(),
        dates[1:],
        strikes.tolist(),
        ql.Matrix(np.array(vols).T.tolist()),
        counter,
    )
    grid.enableExtrapolation()
    discounts = np.array([surface.discount(at) for at in listed])
    yields = discounts * [surface.forward(at) / spot for at in listed]
    curves = [ql.DiscountCurve(dates, [1.0, *own.tolist()], counter) for own in (yields, discounts)]
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *map(ql.YieldTermStructureHandle, curves),
        ql.BlackVolTermStructureHandle(grid),
    )
