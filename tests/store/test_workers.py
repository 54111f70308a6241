from hypothesis import given
from hypothesis import strategies as st

from volfeed.store.workers import assign


@given(st.integers(1, 200), st.integers(1, 9))
def test_the_assignment_is_even_and_leaves_nothing_out(count, workers):
    names = tuple(f"U{n}" for n in range(count))
    shares = assign(names, tuple(f"w{n}" for n in range(workers))).values()
    assert sorted(name for share in shares for name in share) == sorted(names)
    assert max(map(len, shares)) < count / workers + 1


def test_few_underlyings_move_when_a_worker_goes():
    names, workers = tuple(f"U{n}" for n in range(500)), tuple(f"w{n}" for n in range(10))
    before, after = assign(names, workers), assign(names, workers[1:])
    assert sum(len({*before[w]} - {*after[w]}) for w in workers[1:]) < 50
