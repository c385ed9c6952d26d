"""Turn a user's matrix into one that the kernels can take, or say why not."""

import numpy as np
from numpy.typing import ArrayLike

from sweep import limits
from sweep.errors import InputError
from sweep.numerics.arrays import Array, Floats, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.qr import invert, triangles
from sweep.numerics.simd import LANES, fma, load, splat, total, workspace

_FLOAT = np.dtype(float)
_SINGULAR = 10 * limits.CONDITION  # the condition number from which a user's matrix counts as that


def real_model(A: Array) -> Floats:
    """[[Re, -Im], [Im, Re]], over the last two axes."""
    m, n = A.shape[-2:]
    real = np.empty((*A.shape[:-2], 2 * m, 2 * n))
    real[..., :m, :n] = real[..., m:, n:] = A.real
    real[..., :m, n:], real[..., m:, :n] = -A.imag, A.imag
    return real


def for_kernels(array: Array) -> Floats:
    """A real array in the one layout that kernels are compiled for."""
    if type(array) is np.ndarray and array.dtype == _FLOAT and array.flags.carray:
        return array
    return np.array(array, float, order="C")


def numbers(values: ArrayLike, what: str) -> Array:
    """`values` as finite float64 or complex128."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufcO" or np.ma.is_masked(values):
            raise TypeError
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (OverflowError, TypeError, ValueError):
        raise InputError(f"{what} must be a rectangular array of numbers") from None
    if not np.isfinite(array).all():
        place = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{what} holds {array[place]} at index {place}: entries must be finite")
    return array


def checked_matrix(A: ArrayLike, what: str = "A") -> Floats:
    """One matrix, as a stack of one that passed `checked_stack`."""
    matrix = numbers(A, what)
    if matrix.ndim != 2:
        raise InputError(f"{what} must be one m x n matrix, but has shape {matrix.shape}")
    return checked_stack(matrix[None], what)


def checked_stack(A: Array, what: str) -> Floats:
    """A stack of finite matrices as real, contiguous ones within the limits, of any rank."""
    _, m, n = A.shape
    times = 2 if np.iscomplexobj(A) else 1
    if A.size == 0:
        raise InputError(f"{what} is empty")
    if n * times > limits.N or m * times > limits.ROWS:
        raise InputError(
            f"{what} is {m * times} x {n * times} as a real matrix: the limits are "
            f"{limits.ROWS} rows and {limits.N} columns"
        )
    A = for_kernels(real_model(A) if times == 2 else A)
    size = np.abs(A).max(axis=(1, 2))
    for index in np.flatnonzero((size > limits.LARGEST) | (size > 0) & (size < limits.SMALLEST)):
        raise InputError(
            f"the largest entry of {_name(A, index, what)} is {size[index]:g}, outside "
            f"[{limits.SMALLEST:g}, {limits.LARGEST:g}]: scale it and sigma together"
        )
    return A


def has_full_rank(A: Floats) -> Mask:
    """For each matrix of a real stack, whether its columns are independent."""
    count, m, n = A.shape
    return np.zeros(count, bool) if m < n else _ranks(A) == n


def rank_fault(A: Floats, what: str, is_complex: bool) -> str | None:
    """Why a real stack lacks full column rank, in the sizes that its owner knows; or None."""
    times = 2 if is_complex else 1
    _, m, n = A.shape
    if m < n:
        return f"{what} is wide ({m // times} x {n // times})"
    ranks = _ranks(A)
    for index in np.flatnonzero(ranks < n):
        return (
            f"{_name(A, index, what)} is singular (rank-deficient): rank {ranks[index] // times} "
            f"with {n // times} columns"
        )
    return None


def _ranks(A: Floats) -> Array:
    spectrum = np.linalg.svd(A, compute_uv=False)
    return np.sum(spectrum > spectrum[:, :1] / _SINGULAR, axis=1)  # type: ignore[no-any-return]


def _name(A: Floats, index: np.integer, what: str) -> str:
    return f"matrix {index} of {what} (counting from 0)" if len(A) > 1 else what


def sound_matrix(A: ArrayLike) -> tuple[Floats, Floats] | None:
    """A as a stack of one, and its `triangles`, if a glance shows that it passes every check."""
    if type(A) is not np.ndarray or A.ndim != 2 or A.dtype.kind not in "fc":
        A = checked_matrix(A)[0]
    stack = for_kernels(real_model(A) if A.dtype.kind == "c" else A)[None]
    _, m, n = stack.shape
    if 0 < n <= limits.N and n <= m <= limits.ROWS and _is_surely_sound(R := triangles(stack)):
        return stack, R
    return None


@kernel
def _is_surely_sound(R: Floats) -> bool:
    """Whether the `triangles` R of one matrix show it to be finite, in range and of full rank.

    ||R||_F ||R^-1||_F bounds the condition number, at far less cost than an SVD.
    """
    n = R.shape[1]
    F, size, inverse = workspace(n, n), splat(0.0), splat(0.0)
    invert(R[0], F)
    for i in range(n):
        for column in range(0, n, LANES):
            entry, dual = load(R, (0, i, column)), load(F, (i, column))
            size, inverse = fma(entry, entry, size), fma(dual, dual, inverse)
    square = total(size)
    in_range = limits.ROWS * limits.N * limits.SMALLEST**2 < square < limits.LARGEST**2
    return in_range and square * total(inverse) < limits.CONDITION**2  # type: ignore[no-any-return]
