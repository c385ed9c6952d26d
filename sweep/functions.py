"""The public functions on one matrix. They check their input and call the sweep's own kernels."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sweep import limits, values
from sweep.errors import InputError, unknown
from sweep.evaluation.one_matrix import Method
from sweep.model.matrix import for_kernels, numbers
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import Source, drawn_source, file_source

LabelOrFunction: TypeAlias = str | Callable[..., Any]

_SAMPLINGS = ("plain", "rare")


def sample_matrix(
    matrix_type: LabelOrFunction, n: int, *, seed: int, index: int, sampling: str = "plain"
) -> Floats:
    """The very matrix that a sweep with this seed and sampling uses as number `index`, from 0.

    >>> sample_matrix("type1(m=3)", 2, seed=0, index=7).shape
    (3, 2)
    """
    label, n = parse_label("matrix_type", matrix_type), values.read_n(n, "n")
    seed = values.read_seed(seed, "seed")
    if not isinstance(sampling, str) or (kind := sampling.strip().lower()) not in _SAMPLINGS:
        raise InputError(unknown("sampling", str(sampling), _SAMPLINGS))
    if label.name == "file":
        stored = file_source(label, seed, Path.cwd())
        if stored.n != n:
            raise InputError(f"{label} has n = {stored.n} real columns, not {n}")
        return _one(stored, index, len(stored.matrices))
    return _one(
        drawn_source(label, n, seed, Path.cwd(), rare=kind == "rare"), index, limits.MATRICES
    )


def order(
    A: ArrayLike,
    strategy: LabelOrFunction,
    *,
    M: int | None = None,
    p: float | None = None,
    sigma: float | None = None,
    detector: LabelOrFunction = "rb",
) -> Ints:
    """The column order that a strategy chooses: `A[:, order]` is the permuted matrix.

    `gsp`, `msp`, `beam` and `optimal` need M, p and sigma. So do all strategies for `mmse-sic`
    and `kbest`, which order A with its ridge rows. For a complex A the order is that of the 2n
    columns of its real model.

    >>> order([[1, -1.5, 2], [0, 0.8, -1], [0, 0, 0.4]], "lsp")
    array([1, 2, 0])
    """
    return Method.of(strategy, detector, M, p, sigma).order(A)


def success_probability(
    A: ArrayLike,
    *,
    M: int,
    p: float,
    sigma: float,
    strategy: LabelOrFunction = "none",
    detector: LabelOrFunction = "rb",
) -> float:
    """The exact probability that the detector finds all of x.

    Only `rb`, `bb` and `ob` have a formula. For any other detector it warns, and gives NaN.

    >>> round(success_probability([[0.8432, -0.6045], [0, 0.898]], M=4, p=0.6, sigma=0.2), 4)
    0.9805
    """
    return math.exp(_log_sp(A, Method.of(strategy, detector, M, p, sigma)))


def error_probability(
    A: ArrayLike,
    *,
    M: int,
    p: float,
    sigma: float,
    strategy: LabelOrFunction = "none",
    detector: LabelOrFunction = "rb",
) -> float:
    """1 - SP, with a small relative error down to 1e-300.

    >>> f"{error_probability(np.eye(2), M=4, p=0.3, sigma=0.02):.3e}"
    '3.955e-138'
    """
    return 0.0 - math.expm1(_log_sp(A, Method.of(strategy, detector, M, p, sigma)))


def detect(
    A: ArrayLike,
    y: ArrayLike,
    *,
    M: int,
    p: float,
    sigma: float,
    strategy: LabelOrFunction = "none",
    detector: LabelOrFunction = "rb",
) -> Array:
    """Estimate x, in A's own column order, from y of shape (m,) or (trials, m).

    The result holds integers; for a complex A, complex numbers with integer parts. `mmse`,
    `mmse-sic`, `kbest`, `map` and plug-ins also take a wide or rank-deficient A. If `map` runs out
    of nodes it warns, and gives the best point that it found.

    >>> detect([[2, 1], [0, 1]], [2.9, 3.1], M=2, p=0.5, sigma=0.1)
    array([0, 3])
    """
    method = Method.of(strategy, detector, M, p, sigma).complete()
    stack, R = method.checked(A)
    is_complex = np.iscomplexobj(A)
    seen = _observations(y, stack, is_complex)
    x, cut_short = method.detect(stack, R, seen.reshape(-1, stack.shape[1]))
    if not method.row.has_box and np.abs(x).max(initial=0) > 2.0**53:
        raise InputError(
            "the ordinary Babai point has entries over 1e15, too large to be exact: give A and y "
            "in the same units, or use a detector with a box"
        )
    if cut_short:
        warnings.warn(
            f"{cut_short} of {len(x)} searches ran out of nodes and may not be exact: raise "
            "the budget with map(nodes=...)",
            RuntimeWarning,
            stacklevel=2,
        )
    x = x.reshape(*seen.shape[:-1], x.shape[1])
    if is_complex:
        half = x.shape[-1] // 2
        return x[..., :half] + 1j * x[..., half:] + 0j  # with no negative zeros
    return x.astype(np.int64)


def _one(source: Source, index: int, count: int) -> Floats:
    index = values.Whole(0, count - 1)(index, "index")
    return source.draw(range(index, index + 1)).squeeze(axis=0)


def _log_sp(A: ArrayLike, method: Method) -> float:
    if method.complete().row.has_formula:
        return method.log_sp(A)
    method.checked(A)
    warnings.warn(
        f"{method.detector.label} has no formula for its success probability, so the result is "
        "NaN: simulate it with `sweep analyze` or `sweep.run`",
        RuntimeWarning,
        stacklevel=3,
    )
    return math.nan


def _observations(y: ArrayLike, A: Floats, is_complex: bool) -> Floats:
    """y as real numbers, of shape (m,) or (trials, m), for the stack A."""
    seen, m = numbers(y, "y"), A.shape[1] // (1 + is_complex)
    if seen.ndim not in (1, 2) or seen.shape[-1] != m:
        raise InputError(
            f"y has shape {seen.shape}, but A has {m} rows: give ({m},) or (trials, {m})"
        )
    if is_complex:
        seen = np.concatenate([seen.real, seen.imag], axis=-1)
    elif seen.dtype.kind == "c" and seen.imag.any():
        raise InputError("y is complex but A is real: if x is complex too, make A complex")
    largest = np.abs(seen).max(initial=0)
    if largest > 2.0**52 * abs(A[0, 0, 0]) and largest > 2.0**52 * (np.abs(A).max() or 1.0):
        raise InputError("y is over 1e15 times larger than A: give both in the same units")
    return for_kernels(seen.real)
