"""Arrays in brackets, as fplll, Mathematica, MATLAB, Julia, NumPy and JSON write them.

JSON that holds more than lists of numbers: objects, or numbers in quotes.
"""

import cmath
import json
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import CellArray, Contents, Item, Other, Reading, Struct, loaded
from sweep.matrix_files.text.fields import (
    GLANCE,
    SPACES,
    Line,
    fault,
    numbers,
    refuse_loose_imaginary,
    split,
    words,
)
from sweep.matrix_files.text.headings import refuse_unjoined_parts

# A bracket that opens numbers, where it is no index as in h[1] and no row label as R's [1,].
_OPENING = re.compile(
    r"(?:^|(?<=[\s=(*:-])|(?<=[a-zF][136][246]))(?!\[\d+,?\]\s+[-+\d.])"
    r"[\[{](?=[\s\[{]*+(?:$|[-+.(\d]|[iI]\b|(?i:nan|inf|null)|np\.|\.\.\.))"
)
_BEFORE = re.compile(
    r"[\s,;>]*+(?:(?:[\w<>:]+ +)*([\w.]+)(?:\[\d*\])*\s*(?:=|:=|<-|:)\s*)?"
    r"(?:(?:\w+\.)?(?:as)?(?:[aA]rray|[mM]atrix|mat|tensor)\((?:\w+, *)*|[A-Z]\w+[136][246])?\s*"
)
_AFTER = re.compile(r"""(?:[\s,;)]|(?:dtype|device|shape)=(?:\([^)]*\)|[\w.:'"]+))*+""")
_ROW_END = re.compile(r"\d[ij]?\W*$")
_SIZES = re.compile(r"\s*\d+(\s+\d+)?\s*")  # the lines above some published lattice bases
_FRACTION = re.compile(r"\s*([+-]?\d+)/([1-9]\d*)\s*")
_PIECE = re.compile(r"[\[\]{};]|[^\[\]{};]+")
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"np\.(?:float|int|complex)\d+\(([^()]*)\)", r"\1"),  # a list of NumPy's scalars
        (r"(?<=[\d.])`[\d.]*", ""),  # Mathematica's mark of precision,
        (r"\*\^", "e"),  # its exponent
        (r"(?<=[\d.]) +I\b", "I"),  # and its product
        (r"(?<=[\d.]) +(?=[+-][\d.]+(?:e[+-]\d+)?j)", ""),  # NumPy pads the real part
    ]
]


def is_bracketed(head: Sequence[Line]) -> bool:
    """Whether the numbers of the first lines are in brackets."""
    depth, found = 0, False
    for text in (line.text for line in head if not line.is_comment):
        if opening := not depth and _OPENING.search(text[:GLANCE]):
            found, text = True, text[opening.start() :]
        if depth or opening:
            depth += sum(map(text.count, "[{")) - sum(map(text.count, "]}"))
        elif not found and _SIZES.fullmatch(text):
            continue
        elif _ROW_END.search(text[-GLANCE:]) and "=" not in text and (found or not words(text)):
            return False  # this is a row of a table, so any brackets were in its title
    return found


class _List:
    """An open bracket: what it holds so far, and where semicolons and line ends fell."""

    def __init__(self, closer: str) -> None:
        self.closer, self.has_semicolon = closer, False
        self.rows: list[list[Any]] = [[]]

    def end_row(self) -> None:
        self.rows += [[]] * bool(self.rows[-1])

    def array(self, line: Line) -> np.ndarray:
        rows = [row for row in self.rows if row]
        items = [item for row in rows for item in row]
        is_nested = any(isinstance(item, np.ndarray) for item in items)
        # Lines of unequal length with no semicolon are one long row that was wrapped.
        is_wrapped = not self.has_semicolon and len(rows) > 1 and len(rows[-1]) < len(rows[0])
        is_wrapped &= len({len(row) for row in rows[:-1]}) == 1
        return _stacked(items if is_nested or is_wrapped or len(rows) < 2 else rows, line)


def bracketed_contents(lines: Iterable[Line], reading: Reading) -> Contents:
    """The one array of a file, or those that it assigns to names, as in `H = [1 2; 3 4]`."""
    named: dict[str, list[np.ndarray]] = {}
    name, is_basis, opened = "", True, list[_List]()
    for line in lines:
        if line.is_comment:
            reading.skip_comment(line)
            continue
        text, at = line.text, 0
        while at < len(text):
            if opened:
                piece = _PIECE.match(text, at)[0]  # type: ignore[index]
                at += len(piece)
                is_basis &= not piece.strip("[]0123456789- \t")
                if (array := _take(piece, opened, line, reading)) is not None:
                    named.setdefault(name, []).append(array)
                    reading.check_limits(len(named[name]), array.shape[-1], line.number)
                    at = _AFTER.match(text, at).end()  # type: ignore[union-attr]
            elif opening := _OPENING.search(text, at):
                if not (before := _BEFORE.fullmatch(text[at : opening.start()][:GLANCE])):
                    raise _not_evaluated(line)
                if before[1] in named:
                    raise InputError(f"{line} sets {before[1]} again; keep one matrix of a name")
                name, at = before[1] or name, opening.end()
                opened.append(_List("]" if opening[0] == "[" else "}"))
            else:
                if not _AFTER.fullmatch(text, at):
                    name = _outside(line, at, named) or name
                    reading.skipped.append(line)
                break
        if len(opened) == 1 and not text.rstrip().endswith("..."):
            opened[0].end_row()
    if opened:
        raise InputError(f"a bracket is still open at {line}; the file may be cut short")
    if name not in named:
        raise InputError(f"nothing follows '{name} ='; the file may be cut short")
    arrays = {key: _stacked(a, line) if len(a) > 1 else a[0] for key, a in named.items()}
    if is_basis and arrays[name].ndim == 2 and not (reading.length or reading.transposed):
        reading.notes.append("if its rows are basis vectors, as in fplll, transpose it")
    if list(arrays) == [""]:
        refuse_unjoined_parts(arrays[""], reading)
        return loaded(arrays[""])
    return {key or "ans": loaded(array) for key, array in arrays.items()}


