"""From a constellation's file to its points and their bit words."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.choice import choose
from sweep.matrix_files.constellations import table
from sweep.matrix_files.constellations.columns import (
    NO_LABELS,
    WORD_ROLES,
    PointReading,
    are_words,
    read_words,
    roles_of,
)
from sweep.matrix_files.contents import (
    CellArray,
    Contents,
    Item,
    Numbers,
    Other,
    Struct,
    damage_reported,
    dimensions,
)
from sweep.matrix_files.formats import open_contents
from sweep.matrix_files.reading import load_values, summary
from sweep.matrix_files.stated import Stated
from sweep.matrix_files.text.fields import opened

_LONGEST_WORD = limits.POINTS.bit_length()


class Points(NamedTuple):
    """A constellation as its file lists it."""

    values: np.ndarray
    words: list[int] | None  # of each point, from 0, if the file gives them
    summary: str  # one line on what was read
    cautions: list[str]  # reasons to think that the user meant something else


def read_points(
    path: Path, *, var: str | None = None, labels: str | None = None, **layout: Any
) -> Points:
    """Read a constellation's points, and their words if the file gives them.

    `var` names the variable with the points, and `labels` the variable or the column with their
    words. `layout` holds the fields of a Stated.
    """
    reading = PointReading(layout=Stated.read("", **layout), labels=labels)
    read_table = partial(table.array, reading=reading)
    with (
        opened(path, limit=limits.MATRIX_FILE_BYTES) as file,
        damage_reported(),
        open_contents(file, reading, read_table) as contents,
    ):
        variables = _variables(contents)
        word_variable = None if reading.is_delimited else _word_variable(variables, labels)
        if word_variable and var is None:
            contents = {name: item for name, item in variables.items() if name != word_variable}
        if var is None:
            contents = _with_named_parts(contents)
        name, numbers = choose(contents, var, None, "{name}={value}")
        values = _as_list(load_values(name, numbers, reading), name or "the table")
        if word_variable:
            source = f"the variable {word_variable}"
            fields = _word_fields(variables[word_variable], len(values))
            if len(fields) != len(values):
                raise InputError(
                    f"{source} does not hold one word for each of the {len(values):,} points; save "
                    "a list of symbol numbers or of bit strings, or a row of bits for each point"
                )
            reading.words = read_words(fields, source)
            reading.notes.append(f"took the words from {source}")
        cautions = [
            f"{path} also holds {unused}, which was not used. If it gives the points' bit words, "
            f"the BER is wrong without labels={unused} in file(...)."
            for unused in ([] if labels else _unused_words(variables, len(values)))
        ]
    return Points(values, reading.words, summary(path, name, values, "points", reading), cautions)


def _as_list(values: np.ndarray, name: str) -> np.ndarray:
    """Return the points of a vector, or of a table with the columns Re and Im."""
    values = np.atleast_1d(values.squeeze())
    if values.ndim == 2 and values.shape[1] == 2 and not np.iscomplexobj(values):
        return np.asarray(values[:, 0] + 1j * values[:, 1])
    if values.ndim != 1:
        raise InputError(
            f"{name} is {dimensions(values.shape)}; list one point a line, as a complex number or "
            "as its real and imaginary part. Words go in a column named bits, or in a variable "
            "that labels=NAME names"
        )
    return values


def _with_named_parts(contents: Contents) -> Contents:
    """Join variables named I and Q, which in a matrix's file may be two matrices."""
    if not isinstance(contents, dict):
        return contents
    names = {"I": "real", "Q": "imag"}
    if not names.keys() <= contents.keys():
        return contents
    return {names.get(name, name): item for name, item in contents.items()}


def _variables(contents: Contents, prefix: str = "") -> dict[str, Item]:
    """Return all that has a name in the file, with the fields of structs as in `qam.bits`."""
    members: Mapping[str, Item] = {}
    if isinstance(contents, dict):
        members = contents
    elif isinstance(contents, Struct):
        members = contents.load()
    variables: dict[str, Item] = {}
    for name, item in members.items():
        if isinstance(item, Struct):
            variables |= _variables(item, f"{prefix}{name}.")
        else:
            variables[prefix + name] = item
    return variables


def _word_variable(variables: Mapping[str, Item], labels: str | None) -> str | None:
    """Return the name of the variable that `labels` asks for, if it asks for any."""
    if labels is None or labels in variables:
        return labels
    if labels.lower() == NO_LABELS:
        return None
    if not variables:
        raise InputError(
            f"the file has no variable for labels={labels}; save the points and their words as two "
            "variables of an .npz or .mat file"
        )
    raise InputError(f"labels names an {unknown('variable', labels, variables)}")


def _word_fields(item: Item, count: int) -> list[str]:
    """Return a variable's words as text, or nothing if it cannot hold `count` words."""
    if isinstance(item, Other):
        return list(item.texts()) if item.texts else []
    if isinstance(item, CellArray):
        cells = item.load()
        return ["".join(_word_fields(cell, 1)) for cell in cells] if len(cells) == count else []
    if not isinstance(item, Numbers) or np.prod(item.shape, dtype=float) > count * _LONGEST_WORD:
        return []
    values = np.atleast_1d(item.load().squeeze())
    if values.ndim > 2 or np.iscomplexobj(values):
        return []
    rows = values[:, np.newaxis] if values.ndim == 1 else values
    if values.ndim == 2 and len(rows) != count:
        rows = rows.T
    return ["".join(f"{entry:.15g}" for entry in row) for row in rows.astype(float)]


def _unused_words(variables: Mapping[str, Item], count: int) -> list[str]:
    """Return the names of the variables that seem to give the points other words."""
    unused = []
    for name, item in variables.items():
        if roles_of([name.rpartition(".")[2]])[0] not in WORD_ROLES:
            continue
        fields = _word_fields(item, count)
        if len(fields) == count and are_words(fields) and read_words(fields, "") != [*range(count)]:
            unused.append(name)
    return unused
