"""Turn a long table, whose labels give the place of each entry, into an array.

    rx,tx,value          snapshot,rx,h1,h2
    0,0,0.5              0,0,0.5,1.5
    0,1,1.5              0,1,2.5,3.5
    ...                  ...

A column of labels becomes an axis if it repeats itself: its labels are neither all the same nor all
different. If a line has several entries, as on the right, they make a last axis. The lines may come
in any order, but each place must occur once.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text.fields import parse_number

# Words in a column's name that say that its labels are a matrix's rows, or its columns.
_ROW_WORDS = {"row", "rx", "receiver", "receive", "i"}
_COLUMN_WORDS = {"col", "column", "tx", "transmitter", "transmit", "user", "j"}


class _Role(IntEnum):
    """What an axis runs over. The array gets its axes in this order."""

    OTHER = 0
    ROWS = 1
    COLUMNS = 2


class _Axis(NamedTuple):
    """A column of labels, seen as an axis of the array."""

    name: str
    labels: list[str]  # each once: by value if all are numbers, and else as they first occur
    places: np.ndarray  # for each line of the table, the index of its label in `labels`

    @property
    def role(self) -> _Role:
        """What the name says that the axis runs over."""
        words = set(parts.tokens(self.name))
        if words & _ROW_WORDS:
            return _Role.ROWS
        if words & _COLUMN_WORDS:
            return _Role.COLUMNS
        return _Role.OTHER


def arrange(
    values: np.ndarray, label_columns: Sequence[tuple[str, list[str]]], reading: Reading
) -> np.ndarray:
    """Return the entries with an axis for each column of labels that repeats itself.

    `values` is (line, column), and is returned as it is if the table is not long.
    `label_columns` has the name and the fields of each column of labels.
    """
    axes = [_as_axis(name, fields) for name, fields in label_columns]
    axes = [axis for axis in axes if 1 < len(axis.labels) < len(values)]
    # A single column of words, such as near, near, far, far, only groups the rows of a matrix.
    only_groups = len(axes) == 1 and parse_number(axes[0].labels[0]) is None and values.shape[1] > 1
    if not axes or only_groups:
        return values

    axes.sort(key=lambda axis: axis.role)
    names = [repr(axis.name[:40]) for axis in axes]
    roles = [axis.role for axis in axes]
    shape = [len(axis.labels) for axis in axes]
    places = [axis.places for axis in axes]
    if math.prod(shape) != len(values) or np.unique(places, axis=1).shape[1] != len(values):
        raise InputError(
            f"the {len(values):,} rows do not give each combination of {' and '.join(names)} "
            "exactly once; list every entry of the matrix once, zeros too, or delete the columns "
            "that only label rows"
        )
    # In `snr,rx,tx,h` with one SNR throughout, only h holds entries.
    varies = (values != values[0]).any(axis=0)
    has_matrix_axes = _Role.ROWS in roles and _Role.COLUMNS in roles
    if has_matrix_axes and len(varies) > 1 and varies.sum() == 1:
        reading.notes.append("took the columns that never change as labels")
        values = values[:, varies]

    array = np.empty((*shape, values.shape[1]), values.dtype)
    array[tuple(places)] = values
    if values.shape[1] == 1:
        array = array[..., 0]
    else:
        names.append("the other columns")
        roles.append(_Role.COLUMNS)
    reading.notes.append(f"took its axes from {', '.join(names)}, in that order")
    others_only_stack = all(role is _Role.OTHER for role in roles[:-2])
    reading.ends_in_matrices = roles[-2:] == [_Role.ROWS, _Role.COLUMNS] and others_only_stack
    return array


def could_give_places(label_fields: Sequence[list[str]]) -> bool:
    """Return whether the labels read so far could be those of a long table.

    `label_fields` has the fields of each column of labels. Two or more columns must repeat
    themselves, and no two lines may agree in all of those.
    """
    axes = [fields for fields in label_fields if 1 < len(set(fields)) < len(fields)]
    return len(axes) > 1 and len(set(zip(*axes, strict=True))) == len(axes[0])


def _as_axis(name: str, fields: list[str]) -> _Axis:
    labels = list(dict.fromkeys(fields))
    numbers = {label: parse_number(label) for label in labels}
    if None not in numbers.values():
        labels.sort(key=lambda label: (numbers[label] or 0).real)
    place_of = {label: k for k, label in enumerate(labels)}
    return _Axis(name.strip(), labels, np.array([place_of[field] for field in fields]))
