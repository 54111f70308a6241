import pickle

import pandas as pd
import pytest

import volfeed
from tests.support import stocks
from tests.support.made_up import at, chain, shifted, with_rows

STRADDLE = {"kind": "structure", "code": "STRD", "strike": 100, "expiry": at(days=30)}
CHAINS = {
    "index": lambda: with_rows(shifted(chain(), 1.0), STRADDLE | {"bid": 4.5, "ask": 4.65}),
    "stock": lambda: stocks.american(dividend=0.75),
}


def copied(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("name", CHAINS)
def test_a_result_and_its_surfaces_can_be_sent_to_another_process(name):
    result = volfeed.fit(CHAINS[name](), ["heston", "sabr"])
    untouched = copied(result)  # before any of its lazy parts is made
    document = result.to_document() | {"published_at": None}
    tables = result.quotes, result.chain
    for copy in (untouched, copied(result)):
        assert copy.to_document() | {"published_at": None} == document
        assert (copy.alerts, copy.models) == (result.alerts, result.models)
        for own, table in zip((copy.quotes, copy.chain), tables, strict=True):
            pd.testing.assert_frame_equal(own, table)
    level, expiry = result.surface.forward(0.1), result.surface.expiries[1]
    for surface in (result.surface, volfeed.from_document(document), result.surface.at(level)):
        greeks = surface.greeks(level, expiry, "put", "american")
        assert copied(surface).greeks(level, expiry, "put", "american") == greeks
        assert copied(surface).quality(expiry) == surface.quality(expiry)
