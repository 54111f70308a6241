from volfeed.adapters.live.buffer import MOST_IN_ORDER, Buffer


def test_while_redis_stalls_the_buffer_stays_small_and_the_newest_quotes_win():
    buffer = Buffer()
    for n in range(50_000):
        buffer.add({"underlying": "spx", "kind": "call", "strike": n % 100, "bid": n})
        assert len(buffer._waiting.records) + len(buffer._newest) <= MOST_IN_ORDER + 100
    waiting = buffer.take()
    assert [record["bid"] for record in waiting.records] == [*range(49_900, 50_000)]
    assert waiting.shed == {"SPX": 49_900}
