"""Ki, Lee and Choi's comparison: each model's errors by moneyness and maturity, in sample and on
the next snapshot."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from volfeed.market.instants import SECOND, YEAR, from_iso
from volfeed.numerics.arrays import Floats
from volfeed.parametric.family_fit import Smile
from volfeed.pricing.families import FAMILIES
from volfeed.pricing.implied_vol import implied_sd
from volfeed.surface.calibration import ModelFit

ALL = "all"
_DAYS = (30, 90, 365)
_PLACES = (-1.5, -0.5, 0.5, 1.5)  # ln(K / F), in standard deviations at the money
_PRICES = (1e-12, 1 - 1e-9)  # of an option's upper bound: outside, no volatility can be read


def _bands(edges: Sequence[float]) -> tuple[str, ...]:
    between = (f"{low:g} to {high:g}" for low, high in pairwise(edges))
    return f"to {edges[0]:g}", *between, f"over {edges[-1]:g}", ALL


MATURITIES, MONEYNESS = _bands(_DAYS), _bands(_PLACES)


class ModelSample(NamedTuple):
    """One moment's quotes, and the models that were fitted to them."""

    now: int
    smiles: Sequence[Smile]
    fits: Mapping[str, ModelFit]

    def params(self, name: str, smile: Smile) -> Floats | None:
        """For a smile of this or a later moment; none if the model has no slice at its expiry."""
        fit, family = self.fits[name], FAMILIES[name]
        slices = {own["expiry"]: own["params"] for own in fit.expiries}
        if (params := slices.get(smile.expiry) if family.per_expiry else fit.params) is None:
            return None
        left = smile.years * YEAR / (from_iso(smile.expiry) - self.now)
        return np.array([params[n] * (left if n in family.decaying else 1) for n in params], float)


class PricingErrors:
    """Running totals over snapshots that are added in order of time."""

    def __init__(self) -> None:
        self._last: ModelSample | None = None
        self._times: list[int] = []  # of the first snapshot and the last
        self._count = 0
        self._in_sample, self._next = _Totals(), _Totals()

    def add(self, snapshot: ModelSample) -> None:
        self._in_sample.add(snapshot, snapshot.smiles)
        if self._last:
            self._next.add(self._last, snapshot.smiles)
        self._last, self._count = snapshot, self._count + 1
        self._times = [*self._times[:1], snapshot.now]

    def add_earlier(self, snapshot: ModelSample) -> None:
        """Before any other: one whose parameters are tested on the next, and not in sample."""
        self._last, self._count, self._times = snapshot, 1, [snapshot.now]

    def to_document(self) -> dict[str, Any]:
        gaps = self._count - 1
        apart = (self._times[-1] - self._times[0]) / SECOND / gaps if gaps > 0 else None
        return {
            "snapshots": self._count,
            "seconds_apart": apart,
            "in_sample": self._in_sample.rows(),
            "next_snapshot": self._next.rows(),
        }


class _Totals:
    def __init__(self) -> None:
        self._sums: dict[str, Floats] = {}  # by model: of `_terms`, by maturity and moneyness

    def add(self, fitted: ModelSample, smiles: Sequence[Smile]) -> None:
        """An expiry that one model cannot price counts for none, so that all meet the same test."""
        for smile in smiles:
            each = {n: own for n in fitted.fits if (own := fitted.params(n, smile)) is not None}
            if len(each) < len(fitted.fits):
                continue
            maturity = int(np.searchsorted(_DAYS, smile.years * 365))
            places = np.searchsorted(_PLACES, np.log(smile.x) / smile.vol / math.sqrt(smile.years))
            for name, params in each.items():
                terms = _terms(smile, FAMILIES[name].price(params, smile.years, smile.x))
                shape = len(MATURITIES), len(MONEYNESS), terms.shape[1]
                sums = self._sums.setdefault(name, np.zeros(shape))
                for row, column in product((maturity, -1), (places, np.full(len(places), -1))):
                    np.add.at(sums[row], column, terms)

    def rows(self) -> list[dict[str, Any]]:
        return [
            {"model": name, "days": days, "moneyness": moneyness} | _measures(*cell)
            for name, sums in self._sums.items()
            for days, cells in zip(MATURITIES, sums.tolist(), strict=True)
            for moneyness, cell in zip(MONEYNESS, cells, strict=True)
            if cell[0]
        ]


def _terms(smile: Smile, prices: Floats) -> Floats:
    """A row for each quote. The gap in volatility is exact, as vega misjudges a wide one."""
    prices = np.clip(np.nan_to_num(prices), *np.outer(_PRICES, np.minimum(smile.x, 1)))
    gaps = (implied_sd(smile.x, prices) - implied_sd(smile.x, smile.mid)) / math.sqrt(smile.years)
    inside = (prices >= smile.low) & (prices <= smile.high)
    return np.array([np.ones(len(gaps)), gaps, gaps**2, abs(prices / smile.mid - 1), inside]).T


def _measures(
    count: float, gaps: float, squares: float, relative: float, inside: float
) -> dict[str, Any]:
    return {
        "quotes": int(count),
        "vol_error": math.sqrt(squares / count),
        "vol_bias": gaps / count,
        "price_error": relative / count,
        "inside": inside / count,
    }
