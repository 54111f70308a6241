"""The prices that Heston is fitted to, and its errors on them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from volfeed.config.calibration import HestonSettings
from volfeed.errors import FitError
from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Bools, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.parametric.history_penalty import Tie
from volfeed.pricing import black, heston
from volfeed.pricing.black import one_vega
from volfeed.pricing.components import value_and_slope
from volfeed.pricing.implied_vol import implied_sd, one_implied_sd
from volfeed.pricing.mixture import Mixture
from volfeed.surface.surface import implied_sds

_LEAST_QUOTES = 5
_LEAST_VEGA = 1e-3  # 0.4 at the money: a worthless option must not outweigh the rest
_MID_REACH = 0.015  # of the volatility
_MID_NOISE = 0.3  # of the spread: that of a price that is uniform within it
_TOLERANCE = 1e-7
_MAX_NODES = 1500
_THETA = heston.PARAMETERS.index("theta")  # the variance of returns in the long run


@dataclass(frozen=True, eq=False)
class HestonProblem:
    """Points are options, by expiry. Some are quoted alone, and the rest are structures' legs."""

    years: Floats
    bounds: Ints
    log_x: Floats
    quoted: Ints  # the points that are quotes
    legs: Ints  # the points that are legs
    amounts: Floats  # structures by legs
    # Then one entry a quote, followed by one a structure.
    targets: Floats
    weights: Floats
    sds: Floats  # of the quotes, if errors are in exact implied volatility; else empty
    usual_theta: float  # the long-run variance, unless the settings say otherwise
    noise: float = 0.0  # the variance of a typical error that the spreads alone would give
    tie: Tie | None = None

    def errors(self, params: Floats, gradient: bool = False) -> Floats:
        """Weighted errors (row 0) and, if asked, their derivatives (rows 1 to 5).

        With a tie to history, its residual follows them.
        """
        values = heston.time_values(
            params, self.years, self.bounds, self.log_x, _TOLERANCE, _MAX_NODES, gradient
        )
        if len(self.legs):
            values = np.hstack([values[:, self.quoted], values[:, self.legs] @ self.amounts.T])
        if count := len(self.sds):
            x = np.exp(self.log_x[self.quoted])
            sds = np.nan_to_num(implied_sd(x, np.maximum(values[0, :count], 1e-12)), nan=10.0)
            values[1:, :count] /= np.maximum(black.vega(x, sds), 1e-12)
            values[0, :count] = sds
        values[0] -= self.targets
        values *= self.weights
        if self.tie is None:
            return values
        tied = np.zeros((1 + len(params), 1))
        tied[0], tied[1 + _THETA] = self.tie.residual(params[_THETA]), self.tie.slope
        return np.hstack([values, math.sqrt(len(self.targets)) * tied[: len(values)]])

    def cost(self, params: Floats) -> float:
        """The mean squared error, with the penalty of any tie."""
        return self.cost_of(self.errors(params)[0])

    def cost_of(self, errors: Floats) -> float:
        return float(np.square(errors).sum() / len(self.targets))

    def pricing_error(self, params: Floats, cost: float) -> float:
        """The root mean square error within the cost of these parameters."""
        penalty = self.tie.residual(params[_THETA]) ** 2 if self.tie else 0.0
        return math.sqrt(max(cost - penalty, 0.0))


_POINTS: WeakKeyDictionary[Mixture, Floats] = WeakKeyDictionary()


