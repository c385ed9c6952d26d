"""Make arrays that start on a cache line, in Python and in kernels (compiled functions).

In a kernel, `zeros` and `empty` are a few instructions, which `_emit_allocation` writes. numba
would compile NumPy's own constructors anew for each shape and type, which takes a tenth of a second
each time.
"""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from sweep.numerics.arrays import Array

_CACHE_LINE = 64  # in bytes


def zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Return a C-ordered array of zeros that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    aligned: Array = memory[start : start + size].view(dtype)
    return aligned.reshape(shape)


def empty(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Return an array as `zeros` does. In a kernel its values are whatever the memory held."""
    return zeros(shape, dtype)


@cache
def keep_freed_memory() -> None:
    """Have the C library reuse arrays of a few megabytes, instead of asking for fresh pages.

    Clearing fresh pages can take longer than the kernels that fill them. glibc keeps blocks up to
    the size of the largest that it has seen freed, if that is below 32 MB. So this makes and frees
    one block of nearly that size.
    """
    np.empty(31 * 2**20, np.uint8)


def _allocation_typer(context: Any) -> Any:
    """Return the function that tells numba which type of array `zeros` or `empty` returns."""

    def typer(shape: Any, dtype: Any = None) -> Any:
        return types.Array(dtype.dtype if dtype else types.float64, len(shape), "C")

    return typer


def _emit_allocation(clear: bool, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Write the LLVM code of a call to `zeros` (if `clear`) or to `empty`."""
    array_type = signature.return_type
    lengths = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
    shape = [context.cast(builder, length, kind, types.intp) for length, kind in lengths]

    item_type = context.get_data_type(array_type.dtype)
    item_size = context.get_constant(types.intp, context.get_abi_sizeof(item_type))
    strides: list[Any] = []
    size = item_size  # in bytes, of the axes that the loop has passed
    for length in reversed(shape):
        strides.insert(0, size)
        size = builder.mul(size, length)

    meminfo = context.nrt.meminfo_alloc_aligned(builder, size, _CACHE_LINE)
    data = context.nrt.meminfo_data(builder, meminfo)
    if clear:
        cgutils.memset(builder, data, size, 0)
    array = context.make_array(array_type)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(data, item_type.as_pointer()),
        shape=shape,
        strides=strides,
        itemsize=item_size,
        meminfo=meminfo,
    )
    return array._getvalue()


type_callable(zeros)(_allocation_typer)
type_callable(empty)(_allocation_typer)
lower_builtin(zeros, types.VarArg(types.Any))(partial(_emit_allocation, True))
lower_builtin(empty, types.VarArg(types.Any))(partial(_emit_allocation, False))
