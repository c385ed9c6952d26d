"""Read a constellation's points and their words from a file of any format.

A point's word is the bits that the point carries, as a number from 0. Delimited text gives the
words in a column. Other formats give them in a second variable, which is used only if the option
`labels` names it.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.choice import choose_array
from sweep.matrix_files.constellations import table
from sweep.matrix_files.constellations.bit_words import are_words, read_words
from sweep.matrix_files.constellations.columns import NO_LABELS, WORD_ROLES, PointReading, roles_of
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
from sweep.matrix_files.stated import StatedLayout
from sweep.matrix_files.text.fields import open_file

# A bound on the bits in a word. A variable with more numbers than this per point holds no words.
_LONGEST_WORD = limits.POINTS.bit_length()


class Points(NamedTuple):
    """A constellation as its file lists it."""

    values: np.ndarray  # the real or complex points, in the order of the file
    words: list[int] | None  # the word of each point, from 0, if the file gives them
    summary: str  # one line on what was read
    cautions: list[str]  # reasons to think that the user meant something else


def read_points(
    path: Path, *, var: str | None = None, labels: str | None = None, **layout: Any
) -> Points:
    """Read a constellation's points, and their words if the file gives them.

    `var` names the variable with the points. `labels` names the variable or the column with the
    words, or gives the column's number from 1; with "none", any words are ignored. `layout` holds
    any of the options `header_rows`, `index_columns`, `parts` and `shape` of `StatedLayout`.

    Raise InputError if the file cannot be read, could be read in more than one way, or gives words
    that are not one for each point.
    """
    reading = PointReading(layout=StatedLayout.from_options("", **layout), labels=labels)
    read_table = partial(table.read_array, reading=reading)
    with (
        open_file(path, limit=limits.MATRIX_FILE_BYTES) as file,
        damage_reported(),
        open_contents(file, reading, read_table) as contents,
    ):
        variables = _all_variables(contents)
        word_variable = None if reading.is_delimited else _word_variable(variables, labels)
        candidates = contents
        if var is None:
            if word_variable:
                candidates = {key: item for key, item in variables.items() if key != word_variable}
            candidates = _with_i_and_q_as_parts(candidates)
        name, numbers = choose_array(candidates, var, None, "{name}={value}")
        values = _as_vector(load_values(name, numbers, reading), name or "the table")
        if word_variable:
            source = f"the variable {word_variable}"
            reading.words = _load_words(variables[word_variable], len(values), source)
            reading.notes.append(f"took the words from {source}")
        unused_names = [] if labels else _unused_word_variables(variables, len(values))
    cautions = [
        f"{path} also holds {unused}, which was not used. If it gives the points' bit words, "
        f"the BER is wrong without labels={unused} in file(...)."
        for unused in unused_names
    ]
    return Points(values, reading.words, summary(path, name, values, "points", reading), cautions)


def _as_vector(values: np.ndarray, name: str) -> np.ndarray:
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


def _with_i_and_q_as_parts(contents: Contents) -> Contents:
    """Rename the variables I and Q to real and imag, so that they are joined.

    They are not joined under their own names, because in a matrix's file they may be two matrices.
    """
    new_names = {"I": "real", "Q": "imag"}
    if not isinstance(contents, dict) or not new_names.keys() <= contents.keys():
        return contents
    return {new_names.get(name, name): item for name, item in contents.items()}


def _all_variables(contents: Contents, prefix: str = "") -> dict[str, Item]:
    """Return all that has a name in the file, with the fields of structs as in `qam.bits`."""
    members: Mapping[str, Item] = {}
    if isinstance(contents, dict):
        members = contents
    elif isinstance(contents, Struct):
        members = contents.load()
    variables: dict[str, Item] = {}
    for name, item in members.items():
        if isinstance(item, Struct):
            variables |= _all_variables(item, f"{prefix}{name}.")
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


def _load_words(item: Item, count: int, source: str) -> list[int]:
    """Return the words that a variable gives `count` points. An error calls it `source`."""
    fields = _word_fields(item, count)
    if len(fields) != count:
        raise InputError(
            f"{source} does not hold one word for each of the {count:,} points; save "
            "a list of symbol numbers or of bit strings, or a row of bits for each point"
        )
    return read_words(fields, source)


def _word_fields(item: Item, count: int) -> list[str]:
    """Return a variable's words as text, or [] if it cannot hold `count` words.

    The variable may hold strings, a cell for each word, a vector of numbers, or a matrix with a
    row or a column of bits for each word.
    """
    if isinstance(item, Other):
        return list(item.load_texts()) if item.load_texts else []
    if isinstance(item, CellArray):
        cells = item.load()
        return ["".join(_word_fields(cell, 1)) for cell in cells] if len(cells) == count else []
    if not isinstance(item, Numbers) or np.prod(item.shape, dtype=float) > count * _LONGEST_WORD:
        return []
    values = np.atleast_1d(item.load().squeeze())
    if values.ndim > 2 or np.iscomplexobj(values):
        return []
    if values.ndim == 1:
        rows = values[:, np.newaxis]
    else:
        rows = values if len(values) == count else values.T
    return ["".join(f"{entry:.15g}" for entry in row) for row in rows.astype(float)]


def _unused_word_variables(variables: Mapping[str, Item], count: int) -> list[str]:
    """Return the names of the variables that the user may have meant as the points' words.

    Such a variable has a name like `bits`, and gives each of `count` points a word. One that gives
    just 0, 1, 2, ... is left out, as using it would change nothing.
    """
    unused = []
    for name, item in variables.items():
        [role] = roles_of([name.rpartition(".")[2]])
        if role not in WORD_ROLES:
            continue
        fields = _word_fields(item, count)
        if len(fields) == count and are_words(fields) and read_words(fields, "") != [*range(count)]:
            unused.append(name)
    return unused
