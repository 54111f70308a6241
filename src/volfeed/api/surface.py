"""The surface as users hold it."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from volfeed.errors import InputError
from volfeed.market.key_figures import is_within_reach
from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import normal_quantiles
from volfeed.surface import document as documents
from volfeed.surface.calibration import Calibration, ModelFit
from volfeed.surface.lifting import lifted
from volfeed.surface.reshaping import slid
from volfeed.surface.surface import Expiry, Slice, Strikes, VolSurface, implied_sds, like

_TENORS = (1, 7, 14, 30, 61, 91, 182, 273, 365, 730)  # days
_DELTAS = np.array([-0.05, -0.1, -0.25, 0.5, 0.25, 0.1, 0.05])


class Surface(VolSurface):
    """Prices free of arbitrage. Get one from `fit`, a `Calibrator`, a `Client` or a document.

    A strike is a number or an array. An expiry is an aware datetime after `as_of`, listed or not,
    or a number of years (ACT/365).
    """

    _models: Mapping[str, ModelFit] = MappingProxyType({})  # for when it is a fit's prior

    @overload
    def strike_at(self, delta: float, expiry: Expiry) -> float: ...
    @overload
    def strike_at(self, delta: Strikes, expiry: Expiry) -> Floats: ...
    def strike_at(self, delta: ArrayLike, expiry: Expiry) -> Any:
        """Where a European option has this `delta`, as in `greeks`. A negative one is a put's."""
        years, deltas = self._years(expiry), np.asarray(delta, float).ravel()
        strikes = self._strikes_at(deltas, years)
        if len(wrong := deltas[np.isnan(strikes)]):
            most = min(self._most_delta(years), 1.0)
            raise InputError(f"a delta must be within {most:.4g} of 0, and not 0: not {wrong[0]}")
        return like(delta, strikes)

    def delta_grid(self) -> pd.DataFrame:
        """Implied volatilities by constant tenor, in `days`, and by `delta`, from puts to calls.

        Tenors far beyond the quoted expiries are left out.
        """
        listed = [self._years(self.expiries[end]) for end in (0, -1)]
        tenors = [days for days in _TENORS if is_within_reach(days / 365, *listed)]
        vols = np.full((len(tenors), len(_DELTAS)), math.nan)
        for row, days in zip(vols, tenors, strict=True):
            strikes = self._strikes_at(_DELTAS, days / 365)
            row[strikes > 0] = self.implied_vol(strikes[strikes > 0], days / 365)
        return pd.DataFrame(vols, pd.Index(tenors, name="days"), pd.Index(_DELTAS, name="delta"))

    @overload
    def probability(self, level: float, expiry: Expiry) -> float: ...
    @overload
    def probability(self, level: Strikes, expiry: Expiry) -> Floats: ...
    def probability(self, level: ArrayLike, expiry: Expiry) -> Any:
        """The risk-neutral chance of ending below the level."""
        x, years, _ = self._place(level, expiry)
        return like(level, np.minimum(self._laws.at(years).probability(x), 1.0))

    def variance_swap(self, expiry: Expiry) -> float:
        """The fair strike, as a volatility: the log contract, which the options replicate."""
        return math.sqrt(-2 * self.moments(expiry)["mean"] / self._years(expiry))

    def at(self, level: float) -> "Surface":
        """The surface with the underlying moved there, and the smile moving as it has been seen to.

        The level is that of the spot; or of the first forward, where greeks are by the forward.
        """
        curve, slices = self._spot_carry.moved(float(level)), list[Slice]()
        for piece, years in zip(self._slices, self._laws.years, strict=True):
            move = math.log(curve.forward(years) / self._carry.forward(years))
            law = slid(piece.mixture, self._stickiness * move)
            if slices and self._stickiness and not curve.per_expiry:
                law = lifted(law, slices[-1].mixture)
            shift = math.exp(-self._stickiness * move)
            quoted = piece.quoted and (piece.quoted[0] * shift, piece.quoted[1] * shift)
            slices.append(piece._replace(mixture=law, quoted=quoted))
        terms = self._laws.clock, curve, slices, self.status, self._stickiness
        moved = Surface(self.underlying, *terms)
        moved.session = self.session
        return moved

    def plot(self, view: str = "implied_vol", expiry: Expiry | None = None) -> Any:
        """A plotly figure: `implied_vol`, `local_vol`, `term_structure` or `forward`; or the
        `smile` or `density` of an expiry, by default the one nearest 30 days."""
        from volfeed.views.notebook import plot  # it loads plotly

        return plot(self, view, None if expiry is None else self._years(expiry))

    def _most_delta(self, years: float) -> float:
        return self._carry.discount(years) * self._spot_carry.motion(years).by_spot

    def _strikes_at(self, deltas: Floats, years: float) -> Floats:
        """By bisection, as Black's d1 falls with the strike on any smile free of arbitrage."""
        law, shares = self._laws.at(years), np.abs(deltas) / self._most_delta(years)
        known = (shares > 0) & (shares < 1) & (np.abs(deltas) < 1)
        wanted = np.sign(deltas) * normal_quantiles(np.where(known, shares, 0.5))
        middle = np.zeros(len(deltas))
        for step in 32.0 / 2.0 ** np.arange(50):
            sds = implied_sds(law, np.exp(middle))
            middle += np.where(sds / 2 - middle / sds > wanted, step, -step)
        return np.where(known, self._carry.forward(years) * np.exp(middle), math.nan)


def surface_of(calibration: Calibration) -> Surface:
    c = calibration
    surface = Surface(c.underlying, c.clock, c.curve, c.slices, c.status, c.stickiness)
    surface._models = c.models
    return surface


def calibration_of(surface: Surface) -> Calibration:
    terms = surface._laws.clock, surface.status, surface._carry, surface._slices, surface._models
    return Calibration(surface.underlying, *terms)


def from_document(document: Mapping[str, Any]) -> Surface:
    """Rebuild a published surface exactly."""
    surface = surface_of(documents.from_document(document))
    surface.sequence, surface.session = document.get("sequence"), document.get("session")
    return surface
