"""Turn a user's matrix into one that the compiled kernels can take, or say why that cannot be done.

Kernels take a *stack*: a C-contiguous float64 array with the axes (matrix, row, column). A complex
matrix goes in as its *real model*, which has twice the rows and columns. The parameter `what` is
the name by which an error message calls the input.
"""

import numpy as np
from numpy.typing import ArrayLike

from sweep import limits
from sweep.errors import InputError
from sweep.numerics.arrays import Array, Floats, Mask
from sweep.numerics.compiling import kernel
from sweep.numerics.qr import invert, triangles
from sweep.numerics.simd import LANES, fma, load, splat, total, workspace

# The type of the numbers that kernels take.
_FLOAT = np.dtype(float)

# A user's matrix counts as singular from this condition number on.
_SINGULAR_CONDITION = 10 * limits.CONDITION


def real_model(A: Array) -> Floats:
    """Return [[Re A, -Im A], [Im A, Re A]] for the complex matrices in the last two axes of A."""
    m, n = A.shape[-2:]
    real = np.empty((*A.shape[:-2], 2 * m, 2 * n))
    real[..., :m, :n] = real[..., m:, n:] = A.real
    real[..., :m, n:] = -A.imag
    real[..., m:, :n] = A.imag
    return real


def for_kernels(array: Array) -> Floats:
    """Return a real array in the one layout that kernels are compiled for, copying only if needed.

    That layout is a plain ndarray of float64 that is C-contiguous, aligned and writeable.
    """
    if type(array) is np.ndarray and array.dtype == _FLOAT and array.flags.carray:
        return array
    return np.array(array, float, order="C")


def finite_array(values: ArrayLike, what: str) -> Array:
    """Return `values` as float64 or complex128. Raise InputError unless all are finite numbers."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufcO" or np.ma.is_masked(values):
            raise TypeError
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (OverflowError, TypeError, ValueError):
        raise InputError(f"{what} must be a rectangular array of numbers") from None
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{what} holds {array[index]} at index {index}: entries must be finite")
    return array


def checked_matrix(A: ArrayLike, what: str = "A") -> Floats:
    """Return one matrix as a real stack of one, checked by `finite_array` and `checked_stack`."""
    matrix = finite_array(A, what)
    if matrix.ndim != 2:
        raise InputError(f"{what} must be one m x n matrix, but has shape {matrix.shape}")
    return checked_stack(matrix[None], what)


def checked_stack(A: Array, what: str) -> Floats:
    """Return finite real or complex matrices as a real stack. They may have any rank.

    Raise InputError if A is empty, or if its size or the scale of a matrix is past the limits.
    """
    _, m, n = A.shape
    parts = 2 if np.iscomplexobj(A) else 1
    if A.size == 0:
        raise InputError(f"{what} is empty")
    if n * parts > limits.N or m * parts > limits.ROWS:
        raise InputError(
            f"{what} is {m * parts} x {n * parts} as a real matrix: the limits are "
            f"{limits.ROWS} rows and {limits.N} columns"
        )
    A = for_kernels(real_model(A) if parts == 2 else A)
    largest = np.abs(A).max(axis=(1, 2))
    is_too_small = (largest > 0) & (largest < limits.SMALLEST)
    out_of_range = np.flatnonzero((largest > limits.LARGEST) | is_too_small)
    if len(out_of_range):
        index = out_of_range[0]
        raise InputError(
            f"the largest entry of {_matrix_name(A, index, what)} is {largest[index]:g}, outside "
            f"[{limits.SMALLEST:g}, {limits.LARGEST:g}]: scale it and sigma together"
        )
    return A


def has_full_rank(A: Floats) -> Mask:
    """Return, for each matrix of a real stack, whether its columns are independent."""
    count, m, n = A.shape
    if m < n:
        return np.zeros(count, bool)
    is_full: Mask = _ranks(A) == n
    return is_full


def rank_fault(A: Floats, what: str, is_complex: bool) -> str | None:
    """Return a clause that says why a real stack lacks full column rank, or None if it has that.

    If the stack holds real models (`is_complex`), the clause gives the complex matrices' sizes.
    """
    parts = 2 if is_complex else 1
    _, m, n = A.shape
    if m < n:
        return f"{what} is wide ({m // parts} x {n // parts})"
    ranks = _ranks(A)
    singular = np.flatnonzero(ranks < n)
    if not len(singular):
        return None
    index = singular[0]
    return (
        f"{_matrix_name(A, index, what)} is singular (rank-deficient): rank "
        f"{ranks[index] // parts} with {n // parts} columns"
    )


def sound_matrix(A: ArrayLike) -> tuple[Floats, Floats] | None:
    """Return A as a real stack of one, and the R of its QR, if A surely passes every check.

    This is a quick way round `checked_matrix` and `rank_fault`. None means only that those slower
    checks must decide. Anything but a 2-D array of floats goes through `checked_matrix` first,
    which may raise InputError.
    """
    if type(A) is not np.ndarray or A.ndim != 2 or A.dtype.kind not in "fc":
        A = checked_matrix(A)[0]
    stack = for_kernels(real_model(A) if A.dtype.kind == "c" else A)[None]
    _, m, n = stack.shape
    has_allowed_shape = 0 < n <= limits.N and n <= m <= limits.ROWS
    if not has_allowed_shape:
        return None
    R = triangles(stack)
    return (stack, R) if _is_surely_sound(R) else None


@kernel
def _is_surely_sound(R: Floats) -> bool:
    """Return whether the R of one matrix shows the matrix to be finite, in range and of full rank.

    ||R||_F ||R^-1||_F bounds the condition number, at far less cost than an SVD.

    R: (1, row, column), with its rows padded with zeros as `triangles` returns them.
    """
    n = R.shape[1]
    F = workspace(n, n)
    invert(R[0], F)
    squares = inverse_squares = splat(0.0)
    for i in range(n):
        for column in range(0, n, LANES):
            r, f = load(R, (0, i, column)), load(F, (i, column))
            squares = fma(r, r, squares)
            inverse_squares = fma(f, f, inverse_squares)
    squared_norm: float = total(squares)
    squared_bound: float = squared_norm * total(inverse_squares)
    in_range = limits.ROWS * limits.N * limits.SMALLEST**2 < squared_norm < limits.LARGEST**2
    return in_range and squared_bound < limits.CONDITION**2


def _ranks(A: Floats) -> Array:
    """Return the numerical rank of each matrix of a real stack."""
    singular_values = np.linalg.svd(A, compute_uv=False)
    ranks: Array = np.sum(singular_values > singular_values[:, :1] / _SINGULAR_CONDITION, axis=1)
    return ranks


def _matrix_name(A: Floats, index: np.integer, what: str) -> str:
    return f"matrix {index} of {what} (counting from 0)" if len(A) > 1 else what
