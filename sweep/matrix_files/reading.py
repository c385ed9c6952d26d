"""From a file to a stack of matrices, or to a table of observations."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.choice import choose
from sweep.matrix_files.contents import Numbers, Reading, check_size, damage_reported, dimensions
from sweep.matrix_files.formats import open_contents
from sweep.matrix_files.stated import Stated
from sweep.matrix_files.text import delimited
from sweep.matrix_files.text.fields import opened
from sweep.values import read_axes

_MATRIX_OPTION = "{name}={value} (--{name} {value})"
_OBSERVATION_OPTION = "--y-{name} {value}"
_LAYOUTS = ("rows", "columns")


def read_matrices(
    path: Path,
    *,
    var: str | None = None,
    cell: int | None = None,
    axis: int | str | None = None,
    transpose: bool = False,
    tell: Callable[[str], object] = lambda line: None,
    **layout: Any,
) -> np.ndarray:
    """Read a stack of shape (count, m, n), as C-contiguous float64 or complex128.

    `var` names a variable or a struct's field, `cell` is an index into a cell array, and `axis`
    gives the axes that stack the matrices, as in 2 or "0,1"; both count from 0. `transpose` swaps
    the rows and columns of each matrix, without conjugating. `tell` gets one line on what was read.
    `layout` holds the fields of a Stated.
    """
    axes = None if axis is None else read_axes(axis, "--axis")
    reading = Reading(transposed=transpose, layout=Stated.read("--", **layout))
    with opened(path, limit=limits.MATRIX_FILE_BYTES) as file:
        name, values = _read(file, var, cell, _MATRIX_OPTION, reading)
        stack = _stack(values, name or "the array", axes, reading)
    stack = np.ascontiguousarray(stack.swapaxes(1, 2) if transpose else stack)
    count, m, n = stack.shape
    what = f"{m} x {n} {'matrix' if count == 1 else 'matrices'}{' (transposed)' * transpose}"
    tell(summary(path, name, stack, what, reading))
    return stack


def read_observations(
    path: Path,
    *,
    length: int,
    var: str | None = None,
    cell: int | None = None,
    layout: str | None = None,
    tell: Callable[[str], object] = lambda line: None,
    **options: Any,
) -> np.ndarray:
    """Read observations of shape (trials, length), as C-contiguous float64 or complex128.

    `layout` says whether they are the "rows" or the "columns" of the file's table. Only a
    square table needs it. `tell` gets one line on what was read.
    """
    if layout is not None and layout not in _LAYOUTS:
        raise InputError(unknown("--y-layout", layout, _LAYOUTS))
    reading = Reading(length, layout=Stated.read("--y-", **options))
    with opened(path, limit=limits.MATRIX_FILE_BYTES) as file:
        name, values = _read(file, var, cell, _OBSERVATION_OPTION, reading)
        y = np.ascontiguousarray(_observations(values, name or "the array", length, layout))
    what = f"observation{'s' * (len(y) > 1)} of length {length}"
    tell(summary(path, name, y, what, reading))
    return y


def summary(path: Path, name: str, array: np.ndarray, what: str, reading: Reading) -> str:
    """Return one line on what was read from a file, and how."""
    kind = "complex" if np.iscomplexobj(array) else "real"
    found = f"Read {path}{', ' * bool(name)}{name}: {len(array):,} {kind} {what}"
    return "; ".join([found, *reading.remarks()]) + "."


def _read(
    file: BinaryIO, var: str | None, cell: int | None, spelling: str, reading: Reading
) -> tuple[str, np.ndarray]:
    read_table = partial(delimited.array, reading=reading)
    with damage_reported(), open_contents(file, reading, read_table) as contents:
        name, numbers = choose(contents, var, cell, spelling)
        return name, load_values(name, numbers, reading)


def load_values(name: str, numbers: Numbers, reading: Reading) -> np.ndarray:
    """Load an array as finite float64 or complex128 numbers, in the layout that was stated."""
    check_size(numbers.shape)
    values = numbers.load()
    dtype = np.dtype(np.complex128 if np.iscomplexobj(values) else np.float64)
    check_size(values.shape, dtype.itemsize)
    values = values.astype(dtype, copy=False)
    finite = np.isfinite(values)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), values.shape)
        raise InputError(
            f"{name or 'the array'} holds {values[index]} at {_place(index)} (counting from "
            "0); every entry must be a finite number"
        )
    layout = reading.layout
    if not reading.is_delimited and (layout.header_rows or layout.index_columns):
        raise InputError("only delimited text has header rows and index columns: leave them out")
    reading.ends_in_matrices |= bool(layout.shape)
    return layout.arranged(values)


def _place(index: tuple[np.intp, ...]) -> str:
    if len(index) == 2:
        return f"row {index[0]}, column {index[1]}"
    return f"index {list(map(int, index))}"


def _stack(
    values: np.ndarray, name: str, axes: tuple[int, ...] | None, reading: Reading
) -> np.ndarray:
    """Two axes remain for the matrices once those that stack, or have length 1, are set aside."""
    shape, ndim = values.shape, values.ndim
    said = f"{name} is {dimensions(shape)}"
    if ndim < 2:
        raise InputError(
            f"{name} is {ndim}-D ({dimensions(shape)}); "
            "save one matrix as a 2-D array, or a stack of them as a 3-D array"
        )
    if ndim == 2:
        if axes is not None:
            raise InputError(f"{said}: one matrix, not a stack; leave out {_axis_option(axes)}")
        return values[np.newaxis]
    if axes is None and reading.ends_in_matrices:
        axes = tuple(range(ndim - 2))
    for axis in (axis for axis in axes or () if not -ndim <= axis < ndim):
        raise InputError(f"{said} and has no axis {axis}; {_readings(values)}")
    stacking = [axis % ndim for axis in axes or ()]
    others = [axis for axis in range(ndim) if axis not in stacking]
    kept = others if len(others) == 2 else [axis for axis in others if shape[axis] > 1]
    # 1x3x30 is as likely 30 matrices of one row as one wide matrix.
    is_unclear = axes is None and len(kept) == 2 and shape[kept[0]] < shape[kept[1]]
    if len(kept) != 2 or len(set(stacking)) < len(stacking) or is_unclear:
        problem = f", and {_axis_option(axes)} does not leave two axes" if axes else ""
        raise InputError(f"{said}{problem}; {_readings(values)}")
    dropped = [axis for axis in others if axis not in kept]
    if dropped:
        reading.notes.append(f"dropped the axes of length 1 from {dimensions(shape)}")
    return values.transpose(*stacking, *dropped, *kept).reshape(-1, *(shape[k] for k in kept))


def _axis_option(axes: Sequence[int]) -> str:
    return _MATRIX_OPTION.format(name="axis", value=",".join(map(str, axes)))


def _readings(values: np.ndarray) -> str:
    shape = values.shape
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    axes = axes if len(axes) > 2 else list(range(values.ndim))
    readings = [
        f"{_axis_option([axis for axis in axes if axis not in (m, n)])} for "
        f"{values.size // (shape[m] * shape[n])} of {shape[m]}x{shape[n]}"
        for m, n in reversed(list(combinations(axes, 2)))
    ]
    advice = f"say which axes, counting from 0, stack the matrices: {', '.join(readings[:10])}"
    if 2 in (shape[0], shape[-1]) and not np.iscomplexobj(values):
        advice += ". If the last axis holds real and imaginary parts, give parts=pairs"
    return advice


def _observations(values: np.ndarray, name: str, length: int, layout: str | None) -> np.ndarray:
    shape = dimensions(values.shape)
    if values.ndim != 2:
        values = values.squeeze()
    if values.ndim > 2:
        raise InputError(f"{name} is {shape}; save the observations as a vector or a 2-D table")
    if values.ndim < 2 and values.size == length:
        return values.reshape(1, length)

    tables = {"rows": np.atleast_2d(values), "columns": np.atleast_2d(values).T}
    fitting = [key for key, table in tables.items() if table.shape[1] == length]
    if not fitting:
        raise InputError(
            f"{name} is {shape}, but an observation has {length} entries, one for each row of "
            "the matrix; check that the two files belong together"
        )
    if layout is None and len(fitting) == 2 and length > 1:
        raise InputError(
            f"{name} is {shape}, so its rows or its columns could be the observations; "
            "give --y-layout rows or --y-layout columns"
        )
    if layout is not None and layout not in fitting:
        raise InputError(
            f"{name} is {shape}, so its {layout} do not have the {length} entries of an "
            f"observation; leave out --y-layout {layout}"
        )
    return tables[layout or fitting[0]]
