import json
from dataclasses import asdict, dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volfeed.errors import InputError
from volfeed.numerics.arrays import Floats
from volfeed.store.serialisation import Codec, public_json


@dataclass
class State:
    flag: bool
    count: int
    figures: dict[str, float]
    array: Floats


CODEC = Codec[State]("a state", State)


def plain_or(numpys, values):
    return values | values.map(numpys)


@given(
    st.builds(
        State,
        plain_or(np.bool_, st.booleans()),
        plain_or(np.int64, st.integers(-(2**63), 2**63 - 1)),
        st.dictionaries(st.text(), plain_or(np.float64, st.floats())),
        st.lists(st.floats()).map(np.array),
    )
)
def test_numpys_scalars_come_back_as_the_declared_types(state):
    back = CODEC.decode(CODEC.encode(state))
    np.testing.assert_equal(asdict(back), asdict(state))
    assert (type(back.flag), type(back.count), back.array.dtype) == (bool, int, float)


def test_the_wrong_type_is_named():
    with pytest.raises(InputError, match="not a state: count"):
        CODEC.decode(b'{"flag": true, "count": "many", "figures": {}, "array": []}')


def test_what_is_published_is_strict_json():
    assert json.loads(public_json([np.True_, np.float64("nan"), np.inf])) == [True, None, None]
