"""A vector of LANES numbers for numba, so that compiled kernels vectorise by construction.

A `Vec` holds LANES values, one in each lane, and exists only inside compiled code. It spans several
machine registers, which keeps the pipelines full without unrolling by hand. There are three kinds:

    reals (float64)     have + - * /, abs, and the comparisons < <= > == !=, all false for NaN
    words (uint64)      have + - * ^ & | << >>
    flags (booleans)    come from comparisons, and go into `where` and `any_lane`

A scalar operand is broadcast to all lanes. Lanes do not interact, but for `total`, `least` and
`any_lane`, so no result depends on the lane in which it is computed.

The first half of this file teaches numba the type. The operations that kernels use begin at
`splat`. A function named `emit` writes an operation's LLVM instructions, while a kernel compiles.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sweep.numerics.arrays import Floats
from sweep.numerics.compiling import CPU_FEATURES, allocating, inline
from sweep.numerics.memory import zeros

Vec: TypeAlias = Any
_Emitter: TypeAlias = Callable[..., Any]  # takes an LLVM builder and operands, and gives a result

# Kernels keep four Vecs of sums at hand, which fill 16 of AVX-512's 32 registers or 8 of AVX2's 16.
LANES = 32 if "+avx512f" in CPU_FEATURES else 8

# LLVM's types for a Vec of reals, a Vec of words, a lane's number, and an array's index.
_LLVM_REALS = ir.VectorType(ir.DoubleType(), LANES)
_LLVM_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


class _VecType(types.Type):  # type: ignore[misc]
    """The numba type of a Vec whose lanes have the type `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vec({dtype})")


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):  # type: ignore[misc]
    """The form of a Vec in compiled code, which is one LLVM vector."""

    def __init__(self, manager: Any, vec_type: _VecType) -> None:
        lane_type = manager.lookup(vec_type.dtype).get_value_type()
        super().__init__(manager, vec_type, ir.VectorType(lane_type, LANES))


# The numba types of the three kinds of Vec.
_REAL = _VecType(types.float64)
_WORD = _VecType(types.uint64)
_FLAG = _VecType(types.boolean)


def _register(function: Any, emit: _Emitter, *operands: _VecType, result: Any) -> None:
    """Teach numba that a call of `function` is the instructions that `emit` writes.

    `operands` and `result` are the types. A scalar may stand for any operand, and is broadcast.
    At least one operand must be a Vec, so that the operators on scalars stay as they are. Only
    `splat` is excepted from that.
    """
    needs_a_vec = function is not splat

    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        given = [kind for kind in (a, b, c) if kind is not None]
        if len(given) != len(operands):
            return None
        has_a_vec = False
        for kind, operand in zip(given, operands, strict=True):
            if kind == operand:
                has_a_vec = True
            elif not isinstance(kind, types.Number):
                return None
        return result if has_a_vec or not needs_a_vec else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = zip(values, signature.args, operands, strict=True)
        vecs = [_broadcast(context, builder, *argument) for argument in arguments]
        return emit(builder, *vecs)

    type_callable(function)(lambda context: typer)
    choices: list[tuple[Any, Any]] = [(operand, types.Number) for operand in operands]
    for kinds in product(*choices):
        has_a_vec = any(isinstance(kind, _VecType) for kind in kinds)
        if has_a_vec or not needs_a_vec:
            lower_builtin(function, *kinds)(lower)


def _new_function(emit: _Emitter, *operands: _VecType, result: Any = _REAL) -> Any:
    """Return a new function for compiled code, whose instructions `emit` writes."""

    def placeholder(*vecs: Vec) -> Any:
        return NotImplemented

    _register(placeholder, emit, *operands, result=result)
    return placeholder


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vec_type: _VecType) -> Any:
    """Emit a Vec with a scalar of the type `kind` in every lane. A Vec is left as it is."""
    if isinstance(kind, _VecType):
        return value
    blank = ir.Constant(context.get_value_type(vec_type), None)
    scalar = context.cast(builder, value, kind, vec_type.dtype)
    in_first_lane = builder.insert_element(blank, scalar, _INT32(0))
    all_from_first_lane = ir.Constant(ir.VectorType(_INT32, LANES), None)
    return builder.shuffle_vector(in_first_lane, blank, all_from_first_lane)


def _llvm_function(name: str) -> _Emitter:
    """Return an emitter that calls LLVM's built-in function of this name on Vecs of reals."""

    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(_LLVM_REALS, [_LLVM_REALS] * len(values))
        full_name = f"llvm.{name}.v{LANES}f64"
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, values)

    return emit


def _comparison(symbol: str) -> _Emitter:
    """Return an emitter of the flags `a symbol b`. They are false where either is NaN."""
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _selection(symbol: str) -> _Emitter:
    """Return an emitter of a where `a symbol b` holds, and of b elsewhere."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _emit_reduction(combine: _Emitter, builder: Any, value: Any) -> Any:
    """Reduce a Vec to one number, by combining its lower half with its upper half in turn."""
    width = LANES
    while width > 1:
        width //= 2
        lane_numbers = ir.VectorType(_INT32, width)
        lower = builder.shuffle_vector(value, value, lane_numbers(list(range(width))))
        upper = builder.shuffle_vector(value, value, lane_numbers(list(range(width, 2 * width))))
        value = combine(builder, lower, upper)
    return builder.extract_element(value, _INT32(0))


def _emit_any_lane(builder: Any, flags: Any) -> Any:
    packed = builder.bitcast(flags, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


def _emit_count_ones(builder: Any, words: Any) -> Any:
    signature = ir.FunctionType(_LLVM_WORDS, [_LLVM_WORDS])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.ctpop.v{LANES}i64")
    counts = builder.call(function, [words])
    # AVX2 cannot convert 64-bit integers to floats, so this forms 2^52 + count, and takes 2^52 off.
    bits_of_two_52 = _LLVM_WORDS([0x433 << 52] * LANES)
    shifted = builder.bitcast(builder.or_(counts, bits_of_two_52), _LLVM_REALS)
    return builder.fsub(shifted, _LLVM_REALS([2.0**52] * LANES))


def _emit_address(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Emit a pointer to `count` numbers (1 or LANES) of an array, from an index on.

    The array and the index are the first two `values`. Negative indices do not count from the end.
    An index may leave out the last axis if that is one Vec long, which makes it a constant stride.
    """
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    else:
        given = [(values[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    shape = cgutils.unpack_tuple(builder, array.shape)
    strides = cgutils.unpack_tuple(builder, array.strides)

    omits_last_axis = len(index) < array_type.ndim
    if omits_last_axis:
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, shape[-1], _INT64(LANES + 1))
        else:
            shape = [*shape[:-1], _INT64(LANES)]
        index.append(_INT64(0))

    pointer_to = partial(
        cgutils.get_item_pointer2, context, builder, array.data, shape, strides, array_type.layout
    )
    if context.enable_boundscheck:
        last_index = [*index[:-1], builder.add(index[-1], _INT64(count - 1))]
        pointer_to(index, boundscheck=True)
        pointer_to(last_index, boundscheck=True)
    pointer = pointer_to(index)
    return pointer if count == 1 else builder.bitcast(pointer, _LLVM_REALS.as_pointer())


def _typed_load(array: Any, index: Any) -> Any:
    """Return the signature and the emitter of `load`, or None unless the array is C-ordered."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_emit_address(context, builder, signature, values, LANES), align=8)

    return (_REAL(array, index), emit) if array.layout == "C" else None


def _register_operators() -> None:
    """Give Vecs the Python operators that the module's docstring lists."""
    _register(operator.neg, ir.IRBuilder.fneg, _REAL, result=_REAL)
    _register(abs, _llvm_function("fabs"), _REAL, result=_REAL)
    for plain, in_place, emit in (
        (operator.add, operator.iadd, ir.IRBuilder.fadd),
        (operator.sub, operator.isub, ir.IRBuilder.fsub),
        (operator.mul, operator.imul, ir.IRBuilder.fmul),
        (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
    ):
        _register(plain, emit, _REAL, _REAL, result=_REAL)
        _register(in_place, emit, _REAL, _REAL, result=_REAL)
    for comparison, symbol in (
        (operator.lt, "<"),
        (operator.le, "<="),
        (operator.gt, ">"),
        (operator.eq, "=="),
        (operator.ne, "!="),
    ):
        _register(comparison, _comparison(symbol), _REAL, _REAL, result=_FLAG)
    for on_words, emit in (
        (operator.add, ir.IRBuilder.add),
        (operator.sub, ir.IRBuilder.sub),
        (operator.mul, ir.IRBuilder.mul),
        (operator.xor, ir.IRBuilder.xor),
        (operator.and_, ir.IRBuilder.and_),
        (operator.or_, ir.IRBuilder.or_),
        (operator.lshift, ir.IRBuilder.shl),
        (operator.rshift, ir.IRBuilder.lshr),
    ):
        _register(on_words, emit, _WORD, _WORD, result=_WORD)


def splat(value: float) -> Vec:
    """Return a Vec of reals with the same number in every lane."""


_register(splat, lambda builder, value: value, _REAL, result=_REAL)
_register_operators()

# fma(a, b, c) is a * b + c, in one instruction where the processor has one.
fma = _new_function(_llvm_function("fmuladd"), _REAL, _REAL, _REAL)

# These four are the functions of `math`, lane by lane.
sqrt = _new_function(_llvm_function("sqrt"), _REAL)
ceil = _new_function(_llvm_function("ceil"), _REAL)
floor = _new_function(_llvm_function("floor"), _REAL)
copysign = _new_function(_llvm_function("copysign"), _REAL, _REAL)

# minimum(a, b) and maximum(a, b) are b in a lane where either is NaN.
minimum = _new_function(_selection("<"), _REAL, _REAL)
maximum = _new_function(_selection(">"), _REAL, _REAL)

# where(flags, a, b) is a in the lanes whose flag is set, and b in the others.
where = _new_function(ir.IRBuilder.select, _FLAG, _REAL, _REAL)

# to_bits(reals) gives the words with the same 64 bits, and from_bits(words) gives the reals back.
to_bits = _new_function(lambda builder, x: builder.bitcast(x, _LLVM_WORDS), _REAL, result=_WORD)
from_bits = _new_function(lambda builder, x: builder.bitcast(x, _LLVM_REALS), _WORD)

# count_ones(words) is the number of set bits in each lane, as a Vec of reals.
count_ones = _new_function(_emit_count_ones, _WORD)

# These give a scalar: the sum of the lanes, the smallest lane, and whether any flag is set.
total = _new_function(partial(_emit_reduction, ir.IRBuilder.fadd), _REAL, result=types.float64)
least = _new_function(partial(_emit_reduction, _selection("<")), _REAL, result=types.float64)
any_lane = _new_function(_emit_any_lane, _FLAG, result=types.boolean)


# A kernel calls an intrinsic without the first parameter, as in `load(array, index)`. The body gets
# the arguments' types, and returns a signature and an emitter. The docstrings describe the call.


@intrinsic  # type: ignore[untyped-decorator]
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the Vec of LANES numbers that starts at `index` and runs along the last axis.

    The array must be C-ordered. The index may leave out the last axis if that is one Vec long.
    Bounds are checked only under NUMBA_BOUNDSCHECK=1.
    """
    return _typed_load(array, index)


@intrinsic  # type: ignore[untyped-decorator]
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a Vec to the LANES numbers that `load(array, index)` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _emit_address(context, builder, signature, values, LANES), align=8)

    return (types.void(array, index, value), emit) if array.layout == "C" else None


@intrinsic  # type: ignore[untyped-decorator]
def entry(typing: Any, array: Any, index: Any) -> Any:
    """Return array[index], without the test for a negative index.

    If the array has one more axis than the index, that axis holds lanes, and the result is a Vec.
    So one routine serves both a matrix that all lanes share, and a matrix in each lane.
    """
    indexed_axes = len(index) if isinstance(index, types.BaseTuple) else 1
    if array.ndim > indexed_axes:
        return _typed_load(array, index)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_emit_address(context, builder, signature, values, 1))

    return array.dtype(array, index), emit


@intrinsic  # type: ignore[untyped-decorator]
def set_entry(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write one number to array[index], without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _emit_address(context, builder, signature, values, 1))

    return types.void(array, index, array.dtype), emit


@intrinsic  # type: ignore[untyped-decorator]
def lane(typing: Any, vec: Any, index: Any) -> Any:
    """Return the number in one lane of a Vec of reals."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(vec, index), emit


@intrinsic  # type: ignore[untyped-decorator]
def iota(typing: Any) -> Any:
    """Return the Vec of the lanes' own numbers: 0.0, 1.0, 2.0 and so on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _LLVM_REALS([float(index) for index in range(LANES)])

    return _REAL(), emit


@intrinsic  # type: ignore[untyped-decorator]
def horner(typing: Any, x: Any, coefficients: Any) -> Any:
    """Return a polynomial at the Vec x. The tuple of coefficients has the highest power first."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = cgutils.unpack_tuple(builder, values[1])
        value, *others = (_broadcast(context, builder, c, types.float64, _REAL) for c in scalars)
        for coefficient in others:
            value = _llvm_function("fmuladd")(builder, value, values[0], coefficient)
        return value

    return _REAL(x, coefficients), emit


@inline
def padded(count: int) -> int:
    """Return `count`, rounded up to whole Vecs."""
    return (count + LANES - 1) // LANES * LANES


@allocating
def workspace(rows: int, columns: int) -> Floats:
    """Return zeros of the shape (rows, padded(columns)), whose rows each start on a cache line."""
    return zeros((rows, padded(columns)))
