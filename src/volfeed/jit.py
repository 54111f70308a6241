"""How kernels are compiled, and kept on disk.

The cache extends numba's own, which numba does not document: pyproject.toml bounds its version.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums use vector instructions. NaN and infinity keep their meaning in comparisons,
# but not in `isfinite` of a sum, which numba tests by a subtraction that is then simplified.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use. To call another file's kernel from one, import it by its name."""
    return _compiled(function)


def inlined(function: Function) -> Function:
    """A small kernel that becomes part of its callers' loops, so that they can be vectorised."""
    return _compiled(function, forceinline=True)


def _compiled(function: Function, **options: bool) -> Function:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: object, context: object) -> Any:
        """numba would first import its whole compiler, and scipy.linalg, only to load code."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def _index_key(self, signature: object, codegen: object) -> object:
        """numba watches only the kernel's own file, and would keep an outdated callee."""
        others = sorted(_files_of(self._py_func) - {self._py_func.__code__.co_filename})
        digests = [hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in others]
        return *super()._index_key(signature, codegen), *digests


def _files_of(function: Any) -> set[str]:
    """Those of a kernel and of all the kernels that it calls."""
    named = map(function.__globals__.get, function.__code__.co_names)
    callees = (own.py_func for own in named if hasattr(own, "py_func"))
    return {function.__code__.co_filename}.union(*map(_files_of, callees))


@inlined
def span(start: int, stop: int) -> range:
    """A range whose indices are known not to be negative: only then is a loop vectorised."""
    return range(np.uint64(start), np.uint64(stop))
