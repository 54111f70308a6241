"""The surface as users hold it."""

from collections.abc import Mapping
from typing import Any

from volfeed.calibration import document as documents
from volfeed.calibration.engine import Calibration
from volfeed.models.surface import Expiry, VolSurface


class Surface(VolSurface):
    """Prices free of arbitrage. Get one from `fit`, a `Calibrator`, a `Client` or a document.

    A strike is a number or an array. An expiry is an aware datetime after `as_of`, listed or not,
    or a number of years (ACT/365).
    """

    def plot(self, view: str = "implied_vol", expiry: Expiry | None = None) -> Any:
        """A plotly figure: `implied_vol`, `local_vol`, `term_structure` or `forward`; or the
        `smile` or `density` of an expiry, by default the one nearest 30 days."""
        from volfeed.views.notebook import plot  # it loads plotly

        return plot(self, view, None if expiry is None else self._years(expiry))


def surface_of(calibration: Calibration) -> Surface:
    c = calibration
    return Surface(c.underlying, c.clock, c.curve, c.slices, c.status)


def from_document(document: Mapping[str, Any]) -> Surface:
    """Rebuild a published surface exactly."""
    surface = surface_of(documents.from_document(document))
    surface.sequence, surface.session = document.get("sequence"), document.get("session")
    return surface
