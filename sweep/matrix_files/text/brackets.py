"""Read arrays that are written in brackets, as programming languages and JSON write them.

    [[1 2] [3 4]]                  fplll, and NumPy's print
    H = [1 2; 3 4];                MATLAB and Julia
    {{1, 2}, {3, 4}}               Mathematica and C
    np.array([[1, 2], [3, 4]])     Python

Nothing is evaluated, so text that could change an array, as in `[1 2; 3 4] / 2`, is refused.
JSON that is only lists of numbers is read like the above. JSON with objects, or with numbers in
quotes, goes through the `json` module, in the second part of this file.
"""

import cmath
import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import CellArray, Contents, Item, Other, Reading, Struct, as_item
from sweep.matrix_files.text.fields import (
    HEAD_CHARS,
    SPACES,
    Line,
    count_words,
    describe_fault,
    parse_numbers,
    refuse_loose_imaginary,
    split_fields,
)
from sweep.matrix_files.text.headings import refuse_unjoined_parts

# Each opening bracket, and the bracket that closes it.
_CLOSERS = {"[": "]", "{": "}"}
# The most brackets that may be open at once.
_DEEPEST = 9

# The bracket that opens an array.
_OPENING = re.compile(
    # It begins a line, or follows a space, an operator or a type such as Julia's Float64. So it is
    # no index, as in "h[1]".
    r"(?:^|(?<=[\s=(*:-])|(?<=[a-zF][136][246]))"
    r"(?!\[\d+,?\]\s+[-+\d.])"  # It is no row label, as in R's "[1,] 0.5".
    # After any further brackets comes the line's end, or something that can begin an entry.
    r"[\[{](?=[\s\[{]*+(?:$|[-+.(\d]|[iI]\b|(?i:nan|inf|null)|np\.|\.\.\.))"
)
# What may stand before an array. The group is the name that the array is given.
_BEFORE_ARRAY = re.compile(
    r"[\s,;>]*+"  # a prompt, or the end of an earlier statement
    r"(?:(?:[\w<>:]+ +)*([\w.]+)(?:\[\d*\])*\s*(?:=|:=|<-|:)\s*)?"  # "H =", "double H[2][2] ="
    r"(?:(?:\w+\.)?(?:as)?(?:[aA]rray|[mM]atrix|mat|tensor)\((?:\w+, *)*"  # "np.array("
    r"|[A-Z]\w+[136][246])?\s*"  # or Julia's "ComplexF64"
)
# What may stand after an array: punctuation, and arguments such as ", dtype=torch.float64)".
_AFTER_ARRAY = re.compile(r"""(?:[\s,;)]|(?:dtype|device|shape)=(?:\([^)]*\)|[\w.:'"]+))*+""")
# An assignment, such as "sigma = 0.1;" or "H =". The groups are the name and the value.
_ASSIGNMENT = re.compile(r"\s*+([\w.]++) *=(.*)")
# A number at the end of a line, perhaps with punctuation after it, as in "2.5" or "3i;".
_FINAL_NUMBER = re.compile(r"\d[ij]?\W*$")
# A line of one or two whole numbers, as stand above some published lattice bases.
_SIZES = re.compile(r"\s*\d+(\s+\d+)?\s*")
# A fraction, such as Mathematica's "-1/2". The groups are the numerator and the denominator.
_FRACTION = re.compile(r"\s*([+-]?\d+)/([1-9]\d*)\s*")
# The next piece of an array: a bracket, a semicolon, or all the entries up to one of those.
_PIECE = re.compile(r"[\[\]{};]|[^\[\]{};]+")
# Spellings that occur only in brackets, and what replaces them.
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"np\.(?:float|int|complex)\d+\(([^()]*)\)", r"\1"),  # NumPy's scalar, np.float64(1.5)
        (r"(?<=[\d.])`[\d.]*", ""),  # Mathematica's precision, in 1.5`20
        (r"\*\^", "e"),  # Mathematica's exponent, in 1.5*^-3
        (r"(?<=[\d.]) +I\b", "I"),  # Mathematica's product, in 2 I
        (r"(?<=[\d.]) +(?=[+-][\d.]+(?:e[+-]\d+)?j)", ""),  # NumPy's padding, in 1.5  +2.j
    ]
]
# A character that each of those spellings has: a quick test for them.
_RESPELLING_HINT = re.compile("[`*Ijp]")

