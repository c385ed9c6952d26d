"""The public functions on one matrix. They check their input, and call the sweep's own kernels.

The model is y = A x + v, with Gaussian noise v. An entry of x is not zero with the chance p. In the
real model, it is then one of +-1, ..., +-(2M-1), and a complex A stands for the real matrix
[[Re A, -Im A], [Im A, Re A]]. In the complex model, it is a point of a constellation.

A strategy orders the columns of A before a detector estimates x. Each is named by a label, such as
"kbest(k=8)", or is a user's function. A `Method` holds the two with the prior and the noise. The
detectors `rb`, `bb` and `ob` are the regularized, the box-constrained and the ordinary Babai point.
"""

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
from sweep.model.channels.checks import finite_array, for_kernels
from sweep.model.channels.in_lanes import Channels
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.workflow.axes import AXES
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import Source, drawn_source, file_source

# A matrix type, a strategy or a detector: the label of a built-in one, or a user's function.
LabelOrFunction: TypeAlias = str | Callable[..., Any]

# The label of a constellation, or its points, whose mean energy must be 1.
Constellation: TypeAlias = str | ArrayLike

# The ways in which a sweep can draw its matrices.
_SAMPLINGS = ("plain", "rare")


def sample_matrix(
    matrix_type: LabelOrFunction,
    n: int | None = None,
    *,
    seed: int,
    index: int,
    sampling: str = "plain",
    rows: int | None = None,
    m: int | None = None,
    tx: int | None = None,
    rx: int | None = None,
) -> Array:
    """Return the very matrix that a sweep with this seed and sampling uses as number `index`.

    Parameters
    ----------
    matrix_type : str or callable
        A label such as "type1", "rayleigh" or "file(H.npy)", or a function of your own.
    n : int, optional
        The number of columns, in the real model.
    seed : int
        The seed of the sweep.
    index : int
        The number of the matrix, from 0.
    sampling : {"plain", "rare"}, default "plain"
        The sampling of the sweep. "rare" favours nearly singular matrices, if the type allows it.
    rows : int, optional
        The number of rows, in the real model. By default, the matrix type decides.
    m : int, optional
        Another name for `rows`.
    tx : int, optional
        In place of n, the number of columns in the complex model.
    rx : int, optional
        The number of rows, in the complex model. By default, the matrix type decides.

    Returns
    -------
    ndarray
        A real matrix of shape (rows, n), or a complex one of shape (rx, tx).

    Raises
    ------
    InputError
        If an argument is bad, if sizes of both models are given, or if the matrix type cannot have
        these sizes.

    Examples
    --------
    >>> import sweep
    >>> sweep.sample_matrix("type1", 2, rows=3, seed=0, index=7).shape
    (3, 2)
    >>> sweep.sample_matrix("rayleigh", tx=2, rx=3, seed=0, index=7).dtype
    dtype('complex128')
    """
    label = parse_label("matrix_type", matrix_type)
    seed = values.read_seed(seed, "seed")
    is_rare = _read_sampling(sampling) == "rare"
    if rows is not None and m is not None:
        raise InputError("rows and m are two names of one size: give only rows")

    # `parts` is the number of real columns, or rows, that each of the caller's stands for.
    if tx is None and rx is None:
        parts = 1
        columns_key, columns = "n", n
        rows_key, rows = ("rows", rows) if m is None else ("m", m)
    elif n is None and rows is None and m is None:
        parts = 2
        columns_key, columns = "tx", tx
        rows_key, rows = "rx", rx
    else:
        raise InputError("give n and rows for the real model, or tx and rx for the complex one")
    real_columns = parts * _read_size(columns, columns_key)
    real_rows = None if rows is None else parts * _read_size(rows, rows_key)

    source: Source
    if label.name == "file":
        source = file_source(label, seed, Path.cwd(), parts)
        count = len(source.matrices)
    else:
        source = drawn_source(
            label, real_columns, seed, Path.cwd(), is_rare, m=real_rows, parts=parts
        )
        count = limits.MATRICES
    if source.n != real_columns:
        unit = "real columns" if parts == 1 else "columns"
        raise InputError(
            f"{label} has {columns_key} = {source.n // parts} {unit}, not {real_columns // parts}"
        )
    if real_rows is not None and source.rows != real_rows:
        raise InputError(f"{label} has {rows_key} = {source.rows // parts}, which cannot change")
    index = values.Whole(0, count - 1)(index, "index")
    real_stack = source.draw(range(index, index + 1))
    return Channels(real_stack, parts).matrices().squeeze(axis=0)


