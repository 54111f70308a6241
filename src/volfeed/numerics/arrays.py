"""Names for the array types used throughout."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import CoreSchema, core_schema


@dataclass(frozen=True)
class _FromList:
    """Lets `store.serialisation` read such an array back from JSON."""

    dtype: type

    def __get_pydantic_core_schema__(self, *_: object) -> CoreSchema:
        as_array = partial(np.array, dtype=self.dtype)
        return core_schema.no_info_after_validator_function(as_array, core_schema.list_schema())


Floats = Annotated[NDArray[np.float64], _FromList(np.float64)]
Ints = Annotated[NDArray[np.int64], _FromList(np.int64)]
Bools = NDArray[np.bool_]
Codes = NDArray[np.uint8]
Records = NDArray[Any]
Record = Any  # one of them, whose fields are numbers
