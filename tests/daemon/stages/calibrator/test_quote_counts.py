import numpy as np

from tests.support.entries import entry
from volfeed.daemon.stages.calibrator.quote_counts import QuoteCounts
from volfeed.market.rejection_reasons import Reason


def test_each_joined_entry_keeps_its_own_time_of_arrival():
    counts, reasons = QuoteCounts("XYZ", {}), np.zeros(30, np.uint8)
    reasons[17:] = Reason.OUT_OF_ORDER
    assert counts.hear([entry(10), entry(20), entry(30)], reasons)
    assert (counts.arrivals, counts.unjudged, counts.heard_at) == (
        [(0.01, 10), (0.02, 7)],
        17,
        0.02,
    )


def test_quotes_were_waiting_only_if_the_oldest_had_come():
    counts = QuoteCounts("XYZ", {})
    assert not counts.was_waiting_at(9.0)
    counts.hear([entry(5000), entry(8000)], np.zeros(20, np.uint8))
    assert [counts.was_waiting_at(moment) for moment in (4.9, 5.0, 9.0)] == [False, True, True]