def order(
    A: ArrayLike,
    strategy: LabelOrFunction,
    *,
    M: int | None = None,
    constellation: Constellation | None = None,
    p: float | None = None,
    sigma: float | None = None,
    detector: LabelOrFunction = "rb",
) -> Ints:
    """Return the order of the columns that a strategy chooses.

    The strategies `gsp`, `msp`, `beam` and `optimal` need the prior (M and p, or a constellation)
    and sigma. So do all strategies for `mmse-sic` and `kbest`. These detectors order the columns
    of [A; sqrt(a) I], where the MMSE ridge a depends on the prior and on sigma.

    Parameters
    ----------
    A : array_like, shape (m, n)
        The matrix, real or complex. It needs full column rank, except for `mmse-sic` and `kbest`.
    strategy : str or callable
        A label such as "lsp", or a function of your own.
    M : int, optional
        The size of the real model's alphabet, whose symbols are 0, +-1, ..., +-(2M-1).
    constellation : str or array_like, optional
        In place of M, the alphabet of the complex model: a label such as "qpsk" or
        "file(points.csv)", or points of mean energy 1.
    p : float, optional
        The chance that a symbol is not zero. With a constellation, the default is 1.
    sigma : float, optional
        The standard deviation of each real part of the noise.
    detector : str or callable, default "rb"
        The detector that the order is for.

    Returns
    -------
    ndarray of int
        The order, such that `A[:, order]` is the permuted matrix. In the real model, the order of
        a complex A is that of the 2n columns of [[Re A, -Im A], [Im A, Re A]]. With a
        constellation, it is that of whole users.

    Raises
    ------
    InputError
        If an argument is bad, if one that is needed is missing, or if A lacks the rank.

    Examples
    --------
    >>> import sweep
    >>> sweep.order([[1, -1.5, 2], [0, 0.8, -1], [0, 0, 0.4]], "lsp")
    array([1, 2, 0])
    """
    return Method.of(strategy, detector, M, p, sigma, constellation).order(A)


def success_probability(
    A: ArrayLike,
    *,
    M: int | None = None,
    constellation: Constellation | None = None,
    p: float | None = None,
    sigma: float,
    strategy: LabelOrFunction = "none",
    detector: LabelOrFunction = "rb",
) -> float:
    """Return the exact probability that the detector finds all of x from y = A x + v.

    Parameters
    ----------
    A : array_like, shape (m, n)
        The matrix, real or complex. It must have full column rank.
    M : int, optional
        The size of the real model's alphabet, whose symbols are 0, +-1, ..., +-(2M-1).
    constellation : str or array_like, optional
        In place of M, the alphabet of the complex model: a label such as "qpsk" or
        "file(points.csv)", or points of mean energy 1.
    p : float, optional
        The chance that a symbol is not zero. With a constellation, the default is 1.
    sigma : float
        The standard deviation of each real part of the noise.
    strategy : str or callable, default "none"
        The ordering of the columns: a label such as "lsp", or a function of your own.
    detector : str or callable, default "rb"
        The detector. Only `rb`, `bb` and `ob` have a formula.

    Returns
    -------
    float
        The success probability, or NaN for a detector with no formula.

    Raises
    ------
    InputError
        If an argument is bad, if neither M and p nor a constellation is given, or if the detector
        cannot take A.

    Warns
    -----
    RuntimeWarning
        If the detector has no formula, or if the mean of the constellation's points is not 0.

    Examples
    --------
    >>> import sweep
    >>> A = [[0.8432, -0.6045], [0, 0.898]]
    >>> round(sweep.success_probability(A, M=4, p=0.6, sigma=0.2), 4)
    0.9805
    """
    method = Method.of(strategy, detector, M, p, sigma, constellation)
    return math.exp(_log_sp(method, A))


