"""The distinct cells of a column, so that each is checked once."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from volfeed.numerics.arrays import Ints

Column = Any  # a list, or an array of numpy or pandas
_MANY_CELLS = 1000  # from which a column is first tried for being constant


class Described(str):
    """Stands for a cell that is no single value."""


def numbered(keys: Iterable[Any]) -> tuple[list[Any], Ints]:
    """The distinct keys, and each key's place among them. A last -1 serves rows with no root."""
    seen: dict[Any, int] = {}
    places = [seen.setdefault(key, len(seen)) for key in keys]
    return list(seen), np.array([*places, -1], np.int64)


def distinct(column: Column, count: int) -> tuple[Ints, list[Any]]:
    """Each row's code, and each code's cell."""
    if column is None:
        return np.zeros(count, np.int64), [None]
    if count == 1 and isinstance(cell := column[0], str):
        return np.zeros(1, np.int64), [cell]
    if isinstance(column, np.ndarray):
        column = pd.arrays.NumpyExtensionArray(column)
    if not isinstance(column, list):
        if isinstance(column, pd.arrays.ArrowStringArray):
            return _distinct_text(pa.array(column))
        try:
            codes, values = column.factorize()
            return codes + 1, [None, *values.tolist()]
        except TypeError:  # cells that are lists or mappings
            column = list(column)
    # True equals 1, and a list cannot be a key: both go by a description that nothing accepts.
    if odd := {
        kind: Described(f"<{kind.__name__}>")
        for kind in set(map(type, column))
        if issubclass(kind, bool | tuple) or not issubclass(kind, Hashable)
    }:
        column = [odd.get(type(cell), cell) for cell in column]
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(cell, len(seen)) for cell in column], np.int64), list(seen)


def _distinct_text(text: Any) -> tuple[Ints, list[Any]]:
    """Most columns of text have one value, and comparing is ten times quicker than hashing."""
    if isinstance(text, pa.ChunkedArray):
        text = text.chunk(0) if text.num_chunks == 1 else text.combine_chunks()
    if text.null_count == len(text):
        return np.zeros(len(text), np.int64), [None]
    if len(text) >= _MANY_CELLS:
        given = text.drop_null() if text.null_count else text
        if given.slice(1).equals(given.slice(0, len(given) - 1)):
            if given is text:
                return np.zeros(len(text), np.int64), [given[0].as_py()]
            return text.is_valid().to_numpy(False).astype(np.int64), [None, given[0].as_py()]
    coded = text.dictionary_encode("encode")
    return coded.indices.to_numpy().astype(np.int64), coded.dictionary.to_pylist()