def heston_problem(
    fits: Mapping[int, ExpiryFit],
    now: int,
    settings: HestonSettings,
    theta: float | None,
    thinned: bool = False,
    tie: Tie | None = None,
) -> HestonProblem:
    """The accepted quotes in range, and the structures. Thinned, it is for a global search.

    With no `theta` for a prior, the last expiry's variance is taken.
    """
    structures = [quote for fit in fits.values() for quote in fit.structures]
    structures = [quote for quote in structures if math.isfinite(quote.high - quote.low)]
    points = quotes_in_range(fits, now, settings, _LEAST_QUOTES - len(structures))
    if thinned:
        kept = [list(points)[i] for i in evenly(len(points), 10)]
        points = {at: points[at][:, evenly(points[at].shape[1], 15)] for at in kept}
    count = sum(p.shape[1] for p in points.values())
    if count + len(structures) < _LEAST_QUOTES:
        raise FitError(
            f"Heston's five parameters need {_LEAST_QUOTES} two-sided quotes near the money, "
            f"and there are {count + len(structures)}"
        )

    expiries = sorted(points.keys() | {at for quote in structures for at in quote.legs})
    log_x: list[Floats] = []
    bounds, legs, owners, amounts = [0], list[int](), list[int](), list[float]()
    vegas = np.zeros(len(structures))
    for at in expiries:
        log_x += [points[at][0]] if at in points else []
        end = bounds[-1] + (points[at].shape[1] if at in points else 0)
        for number, quote in enumerate(structures):
            if own := quote.legs.get(at):
                log_x.append(np.log(own.x))
                legs += range(end, end := end + len(own.x))
                owners += [number] * len(own.x)
                amounts += own.amounts.tolist()
                vega = black.vega(own.x, implied_sds(fits[at].mixture, own.x))
                root = math.sqrt((at - now) / YEAR)
                vegas[number] += abs(own.amounts) @ np.maximum(vega, _LEAST_VEGA) * root
        bounds.append(end)
    matrix = np.zeros((len(structures), len(legs)))
    matrix[owners, range(len(legs))] = amounts

    _, mids, sds, vega, bids, asks = np.concatenate([np.empty((6, 0)), *points.values()], axis=1)
    roots = np.repeat(
        [math.sqrt((at - now) / YEAR) for at in points], [p.shape[1] for p in points.values()]
    )
    centres = np.array([(quote.low + quote.high) / 2 for quote in structures])
    gross = abs(matrix).sum(axis=1)
    if settings.error == "price":
        units = np.concatenate([np.ones(count), gross])
    elif settings.error == "relative":
        units = np.concatenate([mids, np.maximum(abs(centres), 0.05 * vegas)])
    else:
        units = np.concatenate([roots if settings.error == "vol" else vega * roots, vegas])
    # Only structures reach long maturities: thousands of listed quotes must not drown them.
    units[count:] /= math.sqrt(min(max(count / (2 * max(len(structures), 1)), 1.0), 25.0))
    noises = _MID_NOISE * (asks - bids) / units[:count] / (vega if settings.error == "vol" else 1.0)
    noises = noises[np.isfinite(noises)]
    return HestonProblem(
        years=(np.array(expiries) - now) / YEAR,
        bounds=np.array(bounds),
        log_x=np.concatenate(log_x),
        quoted=np.delete(np.arange(bounds[-1]), legs),
        legs=np.array(legs, np.int64),
        amounts=matrix,
        targets=np.concatenate([sds if settings.error == "vol" else mids, centres]),
        weights=1 / units,
        sds=sds if settings.error == "vol" else np.empty(0),
        usual_theta=theta or fits[max(fits)].mixture.atm_sd ** 2 * YEAR / (max(fits) - now),
        noise=float(np.median(noises)) ** 2 if len(noises) else 0.0,
        tie=tie,
    )


def quotes_in_range(
    fits: Mapping[int, ExpiryFit], now: int, settings: HestonSettings, least: int = _LEAST_QUOTES
) -> dict[int, Floats]:
    """Each expiry's points. The shortest expiries count only if the others have too few."""
    first = now + settings.min_days * YEAR / 365
    points = {at: _points(fit, settings) for at, fit in fits.items() if at >= first}
    if sum(own.shape[1] for own in points.values()) < least:
        points = {at: _points(fit, settings) for at, fit in fits.items()}
    return {at: own for at, own in points.items() if own.shape[1]}


def _points(fit: ExpiryFit, settings: HestonSettings) -> Floats:
    """Log-moneyness, mid, total volatility, vega, bid and ask of an expiry's quotes."""
    law = fit.mixture
    if law not in _POINTS:
        out, places = fit.far | fit.interpolated, settings.standard_deviations
        _POINTS[law] = _moved(fit.evidence.bands, fit.value, out, law.table, law.atm_sd, places)
    return _POINTS[law]


@kernel
def _moved(
    bands: Records, solved: Floats, out: Bools, law: Floats, sd: float, places: tuple[float, float]
) -> Floats:
    """Quotes move with the surface from their `solved` values. The middle of a blown-out spread is
    no price, so each is kept near the surface."""
    points, count = np.empty((6, len(bands))), 0
    for i in range(len(bands)):
        band = bands[i]
        x, log_x = band["x"], band["log_x"]
        if out[i] or not (band["fitted"] and band["pull"] and places[0] <= log_x / sd <= places[1]):
            continue
        reach = _MID_REACH * sd * max(0.4 * math.exp(-((log_x / sd) ** 2) / 2), 0.1)
        value = value_and_slope(law, x, log_x)[0]
        mid = value + min(max(band["mid"] - solved[i], -reach), reach)
        own = one_implied_sd(x, mid)
        if own > 0:
            move = value - solved[i]
            points[0, count], points[1, count], points[2, count] = log_x, mid, own
            points[3, count] = max(one_vega(log_x, own), _LEAST_VEGA)
            points[4, count], points[5, count] = band["low"] + move, band["high"] + move
            count += 1
    return points[:, :count]


def evenly(count: int, most: int) -> Ints:
    """Up to `most` indices, evenly over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
