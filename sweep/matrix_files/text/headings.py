"""Headings that say how the tables of a file belong together, and the array that they make."""

import re
from collections.abc import Sequence

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text.fields import GLANCE, HEAD, Line

# Headings that MATLAB, Octave and R print.
SCALE = re.compile(
    r"\s*(?:\w+ *= *)?(?:10(?:\^|(?=-?[1-9]\d? *\u00d7))(?P<power>[+-]?\d\d?) *[*\u00d7]"
    r"|(?P<octave>Common scale factor is +)?(?P<factor>\d+\.?\d*(?:[eE][+-]?\d+)?)"
    r"(?(octave)| *[*\u00d7]))[\s,;]*"
)
_COLUMNS = re.compile(r"\s*Columns? (\d+)(?: (?:through|and) \d+)?:?\s*|\s*\[,(\d+)\][\s\[\],\d]*")
_PAGE = re.compile(r"\s*[\w.]*\(:,:,[\d,]+\) *=\s*")
_NUMBERED_NAMES = re.compile(r"\s*(?:\S+\s+)??([^\W\d]+)\s+\d+(?:\s+\1\s+\d+)+\s*")  # Tx 1 Tx 2

Block = tuple[list[Line], np.ndarray]  # a table, and the headings above it


def is_printed(text: str) -> bool:
    """Whether this is one of the headings that hold numbers, and so could pass for a row."""
    forms = SCALE, _COLUMNS, _PAGE, _NUMBERED_NAMES
    return any(form.fullmatch(text[:GLANCE]) for form in forms)


def role_of(headings: Sequence[Line]) -> str:
    """What the headings say of the table below them, if they say that it belongs to others."""
    for line in headings:
        real, imaginary = parts.mentioned(line.text[:GLANCE])
        if _PAGE.fullmatch(line.text):
            return "page"
        if real != imaginary:
            return "real" if real else "imaginary"
    return "columns" if any(_COLUMNS.fullmatch(line.text) for line in headings) else ""


def refuse_strange(headings: Sequence[Line], blocks: Sequence[Block]) -> None:
    """Refuse text above a further table, unless it says how that joins the others."""
    if len(headings) > HEAD or (blocks and not role_of(headings)):
        raise InputError(
            f"{headings[0]} is text between rows; if another matrix follows it, give each its own "
            "file or save them as one 3-D array; head the two parts of a complex one with real "
            "and imaginary; and if it is only a remark, delete it"
        )


def joined(blocks: Sequence[Block], reading: Reading) -> np.ndarray:
    """Join the tables that are the columns, the two parts or the pages of one array."""
    whole: list[tuple[str, Line | None, np.ndarray]] = []
    scale = 1.0
    for headings, values in blocks:
        role = role_of(headings)
        is_more = role == "columns" and bool(whole)
        scale = scale if is_more else 1.0
        for line in headings:
            if found := SCALE.fullmatch(line.text):
                factor = found["factor"] or f"1e{found['power']}"
                scale = float(factor)
                reading.notes.append(f"multiplied by {factor}, as line {line.number} says")
        values = values if scale == 1 else values * scale
        start = next((m for line in headings if (m := _COLUMNS.fullmatch(line.text))), None)
        before = whole[-1][2] if is_more else values[..., :0]
        if start and (int(start[1] or start[2]), len(values)) != (before.shape[1] + 1, len(before)):
            raise InputError(
                f"{headings[-1]} does not continue the columns above it; save them all"
            )
        if is_more:
            whole[-1] = *whole[-1][:2], np.hstack([before, values])
        else:
            whole.append((role, headings[0] if headings else None, values))
    roles, starts, arrays = zip(*whole, strict=True)
    if len(whole) == 1:
        return np.asarray(arrays[0])
    if len({array.shape for array in arrays}) == 1:
        if sorted(roles) == ["imaginary", "real"] and not any(map(np.iscomplexobj, arrays)):
            reading.notes.append("joined the tables of real and imaginary parts")
            return np.asarray(arrays[roles.index("real")] + 1j * arrays[roles.index("imaginary")])
        if set(roles) == {"page"}:
            reading.ends_in_matrices = True
            return np.stack(arrays)
    raise InputError(
        f"{starts[1]} begins another table; save one matrix, or two tables of the same size under "
        "the headings real and imaginary"
    )


def refuse_unjoined_parts(values: np.ndarray, reading: Reading) -> None:
    """Refuse a real table whose labels speak of both parts, unless it is a real model."""
    texts = [line.text[:GLANCE] for line in reading.skipped] + reading.skipped_text
    texts = list(dict.fromkeys(texts))
    marked = [texts[imaginary] for _, imaginary in parts.pairs(texts)]
    if all(parts.mentioned(" ".join(texts))):
        marked += [text for text in texts if parts.mentioned(text)[1]]
    if np.iscomplexobj(values) or values.ndim < 2 or not marked:
        return
    m, n = (length // 2 for length in values.shape[-2:])
    left, right = values[..., :n], values[..., n:]
    is_model = np.array_equal(right, np.concatenate([-left[..., m:, :], left[..., :m, :]], axis=-2))
    is_stacked = reading.length is not None and 1 in values.shape and values.size == reading.length
    if not (is_model or is_stacked) and any(length % 2 == 0 for length in values.shape):
        raise InputError(
            f"{marked[0].strip()[:40]!r} speaks of imaginary parts, but not of which numbers they "
            f"are; give {reading.option('parts', 'pairs')} if each real part is followed by its "
            "imaginary part, or halves if all real parts come first; or, if all are real, give "
            f"the {reading.option('shape', f'{values.shape[-2]}x{values.shape[-1]}')}"
        )
