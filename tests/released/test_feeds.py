"""The captures that release 23560a4 saved give the quotes that it read in them."""

import pytest

from tests.released.capture_feeds import KEPT, table_of


@pytest.mark.parametrize("venue", ["databento", "fix", "ibkr", "kis"])
def test_a_capture_of_format_1_is_read_whole(venue):
    expected = (KEPT / f"{venue}.csv").read_text()
    assert len(expected.splitlines()) > 20
    assert table_of(KEPT / f"{venue}.jsonl.gz") == (expected, [])
