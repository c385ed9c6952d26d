"""Join the tables of a text file into one array, as the headings above them say.

A heading is a line of text above a run of rows. The role that headings give their table is one of:

- "columns": more columns of a wide matrix, under MATLAB's `Columns 5 through 8` or R's `[,5]`;
- "real" or "imaginary": one part of a complex matrix, under a line such as `Real part`;
- "page": one matrix of a stack, under MATLAB's `H(:,:,2) =`.

A heading may also give a factor for all entries, as MATLAB's `1.0e-03 *` does.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text.fields import HEAD_CHARS, HEAD_LINES, Line

# A common factor of the entries. Either the group `power` (of 10) or the group `factor` is set.
SCALE = re.compile(
    r"\s*(?:\w+ *= *)?"  # perhaps "H ="
    # "10^3 *", or "103" and a multiplication sign, where copying has flattened the superscript
    r"(?:10(?:\^|(?=-?[1-9]\d? *\u00d7))(?P<power>[+-]?\d\d?) *[*\u00d7]"
    # Octave's "Common scale factor is 1000", or MATLAB's "1.0e+03 *"
    r"|(?P<octave>Common scale factor is +)?(?P<factor>\d+\.?\d*(?:[eE][+-]?\d+)?)"
    r"(?(octave)| *[*\u00d7]))"
    r"[\s,;]*"  # a spreadsheet's empty fields
)
# The columns that follow. Group 1 or group 2 is the number of the first, counting from 1.
_COLUMNS = re.compile(
    r"\s*Columns? (\d+)(?: (?:through|and) \d+)?:?\s*"  # "Columns 5 through 8", "Column 9:"
    r"|\s*\[,(\d+)\][\s\[\],\d]*"  # R's "[,5] [,6]"
)
# The page that follows, as in "H(:,:,2) =".
_PAGE = re.compile(r"\s*[\w.]*\(:,:,[\d,]+\) *=\s*")
# Columns' names that each hold a space, as in "Tx 1 Tx 2", perhaps after one other name.
_NUMBERED_NAMES = re.compile(r"\s*(?:\S+\s+)??([^\W\d]+)\s+\d+(?:\s+\1\s+\d+)+\s*")


class HeadedTable(NamedTuple):
    """The entries of one run of rows, and the headings above that run."""

    headings: list[Line]
    values: np.ndarray


class _WholeTable(NamedTuple):
    """A table together with the tables that continue its columns."""

    role: str
    first_heading: Line | None  # by which a message names the table
    values: np.ndarray


def is_numeric_heading(text: str) -> bool:
    """Return whether a line is a known heading that holds numbers, and so could pass for a row."""
    forms = SCALE, _COLUMNS, _PAGE, _NUMBERED_NAMES
    return any(form.fullmatch(text[:HEAD_CHARS]) for form in forms)


def role_of(headings: Sequence[Line]) -> str:
    """Return "page", "real", "imaginary" or "columns" as the headings say, or else ""."""
    for line in headings:
        if _PAGE.fullmatch(line.text):
            return "page"
        says_real, says_imaginary = parts.mentioned(line.text[:HEAD_CHARS])
        if says_real != says_imaginary:
            return "real" if says_real else "imaginary"
    return "columns" if any(_COLUMNS.fullmatch(line.text) for line in headings) else ""


def refuse_text_between_rows(headings: Sequence[Line], earlier: Sequence[HeadedTable]) -> None:
    """Refuse headings that do not say how their table joins the earlier ones, or are too many."""
    if len(headings) > HEAD_LINES or (earlier and not role_of(headings)):
        raise InputError(
            f"{headings[0]} is text between rows; if another matrix follows it, give each its own "
            "file or save them as one 3-D array; head the two parts of a complex one with real "
            "and imaginary; and if it is only a remark, delete it"
        )


def join_tables(tables: Sequence[HeadedTable], reading: Reading) -> np.ndarray:
    """Return the one array of which the tables are the columns, the two parts or the pages."""
    roles, first_headings, arrays = zip(*_join_columns(tables, reading), strict=True)
    if len(arrays) == 1:
        return np.asarray(arrays[0])
    if len({array.shape for array in arrays}) == 1:
        if sorted(roles) == ["imaginary", "real"] and not any(map(np.iscomplexobj, arrays)):
            reading.notes.append("joined the tables of real and imaginary parts")
            return np.asarray(arrays[roles.index("real")] + 1j * arrays[roles.index("imaginary")])
        if set(roles) == {"page"}:
            reading.ends_in_matrices = True
            return np.stack(arrays)
    raise InputError(
        f"{first_headings[1]} begins another table; save one matrix, or two tables of the same "
        "size under the headings real and imaginary"
    )


def _join_columns(tables: Sequence[HeadedTable], reading: Reading) -> list[_WholeTable]:
    """Apply the common factors, and append each table of further columns to the one before it."""
    whole_tables: list[_WholeTable] = []
    scale = 1.0
    for headings, unscaled in tables:
        role = role_of(headings)
        is_continuation = role == "columns" and bool(whole_tables)
        # MATLAB prints the factor once, above the first columns.
        scale = _scale(headings, scale if is_continuation else 1.0, reading)
        values = unscaled if scale == 1 else unscaled * scale
        earlier_columns = whole_tables[-1].values if is_continuation else values[..., :0]
        _check_continuation(headings, values, earlier_columns)
        if is_continuation:
            widened = np.hstack([earlier_columns, values])
            whole_tables[-1] = whole_tables[-1]._replace(values=widened)
        else:
            whole_tables.append(_WholeTable(role, headings[0] if headings else None, values))
    return whole_tables


def _scale(headings: Sequence[Line], default: float, reading: Reading) -> float:
    """Return the last common factor that the headings give, or else `default`."""
    scale = default
    for line in headings:
        if match := SCALE.fullmatch(line.text):
            factor = match["factor"] or f"1e{match['power']}"
            scale = float(factor)
            reading.notes.append(f"multiplied by {factor}, as line {line.number} says")
    return scale


def _check_continuation(headings: Sequence[Line], values: np.ndarray, earlier: np.ndarray) -> None:
    """Refuse a table whose heading numbers its columns, unless it continues the `earlier` ones.

    Under `Columns 5 through 8`, `earlier` must have 4 columns, and as many rows as `values`.
    """
    matches = (_COLUMNS.fullmatch(line.text) for line in headings)
    match = next(filter(None, matches), None)
    if not match:
        return
    first_column = int(match[1] or match[2])
    if first_column != earlier.shape[1] + 1 or len(values) != len(earlier):
        raise InputError(f"{headings[-1]} does not continue the columns above it; save them all")


def refuse_unjoined_parts(values: np.ndarray, reading: Reading) -> None:
    """Refuse a real table if the text that was skipped speaks of real and imaginary parts.

    Under `# real and imaginary parts, interleaved`, the numbers are no real matrix. The exceptions
    are the real model [Re -Im; Im Re] of a complex matrix, one observation [Re; Im] for such a
    model, and a table with no side of even length.
    """
    texts = [line.text[:HEAD_CHARS] for line in reading.skipped] + reading.skipped_text
    texts = list(dict.fromkeys(texts))
    imaginary_texts = [texts[imaginary] for _, imaginary in parts.find_pairs(texts)]
    if all(parts.mentioned(" ".join(texts))):
        imaginary_texts += [text for text in texts if parts.mentioned(text)[1]]
    if np.iscomplexobj(values) or values.ndim < 2 or not imaginary_texts:
        return
    is_one_observation = 1 in values.shape and values.size == reading.observation_length
    has_even_side = any(length % 2 == 0 for length in values.shape)
    if has_even_side and not (_is_real_model(values) or is_one_observation):
        shape = f"{values.shape[-2]}x{values.shape[-1]}"
        raise InputError(
            f"{imaginary_texts[0].strip()[:40]!r} speaks of imaginary parts, but not of which "
            f"numbers they are; give {reading.option('parts', 'pairs')} if each real part is "
            "followed by its imaginary part, or halves if all real parts come first; or, if all "
            f"are real, give the {reading.option('shape', shape)}"
        )


def _is_real_model(values: np.ndarray) -> bool:
    """Return whether each matrix has the form [A -B; B A]."""
    m, n = (length // 2 for length in values.shape[-2:])
    left, right = values[..., :n], values[..., n:]
    return np.array_equal(right, np.concatenate([-left[..., m:, :], left[..., :m, :]], axis=-2))
