"""Arrays for kernels: they start on a cache line.

In a kernel these are a few instructions. numba would compile NumPy's own constructors anew for
each shape and type, which takes a tenth of a second each time.
"""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from sweep.numerics.arrays import Array

_LINE = 64  # bytes


def zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Like `np.zeros`, in Python and in kernels."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _LINE, np.uint8)
    aligned: Array = memory[-memory.ctypes.data % _LINE :][:size].view(dtype)
    return aligned.reshape(shape)


@cache
def keep_freed_memory() -> None:
    """Have the C library reuse arrays of a few megabytes, instead of asking for fresh pages.

    Clearing those can take longer than the kernels that fill them. glibc keeps blocks up to the
    size of the largest that it has seen freed, if that is below 32 MB.
    """
    np.empty(31 * 2**20, np.uint8)


def empty(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Like `zeros`, but in a kernel its values are whatever the memory held."""
    return zeros(shape, dtype)


def _type(context: Any) -> Any:
    def typer(shape: Any, dtype: Any = None) -> Any:
        return types.Array(dtype.dtype if dtype else types.float64, len(shape), "C")

    return typer


def _allocate(clear: bool, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.return_type
    given = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
    shape = [context.cast(builder, length, its, types.intp) for length, its in given]
    item = context.get_data_type(kind.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    size = strides.pop(0)
    owner = context.nrt.meminfo_alloc_aligned(builder, size, _LINE)
    data = context.nrt.meminfo_data(builder, owner)
    if clear:
        cgutils.memset(builder, data, size, 0)
    array = context.make_array(kind)(context, builder)
    fields = {"shape": shape, "strides": strides, "itemsize": strides[-1], "meminfo": owner}
    context.populate_array(array, data=builder.bitcast(data, item.as_pointer()), **fields)
    return array._getvalue()


for _function in (zeros, empty):
    type_callable(_function)(_type)
    lower_builtin(_function, types.VarArg(types.Any))(partial(_allocate, _function is zeros))
