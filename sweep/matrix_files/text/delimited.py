"""Delimited text: find the delimiter, tell rows from headings, and join the tables under them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice, pairwise
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading, dimensions
from sweep.matrix_files.stated import Stated
from sweep.matrix_files.text import headings
from sweep.matrix_files.text.fields import (
    CHIPS,
    GLANCE,
    HEAD,
    SPACES,
    Line,
    is_whole,
    number,
    split,
    words,
)
from sweep.matrix_files.text.table import Table

_DELIMITERS = (";", "\t", ",", "|", "&", SPACES)  # the first wins a tie
_DECLARATION = re.compile(r'"?sep=([^"\w.])"?[\s,;]*', re.IGNORECASE)
_PLAIN_ROW = re.compile(r"[\s\"(]*+[-+.\d][-+\d.,;\s|\"()eEij]*")
_SIZE = re.compile(r"\s*([1-9]\d{0,8})(?:([\s,;]+|\s*[x\u00d7]\s*)([1-9]\d{0,8}))?[\s,;]*")


class Survey(NamedTuple):
    """What the first lines of a text show."""

    kinds: "Kinds"
    head: list[Line]  # the first lines, without a declaration of the delimiter
    rows: list[Line]  # the rows among those
    rest: Iterator[Line]
    is_declared: bool  # whether a line such as sep=; gives the delimiter


def survey(lines: Iterator[Line], reading: Reading) -> Survey:
    """Find the delimiter and the first rows, or refuse a text that has none."""
    layout = reading.layout
    lines = _without_remarks(lines, reading)
    head = list(islice(lines, HEAD + (layout.numbers or 0) + 1 if layout.shape else HEAD))
    content = [line for line in head if not line.is_comment]
    declared = _DECLARATION.fullmatch(content[0].text) if content else None
    if declared:
        head.remove(content.pop(0))
    header, content = content[: layout.header_rows or 0], content[layout.header_rows or 0 :]
    if header and not content:
        raise InputError(
            f"with {reading.option('header_rows', layout.header_rows)}, no row is left"
        )
    if not content:
        raise InputError("the file holds no numbers; save it again with its values")
    kinds = Kinds(content[:HEAD], declared[1] if declared else None, header, layout)
    rows = [line for line in content if kinds.is_row(line)]
    if len(rows) == layout.numbers and kinds.delimiter in (",", CHIPS) and _are_single(rows):
        kinds.delimiter = ";"  # the shape leaves room for one number a line
    if not rows:
        raise InputError(
            f"found no row of numbers, up to {content[-1]}; "
            "separate the numbers with commas, semicolons, tabs or spaces"
        )
    return Survey(kinds, head, rows, lines, is_declared=declared is not None)


def array(lines: Iterator[Line], reading: Reading) -> np.ndarray:
    """Parse a table of real or complex numbers."""
    layout, reading.is_delimited = reading.layout, True
    kinds, head, rows, lines, is_declared = survey(lines, reading)
    if kinds.delimiter == "," and not (is_declared or layout.shape or layout.parts):
        refuse_decimal_column(rows, reading)
    if kinds.delimiter == CHIPS:
        reading.guessed("took each character as an entry", "shape", f"{len(rows)}x1")
    size = _size_line(rows, kinds.delimiter) if layout.header_rows is None else []
    if size:
        head.remove(rows[0])

    blocks: list[headings.Block] = []
    above: list[Line] = []
    for is_row, group in groupby(chain(head, lines), kinds.is_row):
        if is_row:
            headings.refuse_strange(above, blocks)
            names = [line for line in above if not line.is_comment] or above
            table = Table(names[-1] if names else None, group, kinds.delimiter, reading)
            blocks.append((above, table.array()))
            above = []
        else:
            above = list(islice(group, HEAD + 1))
            reading.skipped += [line for line in above if not headings.SCALE.fullmatch(line.text)]
    refuse_lost_rows(above, kinds, is_labelled=bool(table.index))
    values = headings.joined(blocks, reading)
    if layout.header_rows is None:
        values = _without_size(values, rows, size, kinds.delimiter, reading)
    if not (layout.parts or layout.shape):
        headings.refuse_unjoined_parts(values, reading)
    _note_gaps(rows, len(values), blocks, reading)
    return values


def _without_remarks(lines: Iterator[Line], reading: Reading) -> Iterator[Line]:
    """Leave out the comments but for those that may head a table."""
    last, has_begun, saw_imaginary = None, False, False
    for line in lines:
        if not line.is_comment:
            yield from [last] if last else []
            yield line
            last, has_begun = None, has_begun or re.search(r"(?<!\w)\d", line.text) is not None
            continue
        reading.skip_comment(line)
        real, imaginary = parts.mentioned(line.text[:GLANCE])
        saw_imaginary |= imaginary and not real
        is_part = real != imaginary and (saw_imaginary or not has_begun)
        if is_part or headings.SCALE.fullmatch(line.text):
            yield line
        else:
            last = None if has_begun else line


class Kinds:
    """Tells rows from headings, by the lines that are least likely to be headings."""

    def __init__(
        self, head: Sequence[Line], declared: str | None, header: Sequence[Line], layout: Stated
    ) -> None:
        self._header = {line.number for line in header}
        self._first = head[0].number if layout.header_rows is not None else None
        texts = [line.text for line in head if not headings.is_printed(line.text)] or [""]
        ranks = [(not re.search(r"[\d+]", text), words(text)) for text in texts]
        least = min(ranks)
        plainest = [text for text, rank in zip(texts, ranks, strict=True) if rank == least]
        self.delimiter = declared or _delimiter(plainest)
        widths = Counter(len(split(text, self.delimiter)) or 1 for text in plainest)
        [(self.width, _)] = widths.most_common(1)
        self.entries = max(2, self.width - least[1])

    def is_row(self, line: Line) -> bool:
        """Whether this is a row, even one with a fault in it."""
        if line.number in self._header or line.number == self._first:
            return line.number == self._first
        if line.is_comment or _PLAIN_ROW.fullmatch(line.text, endpos=GLANCE):
            return not line.is_comment
        if headings.is_printed(line.text) or line.text.strip() == ">>":
            return False
        if (count := words(line.text)) == 0:
            return True
        fields = split(line.text, self.delimiter)
        numeric = [any(map(str.isdigit, f)) and number(f) is not None for f in fields]
        last = slice(-self.entries, None)
        if all(numeric[last]) and not any(map(is_whole, fields[last])):
            return True
        is_as_wide = len(fields) == self.width or (count == 1 and sum(numeric) >= self.width - 1)
        return any(numeric) and is_as_wide


def _delimiter(rows: Sequence[str]) -> str:
    """Choose the delimiter that yields the most numbers and the fewest other fields."""
    bare = [row.strip() for row in rows]
    is_even = len(rows) > 1 and len(set(map(len, bare))) == 1 and len(bare[0]) > 1
    is_even &= not set(bare) <= {"10", "11"}  # these are numbers
    if is_even and any(not "".join(bare).strip(chips) for chips in ("01", "+-0")):
        return CHIPS

    def score(delimiter: str) -> int:
        fields = [field for row in rows for field in split(row[:GLANCE], delimiter)]
        return sum(-1 if number(field) is None else 2 for field in fields if field.strip())

    present = [d for d in _DELIMITERS if d == SPACES or any(d in r.rstrip(" ;") for r in rows)]
    return max(present, key=score)


def _are_single(rows: Sequence[Line]) -> bool:
    """Whether each row could be one number, perhaps with a decimal comma."""
    return all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?[\s;]*", line.text) for line in rows)


def refuse_decimal_column(rows: Sequence[Line], reading: Reading) -> None:
    """Refuse rows such as 0,125: two whole numbers, or one number with a decimal comma."""
    if _are_single(rows):
        for line in rows:
            digits = 2 if reading.length or ";" in line.text else 3
            if re.search(rf"-0,|,0\d|,\d{{{digits}}}|,\d+[eE]", line.text):
                raise InputError(
                    f"line {line.number}: {line.text.strip()[:40]!r} could be two numbers or one "
                    "with a decimal comma; give the table's size, as in "
                    f"{reading.option('shape', '8x2')}"
                )


def _size_line(rows: Sequence[Line], delimiter: str) -> list[int]:
    """The numbers of a first line such as `4 3`, if it cannot be a row or a header."""
    found = _SIZE.fullmatch(rows[0].text[:GLANCE])
    if not found or len(rows) < 2:
        return []
    size = [int(part) for part in found.group(1, 3) if part]
    first, second = (split(line.text, delimiter) for line in rows[:2])
    is_row = len(first) == len(second) and all(map(is_whole, first))
    is_header = len(first) == len(second) - 1 and len(second) not in size and len(size) > 1
    return [] if is_row or is_header else size


def _without_size(
    values: np.ndarray, rows: Sequence[Line], size: list[int], delimiter: str, reading: Reading
) -> np.ndarray:
    """Check a size line. One that is as wide as the rows is known by the decimals below it."""
    fits = size == [len(values)] or sorted(values.shape) in (sorted(size), [1, *size])
    if size and not fits:
        raise InputError(
            f"{rows[0]} is neither a full row nor the size of the table below it, which is "
            f"{dimensions(values.shape)}; correct it, or skip it with "
            f"{reading.option('header_rows', 1)}"
        )
    if not size and values.ndim == 2 and len(values) > 2 and _SIZE.fullmatch(rows[0].text):
        shape = len(values) - 1, values.shape[1]
        sizes = [*shape[: shape[1]]], [*shape[::-1]]
        if rows[0] in reading.skipped or values[0].tolist() not in sizes:
            return values
        if any(is_whole(f) and int(f) for r in rows[1:] for f in split(r.text, delimiter)):
            reading.guessed(
                f"took {rows[0]} as entries, although it could be the size", "header_rows", 1
            )
            return values
        size, values = list(shape), values[1:]
    reading.skipped += [rows[0]] * bool(size)
    return values


def refuse_lost_rows(footer: Sequence[Line], kinds: Kinds, is_labelled: bool) -> None:
    """Text below the table is skipped only if it cannot be the remains of a row."""
    for line in (line for line in footer if not line.is_comment):
        fields = split(line.text, kinds.delimiter)
        has_numbers = any(number(field) is not None for field in fields)
        is_remark = not has_numbers or (words(line.text) > 1 and number(fields[0]) is None)
        if not is_remark or (is_labelled and len(fields) < 2) or len(footer) > 9:
            raise InputError(f"{line} is no full row; correct it, or delete it if it is a remark")


def _note_gaps(
    rows: Sequence[Line], count: int, blocks: Sequence[headings.Block], reading: Reading
) -> None:
    """Say so if blank lines or comments cut the rows into equal groups, as they would a stack."""
    cuts = [k for k, (a, b) in enumerate(pairwise(rows), start=1) if b.number > a.number + 1]
    if (
        len(blocks) == 1
        and cuts
        and cuts[0] > 1
        and count % cuts[0] == 0
        and not reading.layout.shape
    ):
        shape = f"{cuts[0]}x{blocks[0][1].shape[-1]}"
        reading.guessed(f"took the groups of {cuts[0]} rows as one table", "shape", shape)
