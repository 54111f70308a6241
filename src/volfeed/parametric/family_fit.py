"""Fitting any model of the family to the same quotes, from its last parameters or by annealing."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from volfeed.config.calibration import HestonSettings
from volfeed.errors import FitError
from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.market.instants import YEAR, to_iso
from volfeed.numerics.arrays import Floats
from volfeed.parametric.heston_objective import evenly, quotes_in_range
from volfeed.parametric.history_penalty import Tie
from volfeed.pricing import black
from volfeed.pricing.families import FAMILIES, Family
from volfeed.surface.calibration import ModelFit

_MOST_EXPIRIES, _MOST_STRIKES = 12, 25  # that one fit uses; it is judged on all
_GRID = np.linspace(-6.0, 4.0, 201)  # standard deviations, over which arbitrage is looked for

Outcome = tuple[dict[str, ModelFit], dict[str, str]]  # the fits, and why others failed


class Smile(NamedTuple):
    """One expiry's quotes, out of the money and in units of the forward."""

    expiry: str
    years: float
    vol: float  # at the money
    x: Floats
    mid: Floats
    unit: Floats  # of an error: the vega
    low: Floats
    high: Floats

    def thinned(self) -> "Smile":
        kept = evenly(len(self.x), _MOST_STRIKES)
        return Smile(self.expiry, self.years, self.vol, *(column[kept] for column in self[3:]))


@dataclass(frozen=True)
class Round:
    """One refit of the models beside Heston. It can be run here, or sent to another process."""

    names: list[str]
    smiles: list[Smile]
    last: dict[str, ModelFit]
    tie: Tie | None
    seed: int | None  # to anneal

    def run(self, clock: Callable[[], float]) -> Outcome:
        """A model that fails takes no other with it."""
        fits, faults = {}, {}
        for name in self.names:
            started = clock()
            try:
                fit = _fit_family(name, self.smiles, self.last.get(name), self.tie, self.seed)
                fits[name] = replace(fit, seconds=clock() - started)
            except (FitError, ArithmeticError, ValueError) as error:
                faults[name] = str(error)
        return fits, faults

    def heston_inside(self, fit: ModelFit) -> ModelFit:
        if not self.smiles:
            return fit
        return replace(fit, inside=_assessed("heston", self.smiles, fit).inside)


def smiles_of(fits: Mapping[int, ExpiryFit], now: int, settings: HestonSettings) -> list[Smile]:
    """The quotes that Heston is fitted to, so that errors can be compared."""
    smiles = []
    for expiry, points in quotes_in_range(fits, now, settings).items():
        years, (log_x, mid, _, vega, low, high) = (expiry - now) / YEAR, points
        vol, unit = fits[expiry].mixture.atm_sd / math.sqrt(years), vega * math.sqrt(years)
        smiles.append(Smile(to_iso(expiry), years, vol, np.exp(log_x), mid, unit, low, high))
    return smiles


def _fit_family(
    name: str, smiles: Sequence[Smile], last: ModelFit | None, tie: Tie | None, seed: int | None
) -> ModelFit:
    """With a `seed`, it also anneals, and keeps that result if it is better."""
    family = FAMILIES[name]
    least = sum(low < high for low, _, high in family.ranges(0.2, 1.0))
    if family.per_expiry:
        smiles = [smile for smile in smiles if len(np.unique(smile.x)) >= least]
    if sum(len(smile.x) for smile in smiles) < least:
        raise FitError(f"{name} needs two-sided quotes at {least} strikes near the money")
    if not family.per_expiry:
        some = [smiles[n].thinned() for n in evenly(len(smiles), _MOST_EXPIRIES)]
        params, pinned = solve(family, some, last.params if last else None, tie, seed)
        return _assessed(name, smiles, ModelFit(params, 0.0, 0, pinned))
    before = {own["expiry"]: own["params"] for own in last.expiries} if last else {}
    slices: list[dict[str, Any]] = []
    for n, smile in enumerate(smiles):
        params, pinned = solve(family, [smile.thinned()], before.get(smile.expiry), None, seed)
        earlier = (smiles[n - 1].years, slices[-1]["params"]) if n else None
        slices.append(
            {"expiry": smile.expiry, "params": params, "at_bounds": list(pinned)}
            | {"arbitrage": _arbitrage(family, smile, params, earlier)}
        )
    month = slices[int(np.argmin([abs(smile.years - 30 / 365) for smile in smiles]))]
    fit = ModelFit(month["params"], 0.0, 0, tuple(month["at_bounds"]), expiries=tuple(slices))
    return _assessed(name, smiles, fit)


