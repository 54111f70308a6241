import numpy as np
import pytest

import volfeed
from tests.support import measures
from tests.support.made_up import at, chain, with_rows


def test_carry_policies():
    future = {"kind": "future", "expiry": at(days=91), "bid": 100.9, "ask": 101.0}
    quotes = with_rows(chain(), future, {"kind": "spot", "last": 100.0})

    def surface(**carry):
        return volfeed.fit(quotes, config={"carry": carry}).surface

    assert surface().forward(at(days=91)) == pytest.approx(100 * np.exp(0.03 * 91 / 365), abs=2e-3)
    assert surface().discount(at(days=182)) == pytest.approx(np.exp(-0.03 * 182 / 365), abs=1e-4)
    assert surface(policy="futures").forward(at(days=91)) == pytest.approx(100.95, rel=1e-14)
    document = volfeed.fit(quotes, config={"carry": {"policy": "futures"}}).to_document()
    assert document["expiries"][1]["implied_dividends"] == pytest.approx(-0.198, abs=0.01)

    paid = [{"ex_date": at(days=60).date(), "amount": 2.0}]
    scheduled = surface(policy="schedule", rate=0.05, dividends=paid)
    assert scheduled.forward(at(days=59)) == pytest.approx(100 * np.exp(0.05 * 59 / 365), abs=1e-3)
    assert scheduled.forward(at(days=59)) - scheduled.forward(at(days=60)) == pytest.approx(
        2, abs=0.02
    )


def test_futures_style_premiums_are_not_discounted():
    result = volfeed.fit(chain(rate=0.0, underlying="HSCEI"))
    assert result.surface.discount(0.3) == 1
    assert measures.inside_of(result).all()


@pytest.mark.parametrize(("hours_before", "forward"), [(0, 100.0), (6.5, 101.0)])
def test_an_afternoon_weekly_delivers_the_next_future_and_not_that_mornings(hours_before, forward):
    quotes = chain(spot=forward, rate=0.0, days=(30,), underlying="ES").query("kind == 'call'")
    futures = (
        {"kind": "future", "expiry": at(days=days), "bid": price - 0.01, "ask": price + 0.01}
        for days, price in ((30 - hours_before / 24, 100.0), (121, 101.0))
    )
    surface = volfeed.fit(with_rows(quotes, *futures), config={"carry": {"rate": 0.0}}).surface
    assert surface.forward(at(days=30)) == pytest.approx(forward, abs=0.02)