def error_probability(
    A: ArrayLike,
    *,
    M: int | None = None,
    constellation: Constellation | None = None,
    p: float | None = None,
    sigma: float,
    strategy: LabelOrFunction = "none",
    detector: LabelOrFunction = "rb",
) -> float:
    """Return the exact probability that the detector gets any symbol of x wrong.

    This is 1 - `success_probability`, but it has a small relative error down to 1e-300.

    Parameters
    ----------
    A : array_like, shape (m, n)
        The matrix, real or complex. It must have full column rank.
    M : int, optional
        The size of the real model's alphabet, whose symbols are 0, +-1, ..., +-(2M-1).
    constellation : str or array_like, optional
        In place of M, the alphabet of the complex model: a label such as "qpsk" or
        "file(points.csv)", or points of mean energy 1.
    p : float, optional
        The chance that a symbol is not zero. With a constellation, the default is 1.
    sigma : float
        The standard deviation of each real part of the noise.
    strategy : str or callable, default "none"
        The ordering of the columns: a label such as "lsp", or a function of your own.
    detector : str or callable, default "rb"
        The detector. Only `rb`, `bb` and `ob` have a formula.

    Returns
    -------
    float
        The error probability, or NaN for a detector with no formula.

    Raises
    ------
    InputError
        If an argument is bad, if neither M and p nor a constellation is given, or if the detector
        cannot take A.

    Warns
    -----
    RuntimeWarning
        If the detector has no formula, or if the mean of the constellation's points is not 0.

    Examples
    --------
    >>> import sweep
    >>> error = sweep.error_probability([[1, 0], [0, 1]], M=4, p=0.3, sigma=0.02)
    >>> f"{error:.3e}"
    '3.955e-138'
    """
    method = Method.of(strategy, detector, M, p, sigma, constellation)
    return 0.0 - math.expm1(_log_sp(method, A))  # A plain minus sign could give -0.0.


def detect(
    A: ArrayLike,
    y: ArrayLike,
    *,
    M: int | None = None,
    constellation: Constellation | None = None,
    p: float | None = None,
    sigma: float,
    strategy: LabelOrFunction = "none",
    detector: LabelOrFunction = "rb",
) -> Array:
    """Estimate x from observations y = A x + v.

    Parameters
    ----------
    A : array_like, shape (m, n)
        The matrix, real or complex. The detectors `rb`, `bb`, `ob` and `zf` need full column rank.
        The others also take a wide or rank-deficient A.
    y : array_like, shape (m,) or (trials, m)
        One observation or several. With a constellation, y may also hold frames, with the shape
        (trials, slots, m).
    M : int, optional
        The size of the real model's alphabet, whose symbols are 0, +-1, ..., +-(2M-1).
    constellation : str or array_like, optional
        In place of M, the alphabet of the complex model: a label such as "qpsk" or
        "file(points.csv)", or points of mean energy 1.
    p : float, optional
        The chance that a symbol is not zero. With a constellation, the default is 1.
    sigma : float
        The standard deviation of each real part of the noise.
    strategy : str or callable, default "none"
        The ordering of the columns: a label such as "lsp", or a function of your own.
    detector : str or callable, default "rb"
        A label such as "mmse" or "kbest(k=16)", or a function of your own.

    Returns
    -------
    ndarray
        The estimates, in A's own order of columns. The shape is that of y, with n in place of m.
        With M they are integers, or for a complex A, complex numbers with integer parts. With a
        constellation, each is one of its points or 0.

    Raises
    ------
    InputError
        If an argument is bad, if neither M and p nor a constellation is given, or if the detector
        cannot take A.

    Warns
    -----
    RuntimeWarning
        If `map` runs out of nodes, in which case it gives the best point that it found. Also if
        the mean of the constellation's points is not 0.

    Examples
    --------
    >>> import sweep
    >>> sweep.detect([[2, 1], [0, 1]], [2.9, 3.1], M=2, p=0.5, sigma=0.1)
    array([0, 3])
    """
    method = Method.of(strategy, detector, M, p, sigma, constellation)
    method.require_prior()
    return detect_with(method, A, y)


