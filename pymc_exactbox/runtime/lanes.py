"""Arithmetic on several numbers at once, so that a kernel serves a point in each *lane*.

Numba seldom finds vector instructions in short loops. A value of this type is one, and no lane
reads another. Without the compiler it is a NumPy array.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
# A number in each lane, and a vector or matrix of those.
Lanes: TypeAlias = Any
Grid: TypeAlias = Any

_INTEGER = ir.IntType(64)
_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(_INTEGER, LANES)


def aligned(size: int) -> np.ndarray:
    """Room for this many values, none of which straddles a cache line."""
    memory = np.empty(size * LANES + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size * LANES].reshape(size, LANES)


class _LanesType(types.Type):
    pass


class _GridType(types.Type):
    pass


_LANES, _GRID = _LanesType("lanes"), _GridType("grid")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, _DOUBLES)


@register_model(_GridType)
class _GridModel(models.StructModel):
    def __init__(self, manager: Any, grid: _GridType) -> None:
        members = [("data", types.CPointer(types.float64)), ("width", types.intp)]
        super().__init__(manager, grid, members)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    value = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define_operator(symbol: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return getattr(builder, instruction)(*(_spread(context, builder, *pair) for pair in pairs))

    type_callable(symbol)(lambda context: typer)
    for kinds in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(symbol, *kinds)(lower)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define_operator(getattr(operator, _prefix + _name), "f" + _name[-3:])


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of ``grid[i]`` or ``grid[i, j]``. Indices are not checked, and do not wrap around."""
    data, width = cgutils.unpack_tuple(builder, arguments[0], 2)
    index, kind = arguments[1], signature.args[1]
    if isinstance(kind, types.BaseTuple):
        pairs = zip(cgutils.unpack_tuple(builder, index), kind, strict=True)
        i, j = (context.cast(builder, *pair, types.intp) for pair in pairs)
        index, kind = builder.add(builder.mul(i, width), j), types.intp
    start = builder.bitcast(data, _DOUBLES.as_pointer())
    return builder.gep(start, [context.cast(builder, index, kind, types.intp)], inbounds=True)


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda grid, index: _LANES if grid == _GRID else None


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda grid, index, value: types.none if grid == _GRID else None


@lower_builtin(operator.getitem, _GridType, types.Any)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_place(context, builder, signature, arguments), align=8)


@lower_builtin(operator.setitem, _GridType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _spread(context, builder, arguments[2], signature.args[2])
    builder.store(value, _place(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


class _Plain(np.ndarray):
    """Without the compiler. Like a compiled value, it never changes with the grid it came from."""

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index).copy()

    def __setitem__(self, index: Any, value: Any) -> None:
        # NumPy would write to what `__getitem__` returns.
        self.view(np.ndarray)[index] = value

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__
    __imul__: Any = np.ndarray.__mul__


def _function(plain: Callable[..., Any], emit: Callable[..., Any], result: Any = _LANES) -> Any:
    """From what it does in NumPy, and the instructions that do so."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair) for pair in pairs))

    if config.DISABLE_JIT:
        return plain
    if emit.__code__.co_argcount == 2:
        return intrinsic(lambda _, x: (result(x), lower))
    return intrinsic(lambda _, x, y, a, b: (result(x, y, a, b), lower))


def _call(builder: Any, name: str, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [x])


def _mantissa(builder: Any, x: Any) -> Any:
    fraction = builder.and_(builder.bitcast(x, _INTEGERS), _INTEGERS([2**52 - 1] * LANES))
    return builder.bitcast(builder.or_(fraction, _INTEGERS([1022 << 52] * LANES)), _DOUBLES)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * LANES))
    short = builder.trunc(biased, ir.VectorType(ir.IntType(32), LANES))
    return builder.fsub(builder.sitofp(short, _DOUBLES), _DOUBLES([1022.0] * LANES))


def _anywhere(builder: Any, x: Any) -> Any:
    is_set = builder.fcmp_unordered("!=", x, _DOUBLES(None))
    bits = builder.bitcast(is_set, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _grid(typing_context: Any, memory: Any, start: Any, width: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(memory)(context, builder, arguments[0]).data
        data = builder.gep(data, [builder.mul(arguments[1], _INTEGER(LANES))], inbounds=True)
        return cgutils.make_anonymous_struct(builder, [data, arguments[2]])

    return _GRID(memory, types.intp, types.intp), lower


def _plain_grid(memory: np.ndarray, start: int, width: int) -> Grid:
    rest = memory.reshape(-1, LANES)[start:]
    if width:
        rest = rest[: len(rest) - len(rest) % width].reshape(-1, width, LANES)
    return rest.view(_Plain)


# A matrix of this width in a contiguous array, from its value `start` on. Width 0 gives a vector.
grid: Any = _plain_grid if config.DISABLE_JIT else intrinsic(_grid)
every = _function(lambda x: np.full(LANES, x).view(_Plain), lambda builder, x: x)
magnitude = _function(np.abs, lambda builder, x: _call(builder, "fabs", x))
root = _function(np.sqrt, lambda builder, x: _call(builder, "sqrt", x))
logarithm = _function(np.log, lambda builder, x: _call(builder, "log", x))
# As from `frexp`, for positive normal numbers.
mantissa = _function(lambda x: np.frexp(x)[0], _mantissa)
exponent = _function(lambda x: np.frexp(x)[1] * 1.0, _exponent)
# Whether any lane is not zero.
anywhere = _function(lambda x: bool(x.any()), _anywhere, types.boolean)
# a if x <= y else b
if_at_most = _function(
    lambda x, y, a, b: np.asarray(np.where(x <= y, a, b)).view(_Plain),
    lambda builder, x, y, a, b: builder.select(builder.fcmp_ordered("<=", x, y), a, b),
)
