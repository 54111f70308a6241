import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volfeed
from tests.support.made_up import chain
from volfeed.market.book import Book
from volfeed.market.instants import DAY
from volfeed.market.quotes import Batch, blank_records
from volfeed.market.rejection_reasons import Reason

FIELDS = ("expiry", "kind", "strike", "source", "time")
QUOTES = st.tuples(
    st.sampled_from([DAY, 2 * DAY]),
    st.integers(0, 1),
    st.sampled_from([0.1, 100.0]),
    st.integers(0, 1),
    st.integers(1, 5),
)


@given(quotes=st.lists(QUOTES, min_size=1, max_size=60), size=st.integers(1, 60))
def test_the_book_is_each_sources_newest_quote_however_it_is_batched(quotes, size):
    records = blank_records(len(quotes))
    for name, column in zip(FIELDS, zip(*quotes, strict=True), strict=True):
        records[name] = column
    records["bid"] = np.arange(len(quotes))
    newest, expected = {}, []
    for number, (*contract, time) in enumerate(quotes):
        late = time < newest.get((*contract,), (0,))[0]
        expected.append(Reason.OUT_OF_ORDER if late else Reason.NONE)
        newest |= {} if late else {(*contract,): (time, number)}

    book, batch = Book(), Batch("XYZ", records, ("a", "b"))
    reasons = [book.apply(batch.part(n, n + size)) for n in range(0, len(quotes), size)]
    assert np.concatenate(reasons).tolist() == expected
    assert book.rows["bid"].tolist() == [newest[contract][1] for contract in sorted(newest)]


@pytest.mark.parametrize("bid", [-1.0, 0.0])
def test_an_emptied_side_is_gone_and_a_late_quote_is_passed_over(bid):
    calibrator = volfeed.Calibrator("XYZ", models=[])
    calibrator.update(chain())
    calibrator.update(chain(2, strikes=[100]).assign(bid=bid, bid_size=0.0))
    quotes = calibrator.update(chain(1, strikes=[100])).quotes
    assert quotes.bid[quotes.strike == 100].isna().all()
