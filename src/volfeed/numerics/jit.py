"""How kernels are compiled, and kept on disk.

This extends numba's dispatcher and cache, which it does not document. So pyproject.toml bounds
its version.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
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
_CHECKSUM_BYTES = hashlib.sha256().digest_size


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
    """A file for each signature, which starts with a checksum of its code and of the sources.

    A file that is outdated, damaged or unreadable fails that one check, and is compiled again.
    numba's own cache stops on a damaged file, and does not watch the files of a kernel's callees.
    """

    def load_overload(self, signature: object, context: Any) -> Any:
        """Load the stored code. numba would first import its whole compiler, and scipy.linalg,
        and then parse the code's whole module for its names, of which it needs but one."""
        rtsys.initialize(context)
        if (stored := self._read(self._path(signature, context.codegen()))) is None:
            return None
        (name, kind, (code, _)), description, *rest = pickle.loads(stored)
        stub = f'define void @"{description.llvm_cpython_wrapper_name}"() {{ ret void }}'
        library = name, kind, (code, llvm.parse_assembly(stub).as_bitcode())
        return self._impl.rebuild(context, (library, description, *rest))

    def save_overload(self, signature: object, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        stored = dumps(self._impl.reduce(compiled))
        try:
            self._impl.locator.ensure_cache_path()
            self._path(signature, compiled.codegen).write_bytes(self._checksum(stored) + stored)
        except OSError as error:
            _warn_once(error.strerror)

    def holds_any(self) -> bool:
        files = Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc")
        return any(map(self._read, files))

    def _path(self, signature: object, codegen: Any) -> Path:
        variant = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        return Path(self.cache_path, f"{self._impl.filename_base}.{variant[:16]}.nbc")

    def _read(self, path: Path) -> bytes | None:
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, stored = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return stored if checksum == self._checksum(stored) else None

    def _checksum(self, stored: bytes) -> bytes:
        sources = sorted(map(_digest, _files_of(self._py_func) | {__file__}))
        return hashlib.sha256(" ".join([numba.__version__, *sources]).encode() + stored).digest()


@cache
def _warn_once(cause: str) -> None:
    logging.getLogger("volfeed").warning(
        "the compiled kernels cannot be kept (%s), so the next start will compile them again: "
        "set NUMBA_CACHE_DIR to a folder that can be written",
        cause,
    )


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
    return any(not isinstance(own, _Cache) or own.holds_any() for own in caches)
