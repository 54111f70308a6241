import pytest

import volfeed
from tests.support import measures
from tests.support.made_up import chain
from tests.support.measures import atm


def test_falling_variance_is_an_alert_and_not_in_the_surface():
    result = volfeed.fit(chain(vol=[0.4, 0.25], days=[91, 182]))
    assert [(alert["type"], alert["rule"]) for alert in result.alerts] == [
        ("arbitrage", "calendar")
    ]
    assert measures.worst_arbitrage(result.surface) < 1e-9


def test_one_bad_expiry_does_not_move_the_others():
    result = volfeed.fit(chain(vol=[0.2, 0.5, 0.2, 0.2, 0.2], days=[30, 60, 91, 120, 182]))
    assert [atm(result, days) for days in (30, 91, 120, 182)] == pytest.approx([0.2] * 4, abs=1e-3)
