"""Read a file as a stack of matrices, or as a table of observations.

A stack is an array of shape (count, m, n). An observation is one received vector y, which has an
entry for each row of a matrix. Both readers load one array from the file, and then decide which
of its axes is which. If that has two answers, they refuse, and name the option that settles it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.choice import choose_array
from sweep.matrix_files.contents import Numbers, Reading, check_size, damage_reported, dimensions
from sweep.matrix_files.formats import open_contents
from sweep.matrix_files.stated import StatedLayout
from sweep.matrix_files.text import delimited
from sweep.matrix_files.text.fields import open_file
from sweep.values import read_axes

# How a message spells an option. A matrix's options have a form in `file(...)` and a flag.
_MATRIX_OPTION = "{name}={value} (--{name} {value})"
_OBSERVATION_OPTION = "--y-{name} {value}"
# What the observations can be in a table.
_OBSERVATION_LAYOUTS = ("rows", "columns")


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
    """Return a file's matrices as (count, m, n), in C-contiguous float64 or complex128.

    `var` names a variable, or a struct's field as in "chan.H". `cell` is an index into a cell
    array, and `axis` gives the axes that stack the matrices, as in 2 or "0,1"; both count from 0.
    `transpose` swaps each matrix's rows and columns, without conjugating. `layout` holds any of the
    options `header_rows`, `index_columns`, `parts` and `shape` of `StatedLayout`.

    Call `tell` with one line on what was read. Raise InputError if the file cannot be read, or
    could be read in more than one way.
    """
    axes = None if axis is None else read_axes(axis, "--axis")
    reading = Reading(transposed=transpose, layout=StatedLayout.from_options("--", **layout))
    with open_file(path, limit=limits.MATRIX_FILE_BYTES) as file:
        name, values = _read_array(file, var, cell, _MATRIX_OPTION, reading)
        stack = _as_stack(values, name or "the array", axes, reading)
    stack = np.ascontiguousarray(stack.swapaxes(1, 2) if transpose else stack)
    count, m, n = stack.shape
    what = f"{m} x {n} {'matrix' if count == 1 else 'matrices'}"
    if transpose:
        what += " (transposed)"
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
    """Return a file's observations as (trials, length), in C-contiguous float64 or complex128.

    `layout` says whether the observations are the "rows" or the "columns" of the file's table,
    which only a square table needs. `options` is what `read_matrices` calls `layout`, and `var`,
    `cell` and `tell` are as there. Raise InputError if the file cannot be read, could be read in
    more than one way, or does not fit `length`.
    """
    if layout is not None and layout not in _OBSERVATION_LAYOUTS:
        raise InputError(unknown("--y-layout", layout, _OBSERVATION_LAYOUTS))
    reading = Reading(length, layout=StatedLayout.from_options("--y-", **options))
    with open_file(path, limit=limits.MATRIX_FILE_BYTES) as file:
        name, values = _read_array(file, var, cell, _OBSERVATION_OPTION, reading)
        y = np.ascontiguousarray(_as_observations(values, name or "the array", length, layout))
    noun = "observations" if len(y) > 1 else "observation"
    tell(summary(path, name, y, f"{noun} of length {length}", reading))
    return y


def summary(path: Path, name: str, array: np.ndarray, what: str, reading: Reading) -> str:
    """Return one line on what was read from a file, and how.

    `name` is the array's name in the file, if it has one. `what` says what lies along the first
    axis of `array`, as in "8 x 4 matrices".
    """
    kind = "complex" if np.iscomplexobj(array) else "real"
    source = f"{path}, {name}" if name else f"{path}"
    opening = f"Read {source}: {len(array):,} {kind} {what}"
    return "; ".join([opening, *reading.remarks()]) + "."


def load_values(name: str, numbers: Numbers, reading: Reading) -> np.ndarray:
    """Load an array as finite float64 or complex128 numbers, and apply any stated layout.

    The option `parts` joins real and imaginary parts, and `shape` cuts the numbers into matrices.
    `name` is what an error calls the array.
    """
    check_size(numbers.shape)
    values = numbers.load()
    dtype = np.dtype(np.complex128 if np.iscomplexobj(values) else np.float64)
    check_size(values.shape, dtype.itemsize)
    values = values.astype(dtype, copy=False)
    finite = np.isfinite(values)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), values.shape)
        raise InputError(
            f"{name or 'the array'} holds {values[index]} at {_describe_index(index)} (counting "
            "from 0); every entry must be a finite number"
        )
    layout = reading.layout
    if not reading.is_delimited and (layout.header_rows or layout.index_columns):
        raise InputError("only delimited text has header rows and index columns: leave them out")
    if layout.shape:
        reading.ends_in_matrices = True
    return layout.arrange(values)


def _read_array(
    file: BinaryIO, var: str | None, cell: int | None, option_template: str, reading: Reading
) -> tuple[str, np.ndarray]:
    """Return the name and the values of the array that `var` and `cell` select in a file."""
    read_table = partial(delimited.read_array, reading=reading)
    with damage_reported(), open_contents(file, reading, read_table) as contents:
        name, numbers = choose_array(contents, var, cell, option_template)
        return name, load_values(name, numbers, reading)


def _describe_index(index: tuple[np.intp, ...]) -> str:
    if len(index) == 2:
        return f"row {index[0]}, column {index[1]}"
    return f"index {list(map(int, index))}"


def _as_stack(
    values: np.ndarray, name: str, axes: tuple[int, ...] | None, reading: Reading
) -> np.ndarray:
    """Return an array as a stack of shape (count, m, n).

    `axes` are the axes that stack the matrices, if the user gave them. Once those are set aside,
    and if need be the axes of length 1 too, exactly two must remain for the rows and columns.
    """
    shape = values.shape
    ndim = values.ndim
    description = f"{name} is {dimensions(shape)}"
    if ndim < 2:
        raise InputError(
            f"{name} is {ndim}-D ({dimensions(shape)}); "
            "save one matrix as a 2-D array, or a stack of them as a 3-D array"
        )
    if ndim == 2:
        if axes is not None:
            raise InputError(
                f"{description}: one matrix, not a stack; leave out {_axis_option(axes)}"
            )
        return values[np.newaxis]

    if axes is None and reading.ends_in_matrices:
        axes = tuple(range(ndim - 2))
    missing = [axis for axis in axes or () if not -ndim <= axis < ndim]
    if missing:
        raise InputError(f"{description} and has no axis {missing[0]}; {_axis_advice(values)}")
    stacking = [axis % ndim for axis in axes or ()]
    others = [axis for axis in range(ndim) if axis not in stacking]
    kept = others if len(others) == 2 else [axis for axis in others if shape[axis] > 1]
    has_repeats = len(set(stacking)) < len(stacking)
    # 1x3x30 is as likely 30 matrices of one row as one wide matrix.
    is_unclear = axes is None and len(kept) == 2 and shape[kept[0]] < shape[kept[1]]
    if len(kept) != 2 or has_repeats or is_unclear:
        problem = f", and {_axis_option(axes)} does not leave two axes" if axes else ""
        raise InputError(f"{description}{problem}; {_axis_advice(values)}")

    dropped = [axis for axis in others if axis not in kept]
    if dropped:
        reading.notes.append(f"dropped the axes of length 1 from {dimensions(shape)}")
    m, n = (shape[axis] for axis in kept)
    return values.transpose(*stacking, *dropped, *kept).reshape(-1, m, n)


def _axis_option(axes: Sequence[int]) -> str:
    return _MATRIX_OPTION.format(name="axis", value=",".join(map(str, axes)))


def _axis_advice(values: np.ndarray) -> str:
    """Return advice that lists values of `axis`, each with the stack that it would give."""
    shape = values.shape
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    if len(axes) <= 2:
        axes = list(range(values.ndim))
    choices = []
    for row_axis, column_axis in reversed(list(combinations(axes, 2))):
        stacking = [axis for axis in axes if axis not in (row_axis, column_axis)]
        m, n = shape[row_axis], shape[column_axis]
        choices.append(f"{_axis_option(stacking)} for {values.size // (m * n)} of {m}x{n}")
    advice = f"say which axes, counting from 0, stack the matrices: {', '.join(choices[:10])}"
    if 2 in (shape[0], shape[-1]) and not np.iscomplexobj(values):
        advice += ". If the last axis holds real and imaginary parts, give parts=pairs"
    return advice


def _as_observations(values: np.ndarray, name: str, length: int, layout: str | None) -> np.ndarray:
    """Return a vector or a table as observations of shape (trials, length).

    The observations are the table's rows or its columns, whichever have `length` entries. If both
    do, `layout` must decide.
    """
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
