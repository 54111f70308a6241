import pytest

from tests.support.fortnight import OUTAGES, VENUES, fortnight

STEP = 900  # seconds; `benchmarks.fortnight` takes finer ones


@pytest.mark.slow
@pytest.mark.parametrize("name", VENUES)
def test_a_fortnight_has_no_false_alert_misses_no_outage_and_does_not_grow(name, redis_url):
    found, false_alerts, wrong, (first, second) = fortnight(redis_url, name, STEP)
    assert (false_alerts, wrong) == ([], [])
    limits = [(21 if rule == "silent_expiry" else 2) * STEP for *_, rule in OUTAGES]
    assert [s is not None and s <= most for s, most in zip(found, limits, strict=True)] == [
        True
    ] * 10
    assert second["keys"] <= first["keys"] + 1
    assert second["label sets"] <= first["label sets"] + 2
    assert second["objects"] < first["objects"] + 2500
