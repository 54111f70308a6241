"""The tests' own measures must fail on a surface that gives no numbers."""

import numpy as np
import pytest

import volfeed
from tests.support import measures
from tests.support.made_up import chain
from tests.support.venues.listener import vol_gap


def with_a_hole(method, after=1):
    """The method, with NaN in place of the last number of each answer but the first few."""
    calls = iter(range(10**6))

    def broken(*arguments):
        values = np.array(method(*arguments))
        values.flat[-1] *= np.nan if next(calls) >= after else 1
        return values

    return broken


def test_a_price_that_is_no_number_is_not_taken_for_freedom_from_arbitrage(monkeypatch):
    surface = volfeed.fit(chain(), []).surface
    assert measures.worst_arbitrage(surface) < 1e-9
    monkeypatch.setattr(surface, "price", with_a_hole(surface.price))
    with pytest.raises(AssertionError, match="not finite"):
        measures.worst_arbitrage(surface)
    assert not measures.local_vol_error(surface, surface.expiries[:1]) < 1


def test_a_volatility_that_is_no_number_is_not_taken_for_no_gap(monkeypatch):
    document = volfeed.fit(chain(), []).to_document()
    assert vol_gap(document, chain()) < 1e-6
    monkeypatch.setattr(volfeed.Surface, "implied_vol", with_a_hole(volfeed.Surface.implied_vol))
    with pytest.raises(AssertionError, match="not finite"):
        vol_gap(document, chain())
