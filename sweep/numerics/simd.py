"""A vector of LANES numbers for numba, so that kernels vectorise by construction.

A `Vec` holds float64, uint64 or boolean lanes and has the usual operators; a scalar operand is
broadcast. It spans several machine registers, which keeps the pipelines full without unrolling
by hand. Lanes do not interact, but for `total` and `least`, so no result depends on its lane.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import CPU_FEATURES, allocating, inline
from sweep.numerics.memory import zeros

Vec: TypeAlias = Any

# Detection keeps four Vecs of sums in registers: 16 of AVX-512's 32, or 8 of AVX2's 16.
LANES = 32 if "+avx512f" in CPU_FEATURES else 8


class _VecType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vec({dtype})")


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vec: _VecType) -> None:
        lane = manager.lookup(vec.dtype).get_value_type()
        super().__init__(manager, vec, ir.VectorType(lane, LANES))


_REAL = _VecType(types.float64)
_WORD = _VecType(types.uint64)
_FLAG = _VecType(types.boolean)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INDEX, _SIZE = ir.IntType(32), ir.IntType(64)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vec: _VecType) -> Any:
    if isinstance(kind, _VecType):
        return value
    empty = ir.Constant(context.get_value_type(vec), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vec.dtype), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _lanewise(name: Any, emit: Callable[..., Any], *operands: _VecType, result: _VecType) -> Any:
    """Teach numba that `name` is the instructions that `emit` writes. Returns `name`."""

    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        given = [kind for kind in (a, b, c) if kind is not None]
        if len(given) != len(operands):
            return None
        pairs = list(zip(given, operands, strict=True))
        fits = all(kind == vec or isinstance(kind, types.Number) for kind, vec in pairs)
        return result if fits and (name is splat or any(k == v for k, v in pairs)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        triples = zip(values, signature.args, operands, strict=True)
        return emit(builder, *(_broadcast(context, builder, *triple) for triple in triples))

    type_callable(name)(lambda context: typer)
    for choice in np.ndindex((2,) * len(operands)):
        if name is splat or not all(choice):
            kinds = [types.Number if c else vec for c, vec in zip(choice, operands, strict=True)]
            lower_builtin(name, *kinds)(lower)
    return name


def _function(emit: Callable[..., Any], *operands: _VecType, result: Any = _REAL) -> Any:
    return _lanewise(lambda *lanes: NotImplemented, emit, *operands, result=result)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
        full = f"llvm.{name}.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full), values)

    return emit


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _pick(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _fold(combine: Callable[..., Any], builder: Any, value: Any) -> Any:
    width = LANES
    while width > 1:
        width //= 2
        mask = ir.VectorType(_INDEX, width)
        low, high = (mask(list(range(first, first + width))) for first in (0, width))
        halves = (builder.shuffle_vector(value, value, half) for half in (low, high))
        value = combine(builder, *halves)
    return builder.extract_element(value, _INDEX(0))


def _any(builder: Any, flags: Any) -> Any:
    packed = builder.bitcast(flags, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


def _count_ones(builder: Any, words: Any) -> Any:
    name, signature = f"llvm.ctpop.v{LANES}i64", ir.FunctionType(_WORDS, [_WORDS])
    ones = builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [words])
    # AVX2 cannot convert 64-bit integers, so they become the low bits of 2^52.
    shifted = builder.bitcast(builder.or_(ones, _WORDS([0x433 << 52] * LANES)), _DOUBLES)
    return builder.fsub(shifted, _DOUBLES([2.0**52] * LANES))


def splat(value: float) -> Vec:
    """The same number in every lane."""


_lanewise(splat, lambda builder, value: value, _REAL, result=_REAL)
_lanewise(operator.neg, ir.IRBuilder.fneg, _REAL, result=_REAL)
_lanewise(abs, _llvm("fabs"), _REAL, result=_REAL)
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _spelling in (_name, f"i{_name}"):
        _emit = getattr(ir.IRBuilder, _instruction)
        _lanewise(getattr(operator, _spelling), _emit, _REAL, _REAL, result=_REAL)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "eq": "==", "ne": "!="}.items():
    _lanewise(getattr(operator, _name), _compare(_symbol), _REAL, _REAL, result=_FLAG)
for _name in ("add", "sub", "mul", "xor", "and_", "or_", "lshift", "rshift"):
    _emit = getattr(ir.IRBuilder, {"lshift": "shl", "rshift": "lshr"}.get(_name, _name))
    _lanewise(getattr(operator, _name), _emit, _WORD, _WORD, result=_WORD)

fma = _function(_llvm("fmuladd"), _REAL, _REAL, _REAL)  # a * b + c
sqrt = _function(_llvm("sqrt"), _REAL)
ceil = _function(_llvm("ceil"), _REAL)
floor = _function(_llvm("floor"), _REAL)
copysign = _function(_llvm("copysign"), _REAL, _REAL)
minimum = _function(_pick("<"), _REAL, _REAL)
maximum = _function(_pick(">"), _REAL, _REAL)
where = _function(ir.IRBuilder.select, _FLAG, _REAL, _REAL)
to_bits = _function(lambda builder, x: builder.bitcast(x, _WORDS), _REAL, result=_WORD)
from_bits = _function(lambda builder, x: builder.bitcast(x, _DOUBLES), _WORD)
count_ones = _function(_count_ones, _WORD)
total = _function(partial(_fold, ir.IRBuilder.fadd), _REAL, result=types.float64)
least = _function(partial(_fold, _pick("<")), _REAL, result=types.float64)
any_lane = _function(_any, _FLAG, result=types.boolean)


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: int) -> Any:
    """Of `lanes` numbers from an index on. Negative indices do not count from the end.

    An index may leave out the last axis if that is one Vec long, which makes it a constant stride.
    """
    kind, place = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    pairs = (
        zip(cgutils.unpack_tuple(builder, values[1]), place, strict=True)
        if isinstance(place, types.BaseTuple)
        else [(values[1], place)]
    )
    index = [context.cast(builder, value, its, types.intp) for value, its in pairs]
    shape, strides = (cgutils.unpack_tuple(builder, part) for part in (array.shape, array.strides))
    if len(index) < kind.ndim:
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, shape[-1], _SIZE(LANES + 1))
        else:
            shape = [*shape[:-1], _SIZE(LANES)]
        index.append(_SIZE(0))
    layout = context, builder, array.data, shape, strides, kind.layout
    if context.enable_boundscheck:
        last = [*index[:-1], builder.add(index[-1], _SIZE(lanes - 1))]
        for end in (index, last):
            cgutils.get_item_pointer2(*layout, end, boundscheck=True)
    first = cgutils.get_item_pointer2(*layout, index)
    return first if lanes == 1 else builder.bitcast(first, _DOUBLES.as_pointer())


def _load(typing: Any, array: Any, index: Any) -> Any:
    """load(array, index): LANES numbers along the last axis. NUMBA_BOUNDSCHECK=1 checks them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, LANES), align=8)

    return (_REAL(array, index), emit) if array.layout == "C" else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """store(array, index, value): the reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, LANES), align=8)

    return (types.void(array, index, value), emit) if array.layout == "C" else None


def _entry(typing: Any, array: Any, index: Any) -> Any:
    """entry(array, index): the number there, or the Vec if the array has one more axis of lanes.

    So one routine serves a matrix that all lanes share, and a bundle with a matrix in each lane.
    """
    if array.ndim > (len(index) if isinstance(index, types.BaseTuple) else 1):
        return _load(typing, array, index)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, 1))

    return array.dtype(array, index), emit


def _set_entry(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """set_entry(array, index, value): for one number, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, 1))

    return types.void(array, index, array.dtype), emit


