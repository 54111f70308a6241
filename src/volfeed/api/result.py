"""What a calibration returns."""

import time
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from volfeed.api.surface import Surface, surface_of
from volfeed.assessment.rejections import Rejections
from volfeed.market.frames import judged_frame
from volfeed.market.rejection_reasons import Reason
from volfeed.monitors.open_alerts import Alert
from volfeed.numerics.arrays import Floats
from volfeed.parametric.pricing_errors import ModelSample, PricingErrors
from volfeed.surface import document as documents
from volfeed.surface.calibration import Calibration, ModelFit
from volfeed.surface.surface import Expiry


class Result:
    """One calibration. Later updates do not change it."""

    def __init__(
        self,
        calibration: Calibration,
        rejections: Rejections,
        alerts: Callable[[], list[Alert]],
        sequence: int,
        snapshot: Callable[[], ModelSample],
    ) -> None:
        self._snapshot, self._alerts = snapshot, alerts
        self._calibration, self._rejections, self._sequence = calibration, rejections, sequence
        self.models: dict[str, ModelFit] = dict(calibration.models)
        self.status: str = calibration.status
        self.skipped: dict[str, str] = dict(calibration.skipped)
        self.assumed: dict[str, str] = dict(calibration.assumed)

    def __repr__(self) -> str:
        return f"<Result {self.status}: {self.surface!r}, models {list(self.models)}>"

    @cached_property
    def surface(self) -> Surface:
        return surface_of(self._calibration)

    @cached_property
    def alerts(self) -> list[Alert]:
        """Those that are open. A single book is searched for trades only when this is read."""
        return self._alerts()

    @cached_property
    def quotes(self) -> pd.DataFrame:
        """The book, with `model_price` in each quote's own unit, and the reason if `rejected`."""
        return judged_frame(self._rejections.judged_book(), self._rejections.model_prices())

    @cached_property
    def chain(self) -> pd.DataFrame:
        """Each option in the book, with its value, its edge and its greeks."""
        from volfeed.valuation.option_chain import chain_of

        return chain_of(self.surface, self._rejections.judged_rows())

    def price_range(
        self, payoff: Callable[[Floats], ArrayLike], expiry: Expiry
    ) -> tuple[float, float]:
        """The least and the greatest discounted price of a payoff at a listed expiry, over all
        distributions that fit the bids and asks. `payoff` maps an array of levels to amounts."""
        from volfeed.valuation.price_range import price_range  # it loads scipy

        return price_range(self.surface, self.chain, payoff, expiry)

    def to_document(self) -> dict[str, Any]:
        """The surface document, as the daemon publishes it."""
        return documents.to_document(self._calibration, self._sequence, time.time_ns())


def pricing_errors(result: Result, previous: Result | None) -> dict[str, Any]:
    """On its quotes: of its own models, and of the `previous` snapshot's."""
    errors = PricingErrors()
    if previous:
        errors.add_earlier(previous._snapshot())
    errors.add(result._snapshot())
    return errors.to_document()


def count_rejected(result: Result) -> dict[str, int]:
    """By reason, the commonest first, without the cost of pricing the book."""
    reasons = result._rejections.reasons
    return {Reason(n).label: count for n, count in Counter(reasons[reasons > 0]).most_common()}