def _outside(line: Line, at: int, named: Collection[str]) -> str | None:
    """Refuse text outside brackets that could change an array. Of `H =`, return the name."""
    if assigned := re.match(r"\s*+([\w.]++) *=(.*)", line.text[at:]):
        is_harmless = assigned[1] not in named
    else:
        is_harmless = not named and bool(words(line.text) or _SIZES.fullmatch(line.text))
    if not is_harmless:
        raise _not_evaluated(line)
    return assigned[1] if assigned and not assigned[2].strip() else None


def _take(piece: str, opened: list[_List], line: Line, reading: Reading) -> np.ndarray | None:
    """Add a bracket, a semicolon or entries. Returns the array once its last bracket closes."""
    inner = opened[-1]
    if piece in "[{":
        if len(opened) > 8:
            raise InputError(f"the brackets of {line} nest too deeply for a stack of matrices")
        opened.append(_List("]" if piece == "[" else "}"))
    elif piece in "]}":
        if piece != inner.closer:
            raise InputError(f"{line} has {piece} where {inner.closer} belongs; correct it")
        array = opened.pop().array(line)
        if not opened:
            return array
        outer = opened[-1]
        outer.rows[-1].append(array)
        if array.ndim == 1 and len(opened) == 1:
            count = len(outer.rows) - 1 + len(outer.rows[-1])
            reading.check_limits(count, len(array), line.number)
    elif piece == ";":
        inner.has_semicolon = True
        inner.end_row()
    elif entries := _entries(piece, line, is_outermost=len(opened) == 1):
        inner.rows[-1] += entries
        reading.check_limits(len(inner.rows), len(inner.rows[-1]), line.number)
    return None


def _entries(text: str, line: Line, is_outermost: bool) -> list[complex]:
    if is_outermost and line.text.strip() != "...":
        text = text.rstrip().removesuffix("...")  # MATLAB's mark of a continued line
    if re.search("[`*Ijp]", text):
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
    text = text.strip().removeprefix(",").removesuffix(",")
    if "," not in text:
        refuse_loose_imaginary(Line(line.number, text))
    fields = text.split(",") if "," in text else split(text, SPACES)
    if "," in text and '"' in text:
        fields = [field.strip(' "') for field in fields]
    values = []
    for field, value in zip(fields, numbers(fields) if fields else (), strict=True):
        if value is None and (fraction := _FRACTION.fullmatch(field)):
            value = float(fraction[1]) / float(fraction[2])
        if value is None or not cmath.isfinite(value):
            raise InputError(f"line {line.number}: {fault(field)}")
        values.append(value)
    return values


def _stacked(items: Sequence[Any], line: Line) -> np.ndarray:
    try:
        return np.array(items)
    except ValueError:
        sizes = [np.size(item) for item in items]
        odd = next((k for k, size in enumerate(sizes) if size != sizes[0]), 1)
        raise InputError(
            f"in the brackets that end on line {line.number}, row {odd + 1} has {sizes[odd]} "
            f"entries and row 1 has {sizes[0]}; give all rows the same shape"
        ) from None


def _not_evaluated(line: Line) -> InputError:
    return InputError(
        f"{line} has more than numbers in brackets, and expressions are not evaluated; "
        "save the values that result"
    )


_REMARK = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)


def is_json(start: str) -> bool:
    return re.match(r'[\s\[]*[\[{]\s*"', _REMARK.sub("", start)) is not None


def json_contents(text: str) -> Contents:
    try:
        tree = json.loads(_REMARK.sub("", text), object_hook=_complex, parse_int=float)
    except ValueError as error:
        raise InputError(f"this begins as JSON but is not valid ({error}); correct it") from None
    members = list(tree.values()) if isinstance(tree, dict) else tree
    if (
        isinstance(members, list)
        and members[1:]
        and (_is_record(tree) or all(map(_is_record, members)))
    ):
        raise InputError(
            "this JSON lists single numbers by name; save a list of rows, as pandas does with "
            "to_json(orient='values'), or save the table as CSV"
        )
    item = _item(tree)
    return dict(item.load()) if isinstance(item, Struct) else item


def _complex(members: dict[str, Any]) -> Any:
    """An object such as {"re": 1, "im": 2} is a number."""
    values = list(members.values())
    if len(values) == 2 and all(type(value) is float for value in values):
        for real, imaginary in parts.pairs(list(members)):
            return complex(values[real], values[imaginary])
    return members


def _is_record(tree: Any) -> bool:
    return isinstance(tree, dict) and not any(isinstance(v, list | dict) for v in tree.values())


def _item(tree: Any) -> Item:
    if isinstance(tree, dict):
        return Struct(lambda: {name: _item(value) for name, value in tree.items()})
    with suppress(TypeError, ValueError):
        array = np.array(tree)
        if array.dtype.kind == "U":
            array = np.array(numbers(array.ravel().tolist())).reshape(array.shape)
        if array.dtype.kind in "bfc":
            return loaded(array)
    if isinstance(tree, list) and all(isinstance(one, dict) for one in tree):
        return CellArray(lambda: list(map(_item, tree)))
    return Other("text, missing values, or rows of unequal length")