def detect_with(method: Method, A: ArrayLike, y: ArrayLike) -> Array:
    """Do the work of `detect`, with a method whose labels and numbers have been read."""
    stack, R = method.check_matrix(A)
    is_complex = method.alphabet.is_complex or np.iscomplexobj(A)
    real_y = _real_observations(y, stack, is_complex, allows_frames=method.alphabet.is_complex)
    slots = real_y.shape[1] if real_y.ndim == 3 else 1
    x, cut_short = method.detect(stack, R, real_y.reshape(-1, slots, stack.shape[1]))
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
            stacklevel=3,
        )
    x = x.reshape(*real_y.shape[:-1], x.shape[2])
    if is_complex:
        half = x.shape[-1] // 2
        return x[..., :half] + 1j * x[..., half:] + 0j  # Adding 0j removes negative zeros.
    return x.astype(np.int64)


def _read_sampling(sampling: object) -> str:
    name = sampling.strip().lower() if isinstance(sampling, str) else ""
    if name not in _SAMPLINGS:
        raise InputError(unknown("sampling", str(sampling), _SAMPLINGS))
    return name


def _read_size(size: object, key: str) -> int:
    """Return a number of rows or columns, checked as on the workflow's axis of this name."""
    return AXES[key].read(size, key)  # type: ignore[misc, no-any-return]


def _log_sp(method: Method, A: ArrayLike) -> float:
    """Return the logarithm of the success probability. With no formula, warn and return NaN."""
    method.require_prior()
    if method.row.has_formula:
        return method.log_sp(A)
    method.check_matrix(A)
    warnings.warn(
        f"{method.detector.label} has no formula for its success probability, so the result is "
        "NaN: simulate it with `sweep analyze` or `sweep.run`",
        RuntimeWarning,
        stacklevel=3,
    )
    return math.nan


def _real_observations(y: ArrayLike, A: Floats, is_complex: bool, allows_frames: bool) -> Floats:
    """Check y against a real stack A of one matrix, and return y as real numbers.

    If the caller's matrix `is_complex`, then A is its real model, and the last axis of the result
    holds the real parts followed by the imaginary parts.
    """
    observed = finite_array(y, "y")
    m = A.shape[1] // 2 if is_complex else A.shape[1]
    has_frames = allows_frames and observed.ndim == 3
    if has_frames:
        values.Whole(1, limits.SLOTS)(observed.shape[1], "the number of slots in y")
    has_valid_axes = has_frames or observed.ndim in (1, 2)
    if not has_valid_axes or observed.shape[-1] != m:
        raise InputError(
            f"y has shape {observed.shape}, but A has {m} rows: give ({m},) or (trials, {m})"
        )
    if is_complex:
        observed = np.concatenate([observed.real, observed.imag], axis=-1)
    elif observed.dtype.kind == "c" and observed.imag.any():
        raise InputError("y is complex but A is real: if x is complex too, make A complex")
    largest = np.abs(observed).max(initial=0)
    # The first entry of A nearly always settles this, which saves a search of all of them.
    if largest > 2.0**52 * abs(A[0, 0, 0]) and largest > 2.0**52 * (np.abs(A).max() or 1.0):
        raise InputError("y is over 1e15 times larger than A: give both in the same units")
    return for_kernels(observed.real)
