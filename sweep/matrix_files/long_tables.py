"""Tables that give the place of each entry in columns of their own, such as `rx,tx,value`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.fields import number
from sweep.matrix_files.parts import tokens
from sweep.matrix_files.table_labels import COLUMN_NAMES, ROW_NAMES


class _Axis(NamedTuple):
    name: str
    labels: list[str]
    places: np.ndarray  # of each row of the table, among the labels

    @property
    def role(self) -> int:
        """1 if its name is that of a matrix's rows, 2 if that of its columns, and else 0."""
        name = set(tokens(self.name))
        return 1 if name & ROW_NAMES else 2 if name & COLUMN_NAMES else 0


def give_places(indices: Sequence[list[str]]) -> bool:
    """Whether the index columns so far could be the axes of an array."""
    axes = [fields for fields in indices if 1 < len(set(fields)) < len(fields)]
    return len(axes) > 1 and len(set(zip(*axes, strict=True))) == len(axes[0])


def arranged(
    values: np.ndarray, indices: Sequence[tuple[str, list[str]]], reading: Reading
) -> np.ndarray:
    """Give `values` an axis for each named index column that repeats itself."""
    axes = [axis for axis in map(_axis, indices) if 1 < len(axis.labels) < len(values)]
    is_grouped = len(axes) == 1 and number(axes[0].labels[0]) is None and values.shape[1] > 1
    if not axes or is_grouped:
        return values
    axes.sort(key=lambda axis: axis.role)
    names, shape = [repr(axis.name[:40]) for axis in axes], [len(axis.labels) for axis in axes]
    places = [axis.places for axis in axes]
    if not math.prod(shape) == len(values) == np.unique(places, axis=1).shape[1]:
        raise InputError(
            f"the {len(values):,} rows do not give each combination of {' and '.join(names)} "
            "exactly once; list every entry of the matrix once, zeros too, or delete the columns "
            "that only label rows"
        )
    varies = (values != values[0]).any(axis=0)
    if len(axes) > 1 and 1 == varies.sum() < len(varies) and {1, 2} <= {a.role for a in axes}:
        reading.notes.append("took the columns that never change as labels")
        values = values[:, varies]
    array = np.empty((*shape, values.shape[1]), values.dtype)
    array[tuple(places)] = values
    roles = [axis.role for axis in axes]
    if values.shape[1] == 1:
        array = array[..., 0]
    else:
        names, roles = [*names, "the other columns"], [*roles, 2]
    reading.notes.append(f"took its axes from {', '.join(names)}, in that order")
    reading.ends_in_matrices = roles[-2:] == [1, 2] and not any(roles[:-2])
    return array


def _axis(index: tuple[str, list[str]]) -> _Axis:
    name, fields = index
    labels = list(dict.fromkeys(fields))
    values = {label: number(label) for label in labels}
    if None not in values.values():
        labels.sort(key=lambda label: (values[label] or 0).real)
    place = {label: k for k, label in enumerate(labels)}
    return _Axis(name.strip(), labels, np.array([place[field] for field in fields]))