# The start of JSON whose first value is an object or a string, as in '{"H":' or '[["1+2j"'.
_JSON_START = re.compile(r'[\s\[]*[\[{]\s*"')
# A line that people put around JSON: a comment, or the fence of a block of code.
_JSON_REMARK = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)


# Arrays in brackets


def is_bracketed(head: Sequence[Line]) -> bool:
    """Return whether the numbers of a text's first lines are in brackets."""
    depth = 0
    has_array = False
    for line in head:
        if line.is_comment:
            continue
        text = line.text
        opening = None if depth else _OPENING.search(text[:HEAD_CHARS])
        if opening:
            has_array = True
            text = text[opening.start() :]
        if depth or opening:
            depth += sum(map(text.count, "[{")) - sum(map(text.count, "]}"))
            continue
        if not has_array and _SIZES.fullmatch(text):
            continue
        could_be_row = _FINAL_NUMBER.search(text[-HEAD_CHARS:]) and "=" not in text
        if could_be_row and (has_array or not count_words(text)):
            return False  # this is a row of a table, so any brackets were in a title: `Gains [2x2]`
    return has_array


def bracketed_contents(lines: Iterable[Line], reading: Reading) -> Contents:
    """Return the only array of a text, or the arrays that it names, as in `H = [1 2; 3 4]`."""
    parser = _Parser(reading)
    for line in lines:
        parser.read_line(line)
    arrays = parser.finish(last_line=line)

    could_be_basis = parser.has_only_integers and arrays[parser.name].ndim == 2
    if could_be_basis and not (reading.observation_length or reading.transposed):
        reading.notes.append("if its rows are basis vectors, as in fplll, transpose it")
    if list(arrays) == [""]:
        refuse_unjoined_parts(arrays[""], reading)
        return as_item(arrays[""])
    # Beside named arrays, one without a name is called what MATLAB calls it.
    return {name or "ans": as_item(array) for name, array in arrays.items()}


class _OpenBracket:
    """The numbers or inner arrays that an open bracket holds so far, in rows.

    A semicolon ends a row. In the outermost bracket, so does the end of a line.
    """

    def __init__(self, opener: str) -> None:
        self.closer = _CLOSERS[opener]
        self.has_semicolon = False
        self.rows: list[list[Any]] = [[]]

    def end_row(self) -> None:
        """Begin a new row, unless the last is still empty."""
        if self.rows[-1]:
            self.rows.append([])

    def close(self, line: Line) -> np.ndarray:
        """Return what the bracket holds: a vector, a matrix, or a stack of its inner arrays."""
        rows = [row for row in self.rows if row]
        items = [item for row in rows for item in row]
        if len(rows) < 2 or any(isinstance(item, np.ndarray) for item in items):
            return _stack(items, line)
        # Equal lines and then a shorter one, with no semicolon, are one long row that was wrapped.
        ends_short = len({len(row) for row in rows[:-1]}) == 1 and len(rows[-1]) < len(rows[0])
        is_wrapped = ends_short and not self.has_semicolon
        return _stack(items if is_wrapped else rows, line)


