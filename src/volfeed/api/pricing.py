"""Valuation, and what history says."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from volfeed.adapters.files.daily_closes import read_history
from volfeed.api.inputs import FilePath
from volfeed.config.loading import parse_table, read_toml
from volfeed.config.note import Note
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.estimation.historical_vol import DAYS, History
from volfeed.market.contracts import ContractSpec, underlying_name
from volfeed.market.instants import to_datetime, to_instant
from volfeed.market.structures import legs_of
from volfeed.surface.surface import Expiry, VolSurface
from volfeed.valuation import baskets, notes, options
from volfeed.valuation.estimates import Progress
from volfeed.valuation.market import Market, check
from volfeed.valuation.monte_carlo import PAYOFFS, REDUCTIONS


def price(
    model: str,
    kind: str,
    *,
    strike: float,
    years: float,
    spot: float | None = None,
    rate: float = 0.0,
    dividend_yield: float = 0.0,
    dividends: Iterable[tuple[float, float]] = (),
    params: Mapping[str, float] | None = None,
    american: bool = False,
    payoff: str = "vanilla",
    variance_reduction: str | None = None,
    surface: VolSurface | None = None,
    progress: Progress = None,
) -> dict[str, float]:
    """One option's `price` and greeks, each with its standard error if it is simulated.

    `dividends` are (years, amount). For `black76`, `spot` is the forward. With a `surface`, the
    model is `monte-carlo` under its local volatility, and the surface gives the spot and the carry.
    """
    _require("model", model, options.MODELS)
    _require("payoff", payoff, PAYOFFS)
    if variance_reduction is not None:
        _require("variance_reduction", variance_reduction, REDUCTIONS)
    check({"strike": strike, "years": years})
    side, paid = side_of(kind), tuple(dividends)
    option = options.Option(
        model, side, strike, years, params or {}, american, payoff, variance_reduction
    )
    if surface is not None:
        if model != "monte-carlo" or spot or rate or dividend_yield or paid:
            raise InputError("a surface goes with monte-carlo, and gives the spot and the carry")
        return options.under_local_vol(options.checked(option, True), surface, progress)
    check({"spot": spot, "rate": rate, "dividend_yield": dividend_yield})
    if wrong := [own for own in paid if not (own[0] > 0 and own[1] >= 0)]:
        raise InputError(f"a dividend needs years above 0 and an amount from 0, not {wrong[0]}")
    if model == "black76" and (dividend_yield or paid):
        raise InputError("black76 takes the forward as its spot, and so no dividends")
    carry = rate if model == "black76" else dividend_yield
    market = Market(spot or 0.0, rate, carry, tuple(own for own in paid if own[0] <= years))
    return options.with_greeks(options.checked(option, False), market, progress)


def price_structure(
    surface: VolSurface, code: str, strikes: Sequence[float], expiries: Sequence[Expiry]
) -> dict[str, float]:
    """The buyer's `price` and greeks of a broker's structure, such as `PUT_SPD`."""
    for expiry in expiries:
        surface.forward(expiry)  # which says what is wrong with it
    instants = [
        to_instant(at if isinstance(at, datetime) else surface.as_of + timedelta(days=365 * at))
        for at in expiries
    ]
    totals: dict[str, float] = {}
    for leg in legs_of(code.upper(), strikes, instants):
        terms = float(leg.strike), to_datetime(leg.expiry), "call" if leg.is_call else "put"
        for name, value in ({"price": surface.price(*terms)} | surface.greeks(*terms)).items():
            totals[name] = totals.get(name, 0.0) + leg.ratio * value
    return totals


def price_basket(
    surfaces: Sequence[VolSurface],
    kind: str,
    *,
    strike: float,
    years: float,
    correlations: Sequence[float] = (),
    payoff: str = "weighted",
    weights: Sequence[float] | None = None,
    paths: int = 100_000,
    seed: int = 1,
    progress: Progress = None,
) -> dict[str, Any]:
    """A European option on the `weighted` sum, the `best-of` or the `worst-of` several levels,
    each times its weight. The weights are by default those that make it 100 today."""
    _require("payoff", payoff, [*baskets.PAYOFFS])
    check({"strike": strike, "years": years, "paths": paths, "seed": seed})
    basket = baskets.Basket(payoff, side_of(kind), strike, years, weights, tuple(correlations))
    return baskets.value_basket(basket, [*surfaces], int(paths), int(seed), progress)


def price_note(
    terms: FilePath | Mapping[str, Any],
    surfaces: Iterable[VolSurface],
    *,
    engine: str = "monte-carlo",
    paths: int | None = None,
    seed: int = 1,
    progress: Progress = None,
) -> dict[str, Any]:
    """A step-down ELS, from a TOML term sheet or a mapping with the same keys.

    With no `paths`, a simulation takes 100,000, or up to ten times as many to know delta within 2%.
    """
    _require("engine", engine, notes.ENGINES)
    check({"seed": seed} | ({} if paths is None else {"paths": paths}))
    note, ordered, specs = read_note(terms, surfaces)
    folder = Path() if isinstance(terms, Mapping) else Path(terms).parent
    vols = [
        own.historical_vol or (own.history and read_history(folder / own.history, DAYS).volatility)
        for own in note.underlyings
    ]
    historical = [vol for vol in vols if vol] if all(vols) else None
    return notes.value_note(
        note, ordered, specs, historical, engine, paths and int(paths), int(seed), progress
    )


def read_note(
    terms: FilePath | Mapping[str, Any], surfaces: Iterable[VolSurface]
) -> tuple[Note, list[VolSurface], list[ContractSpec]]:
    """With its underlyings' surfaces and contracts, in its order. It warns of doubtful terms."""
    if isinstance(terms, Mapping):
        note = parse_table(Note, terms, "terms")
    else:
        note = parse_table(Note, read_toml(terms), os.fspath(terms))
    by_name = {surface.underlying: surface for surface in surfaces}
    names = [underlying_name(own.name) for own in note.underlyings]
    if missing := [name for name in names if name not in by_name]:
        raise InputError(f"there is no surface for {missing[0]}")
    ordered, specs = [by_name[name] for name in names], [*map(Settings().spec, names)]
    for doubt in notes.doubts(note, ordered, specs):
        warnings.warn(f"warning: {doubt}", stacklevel=3)
    return note, ordered, specs


def estimate_history(path: FilePath, days: int | None = None) -> History:
    """Volatility, two regimes and Heston's model, from the last `days` returns of daily closes."""
    if days is not None and days < 1:
        raise InputError(f"days must be above 0, not {days}")
    return read_history(Path(path), days)


def side_of(kind: str) -> float:
    _require("kind", str(kind).lower(), ("call", "put"))
    return 1.0 if kind.lower() == "call" else -1.0


def _require(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
