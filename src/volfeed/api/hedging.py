"""A hedging study."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from volfeed.api.inputs import FilePath
from volfeed.api.pricing import read_note, side_of
from volfeed.errors import InputError
from volfeed.pricing.families import FAMILIES
from volfeed.surface.surface import VolSurface
from volfeed.valuation import hedging
from volfeed.valuation.estimates import Progress
from volfeed.valuation.market import check
from volfeed.valuation.notes import note_model
from volfeed.valuation.processes import family_of

_PERCENTILES = 1, 5, 25, 50, 75, 95, 99


class HedgeStudy:
    """The seller's profits, discounted to today, after selling for the `price`.

    `profits` has a row for each path, and a column for each source of deltas: `surface`,
    `constant` and `unhedged`. `table` has those columns too.
    """

    def __init__(self, found: hedging.Hedged) -> None:
        self.price, self.profits = found.price, pd.DataFrame(found.profits)
        profits, costs = self.profits, {name: own.mean() for name, own in found.costs.items()}
        rows = {"mean": profits.mean(), "standard_error": profits.sem(), "sd": profits.std()}
        rows |= {f"{share}%": profits.quantile(share / 100) for share in _PERCENTILES}
        rows["worst_5%_mean"] = profits[profits <= rows["5%"]].mean()
        rows["mean_cost"] = pd.Series(costs | {"unhedged": 0.0})
        self.table = pd.DataFrame(rows).loc[profits.columns].T

    def plot(self) -> Any:
        """The profits' histograms, as a plotly figure."""
        from volfeed.views.hedging import histograms  # it loads plotly

        return histograms(self.profits, self.price)


def hedge(
    kind: str | None = None,
    *,
    strike: float | None = None,
    years: float | None = None,
    note: FilePath | Mapping[str, Any] | None = None,
    surfaces: Sequence[VolSurface] = (),
    spot: float | None = None,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    params: Mapping[str, float] | None = None,
    hedge_vol: float | None = None,
    hedges: int | None = None,
    cost: float = 0.0,
    paths: int = 10_000,
    seed: int = 1,
    progress: Progress = None,
) -> HedgeStudy:
    """Sell a European option or a `note`, and hedge its delta `hedges` times (daily by default).

    The market is that of the `params`, as for Monte Carlo, or else the surfaces' local volatility.
    Deltas come from the `surfaces`, and from a constant `hedge_vol`. `cost` is a trade's share.
    """
    params, surfaces = _market(params or {}), [*surfaces]
    given = {"hedge_vol": hedge_vol, "hedges": hedges}
    check({"paths": paths, "seed": seed, "cost": cost})
    check({name: value for name, value in given.items() if value is not None})
    if surfaces and (spot or rate or dividend_yield):
        raise InputError("a surface gives the spot and the carry")
    if not (surfaces or params):
        raise InputError("the market needs a surface, or the params of a model")
    hedge_vol = hedge_vol or params.get("sigma")
    if note is not None:
        if kind or strike or years:
            raise InputError("give a note, or an option's kind, strike and years, but not both")
        position = _of_note(note, surfaces, hedge_vol)
    else:
        check({"strike": strike, "years": years})
        if len(surfaces) > 1:
            raise InputError(f"an option takes one surface, not {len(surfaces)}")
        side, years, surface = side_of(str(kind)), years or 0.0, next(iter(surfaces), None)
        if surface:
            carry = surface.forward(years), surface.discount(years)
        else:
            check(
                {"spot": spot, "rate": rate, "dividend_yield": dividend_yield}
                | {"hedge_vol": hedge_vol}
            )
            carry = (spot or 0) * math.exp((rate - dividend_yield) * years), math.exp(-rate * years)
        daily = max(round(252 * years), 1)
        count = int(hedges or daily)
        times = np.linspace(0, years, count * math.ceil(daily / count) + 1)[1:]
        position = hedging.of_option(side, strike or 0.0, times, *carry, surface, hedge_vol)
    count = int(hedges or len(position.times))
    if count > len(position.times):
        raise InputError(f"hedges may be at most one a close, {len(position.times)}, not {count}")
    return HedgeStudy(
        hedging.hedged(position, params, count, cost, int(paths), int(seed), progress)
    )


def _market(params: Mapping[str, float]) -> dict[str, float]:
    if not params:
        return {}
    needed = FAMILIES[family_of(params)].parameters
    if unknown := [name for name in params if name not in needed]:
        raise InputError(f"{unknown[0]} is not a parameter here: use {', '.join(needed)}")
    whole = {"regime": 1.0, **params} if "regime" in needed else dict(params)
    check(dict.fromkeys(needed) | whole, family_of(params))
    return whole


def _of_note(
    terms: FilePath | Mapping[str, Any], surfaces: Sequence[VolSurface], vol: float | None
) -> hedging.Position:
    note, ordered, specs = read_note(terms, surfaces)
    if len(ordered) > 2:
        raise InputError(f"a hedged note may have one or two underlyings, not {len(ordered)}")
    if any(own.fx_vol for own in note.underlyings):
        raise InputError("fx_vol: the study has no exchange rate's path, so it hedges no quanto")
    return hedging.of_note(*note_model(note, ordered, specs), note.notional, vol)