class _Parser:
    """The state of reading a text in brackets, line by line.

    Attributes
    ----------
    name
        The name that was last assigned to, or "" if there was none.
    arrays
        The finished arrays by name. Sage prints each row in brackets of its own, with none around
        them all, so several arrays under one name are the rows of one matrix.
    open_brackets
        The brackets that are open, from the outermost inwards.
    has_only_integers
        Whether the arrays hold only whole numbers and spaces in square brackets, as fplll's do.
    """

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.name = ""
        self.arrays: dict[str, list[np.ndarray]] = {}
        self.open_brackets: list[_OpenBracket] = []
        self.has_only_integers = True

    def read_line(self, line: Line) -> None:
        """Read the next line of the text."""
        if line.is_comment:
            self.reading.skip_comment(line)
            return
        position = 0
        while position < len(line.text):
            if self.open_brackets:
                position = self._read_inside(line, position)
            else:
                position = self._read_outside(line, position)
        # In the outermost bracket a line is a row, unless MATLAB's mark continues it.
        if len(self.open_brackets) == 1 and not line.text.rstrip().endswith("..."):
            self.open_brackets[0].end_row()

    def finish(self, last_line: Line) -> dict[str, np.ndarray]:
        """Return the arrays by name, or refuse a text that was cut short."""
        if self.open_brackets:
            raise InputError(f"a bracket is still open at {last_line}; the file may be cut short")
        if self.name not in self.arrays:
            raise InputError(f"nothing follows '{self.name} ='; the file may be cut short")
        return {
            name: _stack(arrays, last_line) if len(arrays) > 1 else arrays[0]
            for name, arrays in self.arrays.items()
        }

    def _read_outside(self, line: Line, position: int) -> int:
        """Read past the bracket that opens the next array, and return the new position."""
        opening = _OPENING.search(line.text, position)
        if not opening:
            if not _AFTER_ARRAY.fullmatch(line.text, position):
                self._skip_text(line, position)
            return len(line.text)
        before = _BEFORE_ARRAY.fullmatch(line.text[position : opening.start()][:HEAD_CHARS])
        if not before:
            raise _expression_error(line)
        if before[1] in self.arrays:
            raise InputError(f"{line} sets {before[1]} again; keep one matrix of a name")
        self.name = before[1] or self.name
        self.open_brackets.append(_OpenBracket(opening[0]))
        return opening.end()

    def _skip_text(self, line: Line, position: int) -> None:
        """Skip the rest of a line that opens no array, or refuse it if it could change an array.

        An assignment to a new name is harmless, and so are a title and sizes above the first array.
        A bare `H =` names the array on the next line.
        """
        if assignment := _ASSIGNMENT.match(line.text[position:]):
            name, value = assignment.groups()
            if name in self.arrays:
                raise _expression_error(line)
            if not value.strip():
                self.name = name
        elif self.arrays or not (count_words(line.text) or _SIZES.fullmatch(line.text)):
            raise _expression_error(line)
        self.reading.skipped.append(line)

    def _read_inside(self, line: Line, position: int) -> int:
        """Read a bracket, a semicolon or a run of entries, and return the new position."""
        piece = _PIECE.match(line.text, position)[0]  # type: ignore[index]
        position += len(piece)
        if piece.strip("[]0123456789- \t"):
            self.has_only_integers = False
        innermost = self.open_brackets[-1]
        if piece in _CLOSERS:
            if len(self.open_brackets) >= _DEEPEST:
                raise InputError(f"the brackets of {line} nest too deeply for a stack of matrices")
            self.open_brackets.append(_OpenBracket(piece))
        elif piece in ("]", "}"):
            self._close_bracket(piece, line)
            if not self.open_brackets:
                return _AFTER_ARRAY.match(line.text, position).end()  # type: ignore[union-attr]
        elif piece == ";":
            innermost.has_semicolon = True
            innermost.end_row()
        elif entries := _parse_entries(piece, line, is_outermost=len(self.open_brackets) == 1):
            innermost.rows[-1] += entries
            self.reading.check_limits(len(innermost.rows), len(innermost.rows[-1]), line.number)
        return position

    def _close_bracket(self, closer: str, line: Line) -> None:
        """Add the innermost bracket's array to the bracket around it, or to the finished arrays."""
        innermost = self.open_brackets.pop()
        if closer != innermost.closer:
            raise InputError(f"{line} has {closer} where {innermost.closer} belongs; correct it")
        array = innermost.close(line)
        if not self.open_brackets:
            finished = self.arrays.setdefault(self.name, [])
            finished.append(array)
            self.reading.check_limits(len(finished), array.shape[-1], line.number)
            return
        outer = self.open_brackets[-1]
        outer.rows[-1].append(array)
        is_row_of_matrix = array.ndim == 1 and len(self.open_brackets) == 1
        if is_row_of_matrix:
            row_count = len(outer.rows) - 1 + len(outer.rows[-1])
            self.reading.check_limits(row_count, len(array), line.number)


