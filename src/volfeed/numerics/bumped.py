"""A number with three slightly bumped copies of itself, for derivatives inside kernels.

The four fill one vector register, so a calculation and three finite differences of it cost little
more than the calculation alone. Every comparison reads the unbumped value. The copies therefore
take the same branches, and no difference straddles a jump.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    overload,
    register_model,
    type_callable,
)

from volfeed.numerics.jit import inlined

Bumped = float  # in annotations: a plain float may be given wherever one is expected
Bumps = Any  # an array of them, which cannot leave the kernels

COPIES = 3
_VECTOR = ir.VectorType(ir.DoubleType(), 1 + COPIES)


class _BumpedType(types.Type):  # type: ignore[misc]
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number | types.Boolean) else None


BUMPED: Any = _BumpedType("Bumped")  # the dtype of such arrays
register_model(_BumpedType)(lambda manager, own: models.PrimitiveModel(manager, own, _VECTOR))


@inlined
def bumped(value: float, first: float, second: float, third: float) -> Bumped:
    """Give the copies these bumps, which must be small enough for a tangent to hold."""
    return _joined(value, value + first, value + second, value + third)  # type: ignore[no-any-return]


@inlined
def unbumped(value: float) -> Bumped:
    """Make a plain number a bumped one, so that a kernel is not compiled again for its type."""
    return bumped(value, 0.0, 0.0, 0.0)


@inlined
def base(number: Bumped) -> float:
    """Return the unbumped value."""
    return _part(number, 0)  # type: ignore[no-any-return]


@inlined
def change(number: Bumped, copy: int) -> float:
    """Return how far one of the copies, counted from 0, lies from the unbumped value."""
    return _part(number, 1 + copy) - _part(number, 0)  # type: ignore[no-any-return]


@intrinsic  # type: ignore[untyped-decorator]
def _joined(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return BUMPED(*[types.float64] * 4), lambda _, builder, __, parts: _vector(builder, parts)


@intrinsic  # type: ignore[untyped-decorator]
def _part(context: Any, number: Any, place: Any) -> Any:
    signature = types.float64(BUMPED, types.int32)
    return signature, lambda _, builder, __, given: builder.extract_element(*given)


@lower_cast(types.Number, _BumpedType)  # type: ignore[untyped-decorator]
@lower_cast(types.Boolean, _BumpedType)  # type: ignore[untyped-decorator]
def _unbumped(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    return _vector(builder, [context.cast(builder, value, kind, types.float64)] * 4)


def _vector(builder: Any, parts: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for place, part in enumerate(parts):
        vector = builder.insert_element(vector, part, ir.IntType(32)(place))
    return vector


def _base(builder: Any, number: Any) -> Any:
    return builder.extract_element(number, ir.IntType(32)(0))


def _define(function: Any, count: int, result: Any, build: Callable[..., Any]) -> None:
    """Let a function of `count` numbers take bumped ones. `build` emits its instructions."""
    signature = result(*[BUMPED] * count)

    def typer(a: Any, b: Any = None) -> Any:
        return signature if BUMPED in (a, b) else None

    def single(a: Any) -> Any:
        return typer(a)

    def double(a: Any, b: Any) -> Any:
        return typer(a, b)

    type_callable(function)(lambda _: single if count == 1 else double)
    lower_builtin(function, *[_BumpedType] * count)(
        lambda _, builder, __, own: build(builder, *own)
    )


def _compare(symbol: str) -> Callable[..., Any]:
    def build(builder: Any, a: Any, b: Any) -> Any:
        compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return compare(symbol, _base(builder, a), _base(builder, b))

    return build


def _along_tangent(function: Any, slope: Callable[[float, float], float]) -> None:
    """Let a smooth function take a bumped number. `slope` is of the argument and the result."""
    slope = inlined(slope)

    def lifted(number):  # type: ignore[no-untyped-def]
        at = base(number)
        value = function(at)
        return value + slope(at, value) * (number - at)

    overload(function)(lambda number: lifted if number == BUMPED else None)


_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
for _name, _instruction in _ARITHMETIC.items():
    # Sums keep their written order, which the solver's recurrences rely on for their speed.
    _build = partial(getattr(ir.IRBuilder, _instruction), flags=["contract"])
    _define(getattr(operator, _name), 2, BUMPED, _build)
    _define(getattr(operator, f"i{_name}"), 2, BUMPED, _build)
for _name, _symbol in _COMPARISONS.items():
    _define(getattr(operator, _name), 2, types.boolean, _compare(_symbol))
_define(operator.neg, 1, BUMPED, ir.IRBuilder.fneg)
_define(int, 1, types.int64, lambda builder, a: builder.fptosi(_base(builder, a), ir.IntType(64)))
_define(max, 2, BUMPED, lambda builder, a, b: builder.select(_compare(">")(builder, b, a), b, a))
_define(min, 2, BUMPED, lambda builder, a, b: builder.select(_compare("<")(builder, b, a), b, a))
_along_tangent(math.exp, lambda at, value: value)
_along_tangent(math.log, lambda at, value: 1 / at)
_along_tangent(math.sqrt, lambda at, value: 0.5 / value if value else 0.0)
_along_tangent(math.erfc, lambda at, value: -2 * math.exp(-at * at) / math.sqrt(math.pi))
