"""How kernels are compiled, and kept on disk.

This extends numba's dispatcher and cache, which it does not document. So pyproject.toml bounds
its version.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.types.misc import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums use vector instructions. NaN and infinity keep their meaning in comparisons,
# but not in `isfinite` of a sum, which numba tests by a subtraction that is then simplified.
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use. To call another file's kernel from one, import it by its name."""
    return cast(Function, _Kernel(function))


def inlined(function: Function) -> Function:
    """A small kernel that becomes part of its callers' loops, so that they can be vectorised."""
    return cast(Function, _Kernel(function, forceinline=True))


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """Python and other kernels each get a build of their own. The first is quick to load, as it is
    never linked again. The second is quick to compile, as it has no wrapper for Python."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        super().__init__(function, targetoptions=_OPTIONS | options)
        with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
            self._cache = _Cache(function)

    @cached_property
    def _callee(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return _Callee(self.py_func, targetoptions=options)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_


class _Callee(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: tuple[Any, ...], kws: dict[str, Any]) -> Any:
        """numba would compile it again for each constant that it is given."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: object, context: Any) -> Any:
        """numba would first import its whole compiler, and scipy.linalg, only to load code. It
        would then parse the code's whole module for its names, of which it needs but one."""
        rtsys.initialize(context)
        stored = self._cache_file.load(self._index_key(signature, context.codegen()))
        if stored is None:
            return None
        (name, kind, (code, _)), description, *rest = stored
        stub = f'define void @"{description.llvm_cpython_wrapper_name}"() {{ ret void }}'
        library = name, kind, (code, llvm.parse_assembly(stub).as_bitcode())
        return self._impl.rebuild(context, (library, description, *rest))

    def _index_key(self, signature: object, codegen: object) -> object:
        """numba watches only the kernel's own file, and would keep an outdated callee."""
        others = sorted(_files_of(self._py_func) - {self._py_func.__code__.co_filename})
        return *super()._index_key(signature, codegen), *map(_digest, others)


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@cache
def _files_of(function: Any) -> frozenset[str]:
    """Those of a kernel and of all the kernels that it calls."""
    named = map(function.__globals__.get, function.__code__.co_names)
    callees = (own.py_func for own in named if hasattr(own, "py_func"))
    return frozenset([function.__code__.co_filename]).union(*map(_files_of, callees))


@inlined
def span(start: int, stop: int) -> range:
    """A range whose indices are known not to be negative: only then is a loop vectorised."""
    return range(np.uint64(start), np.uint64(stop))


def is_stored(module: ModuleType) -> bool:
    """Whether some kernel that it defines is on disk, or none could be kept there."""
    kernels = (own for own in vars(module).values() if isinstance(own, _Kernel))
    caches = (own._cache for own in kernels if own.py_func.__module__ == module.__name__)
    return any(not isinstance(own, _Cache) or own._cache_file._load_index() for own in caches)