def _parse_entries(text: str, line: Line, is_outermost: bool) -> list[complex]:
    """Return the numbers in a piece of a line, which commas or else spaces separate."""
    if is_outermost and line.text.strip() != "...":
        text = text.rstrip().removesuffix("...")  # MATLAB's mark of a continued line
    if _RESPELLING_HINT.search(text):
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
    text = text.strip().removeprefix(",").removesuffix(",")
    if "," in text:
        fields = text.split(",")
        if '"' in text:
            fields = [field.strip(' "') for field in fields]
    else:
        refuse_loose_imaginary(Line(line.number, text))
        fields = split_fields(text, SPACES)
    if not fields:
        return []

    entries = []
    for field, number in zip(fields, parse_numbers(fields), strict=True):
        entry = _parse_fraction(field) if number is None else number
        if entry is None or not cmath.isfinite(entry):
            raise InputError(f"line {line.number}: {describe_fault(field)}")
        entries.append(entry)
    return entries


def _parse_fraction(field: str) -> float | None:
    fraction = _FRACTION.fullmatch(field)
    return float(fraction[1]) / float(fraction[2]) if fraction else None


def _stack(items: Sequence[Any], line: Line) -> np.ndarray:
    """Return numbers, rows or arrays as one array, or say which differs in size from the first."""
    try:
        return np.array(items)
    except ValueError:
        sizes = [np.size(item) for item in items]
        odd = next((k for k, size in enumerate(sizes) if size != sizes[0]), 1)
        raise InputError(
            f"in the brackets that end on line {line.number}, row {odd + 1} has {sizes[odd]} "
            f"entries and row 1 has {sizes[0]}; give all rows the same shape"
        ) from None


def _expression_error(line: Line) -> InputError:
    return InputError(
        f"{line} has more than numbers in brackets, and expressions are not evaluated; "
        "save the values that result"
    )


# JSON with objects or strings. A tree is any value that `json.loads` returns.


def is_json(start: str) -> bool:
    """Return whether a text starts as JSON that holds more than lists of numbers."""
    return _JSON_START.match(_JSON_REMARK.sub("", start)) is not None


def json_contents(text: str) -> Contents:
    """Describe a JSON text. The members of its outermost object are the file's variables."""
    try:
        tree = json.loads(_JSON_REMARK.sub("", text), object_hook=_as_complex, parse_int=float)
    except ValueError as error:
        raise InputError(f"this begins as JSON but is not valid ({error}); correct it") from None
    if _lists_numbers_by_name(tree):
        raise InputError(
            "this JSON lists single numbers by name; save a list of rows, as pandas does with "
            "to_json(orient='values'), or save the table as CSV"
        )
    item = _json_item(tree)
    return dict(item.load()) if isinstance(item, Struct) else item


def _as_complex(members: dict[str, Any]) -> Any:
    """Return an object such as {"re": 1, "im": 2} as a number, and any other object as it is."""
    values = list(members.values())
    if len(values) != 2 or not all(isinstance(value, float) for value in values):
        return members
    pairs = parts.find_pairs(list(members))
    if not pairs:
        return members
    real, imaginary = pairs[0]
    return complex(values[real], values[imaginary])


def _lists_numbers_by_name(tree: Any) -> bool:
    """Return whether a tree is like those of pandas' to_json: {"0": {"0": 0.5, "1": 1.5}, ...}."""
    members = list(tree.values()) if isinstance(tree, dict) else tree
    if not isinstance(members, list) or len(members) < 2:
        return False
    return _is_flat_object(tree) or all(map(_is_flat_object, members))


def _is_flat_object(tree: Any) -> bool:
    """Return whether a tree is a JSON object with no list or object inside it."""
    if not isinstance(tree, dict):
        return False
    return not any(isinstance(value, list | dict) for value in tree.values())


def _json_item(tree: Any) -> Item:
    """Return an object as a struct, a list of objects as a cell array, and numbers as an array."""
    if isinstance(tree, dict):
        return Struct(lambda: {name: _json_item(value) for name, value in tree.items()})
    with suppress(TypeError, ValueError):
        array = np.array(tree)
        if array.dtype.kind == "U":  # JSON has no complex numbers, so they come as "1+2j"
            array = np.array(parse_numbers(array.ravel().tolist())).reshape(array.shape)
        if array.dtype.kind in "bfc":
            return as_item(array)
    if isinstance(tree, list) and all(isinstance(member, dict) for member in tree):
        return CellArray(lambda: list(map(_json_item, tree)))
    return Other("text, missing values, or rows of unequal length")
