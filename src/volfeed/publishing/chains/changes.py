"""Which rows of a chain have moved since a reader last had them."""

import numpy as np
import pandas as pd

from volfeed.numerics.arrays import Bools, Floats

_PRICES = ["theo", "bid", "ask"]


class Sent:
    """What one reader holds. Small moves add up, since each is measured from what was last sent."""

    def __init__(self) -> None:
        self._contracts: Floats = np.zeros((0, 0))
        self._prices: Floats = np.zeros((0, 0))
        self._reasons = pd.Series()

    def take(self, chain: pd.DataFrame, move: float) -> Bools | None:
        """The rows to send; or None for all, as at first and when the contracts have changed."""
        terms = chain["expiry"].astype("int64"), chain["strike"], chain["kind"] == "call"
        contracts, prices = np.array(terms, float), chain[_PRICES].to_numpy(float, copy=True)
        before, self._reasons = self._reasons, chain["rejected"].fillna("")
        if not np.array_equal(contracts, self._contracts):
            self._contracts, self._prices = contracts, prices
            return None
        apart = np.abs(prices - self._prices)
        changed = (apart > 0) & (apart >= move * (1 - 1e-9)) | (
            np.isnan(prices) != np.isnan(self._prices)
        )
        moved: Bools = changed.any(axis=1) | (self._reasons != before).to_numpy(bool)
        self._prices[moved] = prices[moved]
        return moved
