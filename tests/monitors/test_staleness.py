import volfeed
from tests.support.made_up import chain
from tests.support.planting import first_seen


def test_a_silent_expiry_is_stale_until_it_is_quoted_again():
    calibrator = volfeed.Calibrator("XYZ", models=[])
    updates = [chain(n, days=[30, 91, 182][: 3 if n < 40 else 2]) for n in range(0, 170, 5)]
    assert first_seen(calibrator, updates) == {"silent_expiry": 160}
    document = calibrator.update([]).to_document()
    assert document["status"] == "stale"
    assert [expiry["stale"] for expiry in document["expiries"]] == [False, False, True]
    result = calibrator.update(chain(170))
    assert (result.status, result.alerts) == ("live", [])
