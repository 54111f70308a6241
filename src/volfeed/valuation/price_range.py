"""The least and the greatest price of a payoff, over all distributions that fit the quotes.

Each is a linear programme in the masses at a grid of levels. Between two strikes only the mass and
its mean matter to the quotes, so the call and the digital at each strike are variables too: that
keeps the matrix sparse, and makes each quote a plain bound.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.sparse import coo_array

from volfeed.errors import FitError, InputError
from volfeed.numerics.arrays import Floats
from volfeed.surface.surface import Expiry, VolSurface, listed_expiry

Payoff = Callable[[Floats], ArrayLike]

_BETWEEN, _MOST_LEVELS = 16, 40_000  # at first, from each strike to the next; and in the end
_FINEST = 1e-9  # of the forward: the least level, and how closely a jump is located
_STRAIGHT = 1e-6  # of the payoff's size: a bend smaller than this is not followed
_FURTHEST = 1e3  # times the last strike. Beyond it, the payoff goes on at its final slope
_SCALE = 1e4  # of masses and prices, beside the solver's tolerance of 1e-7


def price_range(
    surface: VolSurface, chain: pd.DataFrame, payoff: Payoff, expiry: Expiry
) -> tuple[float, float]:
    listed = listed_expiry(surface, expiry)
    forward, discount = surface.forward(listed), surface.discount(listed)
    x, calls = _call_bands(surface, chain, listed)

    def paid(levels: Floats) -> Floats:
        with np.errstate(all="ignore"):
            given = payoff(levels * forward)
        try:
            amounts = np.broadcast_to(np.asarray(given, float), levels.shape)
        except (TypeError, ValueError):
            raise InputError("a payoff must map an array of levels to as many amounts") from None
        if len(wrong := levels[np.isnan(amounts) & (levels > 0)]):
            raise InputError(f"the payoff is not a number at {wrong[0] * forward:g}")
        return amounts

    levels, amounts = _followed(paid, x)
    far = _FURTHEST * x[-1] * np.array([1, 2, _FURTHEST, 2 * _FURTHEST])
    ends = paid(np.append(0.0, far))
    with np.errstate(all="ignore"):
        near, final = np.diff(ends[1:])[::2] / far[::2]
    endless = {*ends[np.isinf(ends)].tolist(), *amounts[np.isinf(amounts)].tolist()}
    if abs(final) > 1.5 * abs(near) + 1e-9 * np.abs(ends[1:]).min() / far[0]:
        endless.add(math.copysign(math.inf, final))
    finite, slope = np.isfinite(amounts), final if math.isfinite(final) else 0.0
    low, high = (
        -side * math.inf
        if -side * math.inf in endless
        else side * _least(levels[finite], side * amounts[finite], side * slope, x, calls)
        for side in (1.0, -1.0)
    )
    return discount * min(low, high), discount * max(low, high)


def _call_bands(surface: VolSurface, chain: pd.DataFrame, expiry: Expiry) -> tuple[Floats, Floats]:
    """Each quoted strike, with the least and the most that its call may be worth; in forwards.

    A quote counts by its distance from its own value, which takes out parity, the right to exercise
    early and the unit. One that the surface misses is widened to reach it, so that some
    distribution always fits.
    """
    rows = chain[(chain["expiry"] == expiry) & chain["rejected"].isna()]
    rows = rows[rows["bid"].notna() | rows["ask"].notna()]
    if not len(rows):
        raise InputError(f"no option of {expiry} has a bid or an ask that could bound a price")
    forward = surface.forward(expiry)
    unit = forward * surface.discount(expiry)
    units = np.where(rows["coin_delta"].notna(), 1.0, unit) if "coin_delta" in rows else unit
    room = rows[["bid", "ask"]].sub(rows["theo"], axis=0).div(units, axis=0)
    room = room.groupby(rows["strike"]).agg({"bid": "max", "ask": "min"})
    strikes = room.index.to_numpy(float)
    below, above = room["bid"].fillna(-1.0).clip(upper=0.0), room["ask"].fillna(1.0).clip(lower=0.0)
    ours = surface.price(strikes, expiry, "call") / unit
    return strikes / forward, np.array([np.maximum(ours + below, 0.0), ours + above])


def _followed(paid: Callable[[Floats], Floats], x: Floats) -> tuple[Floats, Floats]:
    """Levels that hold each strike, and are closer wherever the payoff bends or jumps."""
    posts = np.concatenate(
        [x[0] * np.linspace(_FINEST, 1, 9), x, x[-1] * np.geomspace(1, _FURTHEST, 41)]
    )
    posts = np.unique(posts)
    levels = np.interp(
        np.arange((len(posts) - 1) * _BETWEEN + 1) / _BETWEEN, range(len(posts)), posts
    )
    amounts = paid(levels)
    body = np.abs(amounts[(levels >= x[0]) & (levels <= x[-1]) & np.isfinite(amounts)])
    while True:
        share = (levels[1:-1] - levels[:-2]) / (levels[2:] - levels[:-2])
        with np.errstate(invalid="ignore"):
            bend = np.abs(amounts[1:-1] - amounts[:-2] - share * (amounts[2:] - amounts[:-2]))
        size = np.maximum(body.max(initial=0.0), np.abs(amounts[1:-1]))
        bent = np.pad(bend > _STRAIGHT * size, 1)
        halved = (bent[:-1] | bent[1:]) & (np.diff(levels) > _FINEST)
        if not halved.any() or len(levels) + halved.sum() > _MOST_LEVELS:
            kept = np.pad(~(bend <= 1e-13 * size), 1, constant_values=True) | np.isin(levels, x)
            return levels[kept], amounts[kept]
        levels = np.union1d(levels, (levels[:-1] + levels[1:])[halved] / 2)
        amounts = paid(levels)


def _least(levels: Floats, amounts: Floats, slope: float, x: Floats, calls: Floats) -> float:
    """The variables are the masses, the mean that lies at infinity, the digitals and the calls."""
    posts, count, last = np.append(0.0, x), len(levels), len(x)
    spans, masses, own = (
        posts.searchsorted(levels, "right") - 1,
        np.arange(count),
        np.arange(last + 1),
    )
    digitals, prices, means = count + 1 + own, count + last + 2 + own, last + 1 + own
    entries = [
        (spans, masses, 1.0),
        (own, digitals, -1.0),
        (own[:-1], digitals[1:], 1.0),
        (means[spans], masses, levels - posts[spans]),
        (means, prices, -1.0),
        (means[:-1], prices[1:], 1.0),
        (means[:-1], digitals[1:], np.diff(posts)),
        (means[-1:], np.array([count]), 1.0),
    ]
    rows, columns, values = np.concatenate([np.broadcast_arrays(*own) for own in entries], axis=1)
    matrix: Any = coo_array((values, (rows.astype(int), columns.astype(int))))
    bounds: Any = np.repeat([[0.0, math.inf]], count + 2 * last + 3, axis=0)
    bounds[[digitals[0], prices[0]]] = _SCALE  # all the mass, with the forward as its mean
    bounds[prices[1:]] = _SCALE * (calls.T + np.array([-1e-12, 1e-12]))
    size = float(np.abs(amounts[levels <= 2 * x[-1]]).max(initial=0.0)) or 1.0
    costs = np.concatenate([amounts, [slope], np.zeros(2 * last + 2)]) / size
    found = linprog(costs, A_eq=matrix, b_eq=np.zeros(2 * last + 2), bounds=bounds, method="highs")
    if found.fun is None or not found.success:
        raise FitError(f"the price range was not found: {found.message}")
    return float(found.fun) * size / _SCALE
