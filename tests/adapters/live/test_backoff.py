from unittest import mock

from volfeed.adapters.live.backoff import Refusals


def test_a_refusal_waits_twice_as_long_each_time_and_is_reported_once():
    refusals, waits = Refusals(feed := mock.Mock()), []
    for _ in range(10):
        refusals.add("key", "it", "no")
        waits.append(next(t for t in range(1000) if not refusals.must_wait("key", t)))
    refusals.discard("key")
    assert waits == [5, 10, 20, 40, 80, 160, 320, 640, 900, 900]
    assert [call.args[1] for call in feed.report.mock_calls] == ["it was refused: no", None]
