import numpy as np

from volfeed.adapters.live.buffer import MOST_IN_ORDER, MOST_PACKED_IN_ORDER, Buffer
from volfeed.market.quotes import Batch, blank_records


def test_while_redis_stalls_the_buffer_stays_small_and_the_newest_quotes_win():
    buffer = Buffer()
    for n in range(50_000):
        buffer.add({"underlying": "spx", "kind": "call", "strike": n % 100, "bid": n})
        assert len(buffer._waiting.records) + len(buffer._newest) <= MOST_IN_ORDER + 100
    waiting = buffer.take()
    assert [record["bid"] for record in waiting.records] == [*range(49_900, 50_000)]
    assert waiting.shed == {"SPX": 49_900}


def packed(bids, contracts, underlying="SPX"):
    """Neighbouring contracts differ in only one of their terms."""
    records, number = blank_records(len(bids)), np.array(bids) % contracts
    records["bid"], records["strike"] = bids, 1 + number // 8
    records["kind"], records["source"], records["expiry"] = number % 2, number // 2 % 2, 10**18
    records["expiry"] += number // 4 % 2 * 10**9
    return Batch(underlying, records, ("a", "b"))


def test_packed_quotes_stay_whole_and_in_order_until_too_many_wait():
    buffer = Buffer()
    for start in range(0, 3000, 1000):
        buffer.add_batch(packed(range(start, start + 1000), 100))
    waiting = buffer.take()
    assert [own.records["bid"].tolist() for own in waiting.batches] == [[*range(3000)]]
    assert not waiting.shed

    buffer.add_batch(packed([7], 100, "NDX"))
    for start in range(0, 250_000, 10_000):
        buffer.add_batch(packed(range(start, start + 10_000), 100))
        held = sum(len(own) for _, parts in buffer._packed._groups.values() for own in parts)
        assert held <= MOST_PACKED_IN_ORDER + 101
    waiting = buffer.take()
    bids = [own.records["bid"].tolist() for own in waiting.batches]
    assert (bids, waiting.shed) == ([[7], [*range(249_900, 250_000)]], {"SPX": 249_900})


def test_past_the_most_packed_contracts_the_longest_unquoted_are_shed(monkeypatch):
    monkeypatch.setattr("volfeed.adapters.live.buffer.MOST_PACKED_CONTRACTS", 1000)
    buffer = Buffer()
    buffer.add_batch(packed(range(128_000), 10**6))
    waiting = buffer.take()
    assert waiting.batches[0].records["bid"].tolist() == [*range(127_000, 128_000)]
    assert waiting.shed == {"SPX": 127_000}


def test_a_withdrawal_sheds_the_packed_quotes_before_it_and_none_after():
    buffer = Buffer()
    buffer.add_batch(packed(range(10), 100))
    buffer.withdraw()
    buffer.add_batch(packed([11], 100))
    waiting = buffer.take()
    assert (waiting.withdrawn, waiting.shed) == (True, {"SPX": 10})
    assert [own.records["bid"].tolist() for own in waiting.batches] == [[11]]