def _assessed(name: str, smiles: Sequence[Smile], fit: ModelFit) -> ModelFit:
    """With its error and its share inside bid-ask, on all of these quotes."""
    each = [own["params"] for own in fit.expiries] or [fit.params] * len(smiles)
    errors, inside = [], []
    for smile, params in zip(smiles, each, strict=True):
        prices = FAMILIES[name].price(_vector(params), smile.years, smile.x)
        errors.append((prices - smile.mid) / smile.unit)
        inside.append((prices >= smile.low) & (prices <= smile.high))
    squares = np.square(np.concatenate(errors))
    if not np.isfinite(squares).all():
        raise FitError(f"{name} gives prices that are not finite")
    share = float(np.concatenate(inside).mean())
    return replace(fit, error=math.sqrt(squares.mean()), quotes=len(squares), inside=share)


def solve(
    family: Family,
    smiles: Sequence[Smile],
    start: Mapping[str, float] | None,
    tie: Tie | None = None,
    seed: int | None = None,
) -> tuple[dict[str, float], tuple[str, ...]]:
    """The parameters, and those of them that sit at a bound."""
    # These are slow to import, and most fits do without.
    from scipy.optimize import dual_annealing, least_squares

    low, guess, high = np.array(family.ranges(smiles[0].vol, smiles[0].years), float).T
    params, free = np.clip(_vector(start) if start else guess, low, high), low < high
    root = math.sqrt(sum(len(smile.x) for smile in smiles))

    def errors(point: Floats) -> Floats:
        params[free] = point
        parts = [(family.price(params, s.years, s.x) - s.mid) / (s.unit * root) for s in smiles]
        if tie and family.variance:
            parts.append(np.array([tie.residual(family.variance(params))]))
        return np.nan_to_num(np.concatenate(parts), nan=1.0)

    def energy(point: Floats) -> float:
        return math.log(np.square(errors(point)).sum() + 1e-30)

    bounds = low[free], high[free]
    starts = [params[free]]
    if seed is not None:
        found = dual_annealing(
            energy,
            list(zip(*bounds, strict=True)),
            maxfun=100 * int(free.sum()),
            no_local_search=True,
            rng=np.random.default_rng(seed),
        )
        starts.append(np.clip(found.x, *bounds))
    scale = np.maximum(abs(guess), 1e-3 * (high - low))[free]
    ends = [
        least_squares(errors, own, bounds=bounds, x_scale=scale, ftol=1e-6, gtol=None, max_nfev=80)
        for own in starts
    ]
    params[free] = (ends[-1] if ends[-1].cost < 0.96 * ends[0].cost else ends[0]).x
    pinned = free & (np.minimum(params - low, high - params) < 1e-6 * (high - low))
    names = family.parameters
    return dict(zip(names, params.tolist(), strict=True)), tuple(np.array(names)[pinned].tolist())


def _arbitrage(
    family: Family,
    smile: Smile,
    params: Mapping[str, float],
    earlier: tuple[float, Mapping[str, float]] | None,
) -> dict[str, list[float]]:
    """For each kind that the slice has, the least and the most moneyness at which it does."""
    x = np.exp(_GRID * smile.vol * math.sqrt(smile.years))
    value = family.price(_vector(params), smile.years, x)
    slopes = np.diff(value + black.intrinsic(x, True)) / np.diff(x)
    places = {"butterfly": x[1:-1][np.diff(slopes) * np.diff(x)[1:] < -1e-10]}
    places["vertical"] = x[1:][(slopes > 1e-9) | (slopes < -1 - 1e-9)]
    if earlier:
        places["calendar"] = x[family.price(_vector(earlier[1]), earlier[0], x) > value + 1e-9]
    return {kind: at[[0, -1]].round(4).tolist() for kind, at in places.items() if len(at)}


def _vector(params: Mapping[str, float]) -> Floats:
    return np.array([*params.values()], float)