def _lane(typing: Any, vec: Any, index: Any) -> Any:
    """lane(vec, index): one number of a Vec."""
    return types.float64(vec, index), lambda context, builder, _, v: builder.extract_element(*v)


def _iota(typing: Any) -> Any:
    """iota(): the lanes' own numbers, 0, 1, 2, ..."""
    return _REAL(), lambda *_: _DOUBLES([float(index) for index in range(LANES)])


def _horner(typing: Any, x: Any, coefficients: Any) -> Any:
    """horner(x, coefficients): a polynomial, from a tuple with the highest power first."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = cgutils.unpack_tuple(builder, values[1])
        value, *rest = (_broadcast(context, builder, c, types.float64, _REAL) for c in scalars)
        for coefficient in rest:
            value = _llvm("fmuladd")(builder, value, values[0], coefficient)
        return value

    return _REAL(x, coefficients), emit


load, store, entry, set_entry = map(intrinsic, (_load, _store, _entry, _set_entry))
lane, iota, horner = map(intrinsic, (_lane, _iota, _horner))


@inline
def padded(count: int) -> int:
    """`count`, rounded up to whole Vecs."""
    return (count + LANES - 1) // LANES * LANES


@allocating
def workspace(rows: int, columns: int) -> Floats:
    """Zeros whose rows are whole Vecs long and start on a cache line."""
    return zeros((rows, padded(columns)))
