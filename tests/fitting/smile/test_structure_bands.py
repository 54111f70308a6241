import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import measures, scenarios
from tests.support.made_up import at, black, chain, with_rows


def test_structures_reach_three_years():
    market = scenarios.simulated()
    ((listed, _),) = scenarios.steps(market, 1)
    structures = scenarios.broker_structures(market)
    without, with_them = volfeed.fit(listed), volfeed.fit(pd.concat([listed, structures]))
    priced = with_them.quotes.query("kind == 'structure'")
    assert len(priced) == 56
    assert measures.inside(priced, priced.model_price).all()
    assert measures.inside_of(with_them).mean() > 0.99
    assert measures.worst_arbitrage(with_them.surface) < 1e-9
    errors = [scenarios.error_at(result.surface, market, 2) for result in (without, with_them)]
    assert errors[1] < errors[0] / 2
    assert with_them.models["heston"].quotes == without.models["heston"].quotes + 56


def test_a_structure_is_tied_to_its_reference_and_lapses():
    price = np.exp(-0.06) * black(95 * np.exp(0.06), 100, 2, 0.25, "call")
    call = {"kind": "structure", "code": "CALL", "strike": 100, "expiry": at(days=730)}
    call |= {"bid": price - 0.02, "ask": price + 0.02, "reference": 95, "reference_kind": "spot"}
    calibrator = volfeed.Calibrator("XYZ", models=[])
    spot = {"kind": "spot", "last": 100.0}
    result = calibrator.update(with_rows(chain(skew=0), spot, call | {"ttl_seconds": 60}))
    assert result.surface.implied_vol(100 / 0.95, 2.0) == pytest.approx(0.25, abs=0.001)
    result = calibrator.update(chain(61, skew=0))
    assert len(result.surface.expiries) == 3
    assert result.quotes.rejected.iloc[-1] == "stale"
