"""The public functions on one matrix. They check their input and call the sweep's own kernels.

They take M and p for the real model, or `constellation` for the complex one, where p defaults to 1.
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
from sweep.model.channels.checks import for_kernels, numbers
from sweep.model.channels.in_lanes import Channels
from sweep.numerics.arrays import Array, Floats, Ints
from sweep.workflow.axes import AXES
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import Source, drawn_source, file_source

LabelOrFunction: TypeAlias = str | Callable[..., Any]
Constellation: TypeAlias = str | ArrayLike  # a label, or points of unit mean energy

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
    """The very matrix that a sweep with this seed and sampling uses as number `index`, from 0.

    With n, and perhaps `rows`, it is real. With tx, and perhaps rx, it is that of the complex
    model. `m` is another name for `rows`.

    >>> sample_matrix("type1", 2, rows=3, seed=0, index=7).shape
    (3, 2)
    >>> sample_matrix("rayleigh", tx=2, rx=3, seed=0, index=7).dtype
    dtype('complex128')
    """
    label, seed = parse_label("matrix_type", matrix_type), values.read_seed(seed, "seed")
    if not isinstance(sampling, str) or (kind := sampling.strip().lower()) not in _SAMPLINGS:
        raise InputError(unknown("sampling", str(sampling), _SAMPLINGS))
    if rows is not None and m is not None:
        raise InputError("rows and m are two names of one size: give only rows")
    parts, sizes = 1, {"n": n, "rows": rows} if m is None else {"n": n, "m": m}
    if tx is not None or rx is not None:
        if any(size is not None for size in sizes.values()):
            raise InputError("give n and rows for the real model, or tx and rx for the complex one")
        parts, sizes = 2, {"tx": tx, "rx": rx}
    (across, columns), (down, rows) = sizes.items()
    columns = parts * AXES[across].read(columns, across)  # type: ignore[misc]
    rows = rows if rows is None else parts * AXES[down].read(rows, down)  # type: ignore[misc]
    source: Source
    if label.name == "file":
        source = file_source(label, seed, Path.cwd(), parts)
        count = len(source.matrices)
    else:
        source = drawn_source(label, columns, seed, Path.cwd(), kind == "rare", m=rows, parts=parts)
        count = limits.MATRICES
    if source.n != columns:
        what = f"{source.n // parts} {'real ' * (parts == 1)}columns"
        raise InputError(f"{label} has {across} = {what}, not {columns // parts}")
    if source.rows != (rows or source.rows):
        raise InputError(f"{label} has {down} = {source.rows // parts}, which cannot change")
    index = values.Whole(0, count - 1)(index, "index")
    return Channels(source.draw(range(index, index + 1)), parts).matrices().squeeze(axis=0)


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
    """The column order that a strategy chooses: `A[:, order]` is the permuted matrix.

    `gsp`, `msp`, `beam` and `optimal` need M, p and sigma. So do all strategies for `mmse-sic`
    and `kbest`, which order A with its ridge rows. With M, the order of a complex A is that of the
    2n columns of its real model. With a constellation it is that of whole users.

    >>> order([[1, -1.5, 2], [0, 0.8, -1], [0, 0, 0.4]], "lsp")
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
    """The exact probability that the detector finds all of x.

    Only `rb`, `bb` and `ob` have a formula. For any other detector it warns, and gives NaN.

    >>> round(success_probability([[0.8432, -0.6045], [0, 0.898]], M=4, p=0.6, sigma=0.2), 4)
    0.9805
    """
    return math.exp(_log_sp(A, Method.of(strategy, detector, M, p, sigma, constellation)))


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
    """1 - SP, with a small relative error down to 1e-300.

    >>> f"{error_probability(np.eye(2), M=4, p=0.3, sigma=0.02):.3e}"
    '3.955e-138'
    """
    return 0.0 - math.expm1(_log_sp(A, Method.of(strategy, detector, M, p, sigma, constellation)))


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
    """Estimate x, in A's own column order, from y of shape (m,) or (trials, m).

    With M the result holds integers; for a complex A, complex numbers with integer parts. With a
    constellation it holds its points or 0, and y may also be frames, of shape (trials, slots, m).
    All detectors but `rb`, `bb`, `ob` and `zf` also take a wide or rank-deficient A. If `map` runs
    out of nodes it warns, and gives the best point that it found.

    >>> detect([[2, 1], [0, 1]], [2.9, 3.1], M=2, p=0.5, sigma=0.1)
    array([0, 3])
    """
    method = Method.of(strategy, detector, M, p, sigma, constellation).complete()
    return detect_with(method, A, y)


def detect_with(method: Method, A: ArrayLike, y: ArrayLike) -> Array:
    """Do the work of `detect`, with a method whose labels and numbers have been read."""
    stack, R = method.checked(A)
    is_complex = method.alphabet.is_complex or np.iscomplexobj(A)
    seen = _observations(y, stack, is_complex, has_frames=method.alphabet.is_complex)
    slots = seen.shape[1] if seen.ndim == 3 else 1
    x, cut_short = method.detect(stack, R, seen.reshape(-1, slots, stack.shape[1]))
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
    x = x.reshape(*seen.shape[:-1], x.shape[2])
    if is_complex:
        half = x.shape[-1] // 2
        return x[..., :half] + 1j * x[..., half:] + 0j  # with no negative zeros
    return x.astype(np.int64)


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


def _observations(y: ArrayLike, A: Floats, is_complex: bool, has_frames: bool) -> Floats:
    """y as real numbers, for the stack A."""
    seen, m = numbers(y, "y"), A.shape[1] // (1 + is_complex)
    if has_frames and seen.ndim == 3:
        values.Whole(1, limits.SLOTS)(seen.shape[1], "the number of slots in y")
    if not 1 <= seen.ndim <= 2 + has_frames or seen.shape[-1] != m:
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
