"""A constellation in delimited text: find its rows and its header, and cut them into columns."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice
from statistics import mode

import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.constellations.columns import (
    UNNAMED_INDEX,
    Column,
    PointReading,
    Role,
    is_balanced,
    read_columns,
    roles_of,
)
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text import delimited, headings
from sweep.matrix_files.text.fields import (
    CHIPS,
    SPACES,
    Line,
    is_whole,
    number,
    refuse_loose_imaginary,
    split,
    words,
)
from sweep.matrix_files.text.labels import counts
from sweep.matrix_files.text.table import DecimalMarks

_MOST_LINES = 4 * limits.POINTS  # which leaves room for two tables of parts, and for comments
_TITLE = re.compile(r"qam|psk|pam|constellation|keying|=\s*$", re.IGNORECASE)


def array(lines: Iterator[Line], reading: PointReading) -> np.ndarray:
    """Return the points of a table in the file's order, and leave their words in `reading`."""
    listed = list(islice(lines, _MOST_LINES + 1))
    if len(listed) > _MOST_LINES:
        raise InputError(
            f"the file has more than {_MOST_LINES:,} lines: a constellation has 2 to "
            f"{limits.POINTS:,} points"
        )
    survey = delimited.survey(iter(listed), Reading(layout=reading.layout))
    delimiter = SPACES if survey.kinds.delimiter == CHIPS else survey.kinds.delimiter
    content = list(chain(survey.head, survey.rest))
    size_line = _size_line(content, survey.kinds, reading)
    runs = groupby((line for line in content if line not in size_line), survey.kinds.is_row)
    blocks = [list(run) for _, run in runs]
    above = [] if survey.kinds.is_row(blocks[0][0]) else blocks.pop(0)
    rows, below = blocks[0], blocks[1] if blocks[1:] else []
    cells = [[field.strip() for field in split(line.text, delimiter)] for line in rows]
    comments = [line for line in listed if line.is_comment and line.number < rows[0].number]
    header, names = _header(sorted({*above, *comments}), delimiter, _usual_width(cells))

    is_sideways = not names and _names_its_rows(cells)
    has_two_parts = len(blocks) > 2 and bool(headings.role_of(below))
    if has_two_parts or not (is_sideways or _has_a_point_a_row(above, names, cells)):
        # Such a list has no column for each coordinate, and is laid out as any vector is.
        if reading.labels:
            raise InputError("labels names a column, so list one point a line")
        return delimited.array(iter(listed), reading)
    if len(blocks) > 2:
        raise InputError(f"{below[0]} is text between points; delete it, or begin it with #")
    delimited.refuse_lost_rows(below, survey.kinds, is_labelled=False)
    if not (names or reading.layout.parts):
        _refuse_polar_title([*above, *comments])
        if delimiter == "," and not (survey.is_declared or reading.layout.shape):
            delimited.refuse_decimal_column(rows, reading)

    reading.is_delimited = True
    reading.comments = sum(line.is_comment for line in listed)
    reading.skipped += [line for line in (*size_line, *above, *below) if line != header]
    if reading.layout.header_rows is None and not (names or is_sideways):
        if _has_empty_corner(cells):
            names = [UNNAMED_INDEX] + [""] * (len(cells[1]) - 1)
        if names or _is_numbered_header(rows, cells, reading):
            reading.skipped.append(rows.pop(0))
            del cells[0]
        elif _could_be_header(cells):
            reading.guessed(f"took {rows[0]} as a point", "header_rows", 1)
    _check_rows(rows, cells, names, delimiter, reading)
    return read_columns(_columns(rows, cells, names, is_sideways), reading)


def _usual_width(cells: Sequence[Sequence[str]]) -> int:
    return mode(map(len, cells))


def _size_line(content: Sequence[Line], kinds: delimited.Kinds, reading: Reading) -> list[Line]:
    """Return the first row if it is not as wide as a point, and counts the rows below it."""
    rows = list(filter(kinds.is_row, content))
    if reading.layout.header_rows is not None or len(rows) < 3:
        return []
    first, second = (split(line.text, kinds.delimiter) for line in rows[:2])
    is_size = re.fullmatch(rf"\s*{len(rows) - 1}(\s*[ x,;]\s*\d)?[\s,;]*", rows[0].text)
    return rows[:1] if is_size and len(first) != len(second) else []


def _header(above: Sequence[Line], delimiter: str, width: int) -> tuple[Line | None, list[str]]:
    """Return the line that names the columns, and the names. Other lines are titles or units."""
    headers = []
    for line in above:
        if headings.is_printed(line.text):
            continue
        for names in _spellings(line, delimiter):
            is_plain = _is_plain(names)
            if is_plain and len(names) == width - 1 > 1:
                names = ["", *names]  # R and printed tables have no name above the rows' numbers
            is_remark = line.is_comment or _TITLE.search(line.text)
            has_pair = Role.IMAGINARY in roles_of(names)
            lacks_values = is_plain and len(names) > width and not is_remark
            is_wide_enough = len(names) == width or lacks_values
            if is_wide_enough and (is_plain or has_pair or not is_remark):
                rank = is_plain, len(names) == width, sum(map(bool, roles_of(names)))
                headers.append((rank, line, names))
    return max(headers)[1:] if headers else (None, [])


def _spellings(line: Line, delimiter: str) -> Iterator[list[str]]:
    """Yield the ways to cut a line into names, as its delimiter need not be that of the rows."""
    text = line.text.rpartition(":")[2] if line.is_comment else line.text
    yield [name.strip() for name in split(text, delimiter)]
    for gap in (r"\s*[,;\t]\s*|\s{2,}", r"\s+(?![(\[]|part\b)"):
        yield re.split(gap, text.rstrip(" \t,;").lstrip())


def _is_plain(names: Sequence[str]) -> bool:
    """Return whether words are plainly the names of a constellation's columns."""
    roles = roles_of([name for name in names if name])
    has_repeats = any(roles.count(role) > 1 for role in (Role.REAL, Role.POINT))
    return bool(roles) and None not in roles and not has_repeats


def _has_a_point_a_row(
    above: Sequence[Line], names: Sequence[str], cells: Sequence[Sequence[str]]
) -> bool:
    """Return False for a row vector, MATLAB's display, and rows that each give half a point."""
    if names and roles_of(names).count(Role.ROW) > 1 and roles_of(names)[-1] is Role.POINT:
        return False  # as under row,col,value
    if _is_plain(names):
        return True
    is_printout = not names and any(headings.is_printed(line.text) for line in above)
    is_row_vector = len(cells) == 1 or (len(cells) == 2 and len(cells[1]) > 3)
    has_parts_in_rows = parts.pairs([row[0] for row in cells if row and words(row[0])])
    return not (is_printout or is_row_vector or has_parts_in_rows)


def _names_its_rows(cells: Sequence[Sequence[str]]) -> bool:
    """Return whether the table has a point in each column, and the header on its left."""
    names = [row[0] for row in cells if row]
    return len(names) > 1 and _is_plain(names)


def _refuse_polar_title(above: Sequence[Line]) -> None:
    """Refuse a line that speaks of angles, if it cannot be matched with the columns."""
    for line in above:
        roles = roles_of(re.split(r"[\s,;:/()]+", line.text))
        is_cartesian = Role.IMAGINARY in roles or any(parts.mentioned(line.text))
        if Role.ANGLE in roles and not (is_cartesian or _TITLE.search(line.text)):
            raise InputError(
                f"{line} speaks of angles, but does not name each column; head the columns with "
                "re,im or r,phase_deg or r,phase_rad"
            )


def _has_empty_corner(cells: Sequence[Sequence[str]]) -> bool:
    """Return whether the first row is a header such as `,0,1`, above rows that are numbered."""
    if len(cells) < 2 or not all(row and row[0] for row in cells[1:]):
        return False
    first = cells[0] if len(cells[0]) == len(cells[1]) else ["", *cells[0]]
    return len(first) == len(cells[1]) and first[:2] == ["", "0"] and all(map(is_whole, first[1:]))


def _could_be_header(cells: Sequence[list[str]]) -> bool:
    """Return whether the first row counts the columns, or equals the size of the other rows."""
    first, count = cells[0], str(len(cells) - 1)
    is_size = len(cells) > 2 and first in ([count], [count, "2"], ["2", count])
    return is_size or (len(first) > 1 and counts(first, 0, 1))


def _is_numbered_header(
    rows: Sequence[Line], cells: Sequence[list[str]], reading: PointReading
) -> bool:
    """Return whether a first row of numbers is no point, but the columns' numbers or the size.

    It is a point unless it spoils a table of 4, 8, 16, ... points whose mean is 0.
    """
    count = len(cells) - 1
    if not _could_be_header(cells) or count < 4 or count.bit_count() > 1:
        return False
    try:
        rest = read_columns(_columns(rows[1:], cells[1:], [], False), PointReading())
    except InputError:
        return False
    if rest.shape[1] > 2 or not is_balanced(rest @ np.array([1, 1j])[: rest.shape[1]]):
        return False
    if all(is_whole(field) for row in cells for field in row):
        raise InputError(
            f"{rows[0]} could be a point, or a header above {count} points; give header_rows=0 for "
            "a point, or header_rows=1 for a header"
        )
    return True


def _check_rows(
    rows: Sequence[Line],
    cells: Sequence[list[str]],
    names: Sequence[str],
    delimiter: str,
    reading: Reading,
) -> None:
    """Refuse rows that are too long, and numbers that have two readings."""
    marks = DecimalMarks()
    width = _usual_width(cells)
    for line, fields in zip(rows, cells, strict=True):
        if len(fields) > max(width, len(names)):
            raise InputError(
                f"{line} has {len(fields)} fields, not {width}; give every row the same columns"
            )
        marks.see(line, [field for field in fields if number(field) is not None])
        if delimiter == SPACES:
            refuse_loose_imaginary(line)
    marks.check(delimiter, reading)


def _columns(
    rows: Sequence[Line], cells: Sequence[list[str]], names: Sequence[str], is_sideways: bool
) -> list[Column]:
    """Cut the rows into columns, without those that have neither a name nor a value."""
    width = max(len(names), *map(len, cells))
    padded = [row + [""] * (width - len(row)) for row in cells]
    if is_sideways:
        names = [row[0] for row in padded]
        fields = [row[1:] for row in padded]
        places = [[line] * (width - 1) for line in rows]
    else:
        names = names or [""] * width
        fields = [list(column) for column in zip(*padded, strict=True)]
        places = [list(rows)] * width
    described = zip(names, roles_of(names), fields, places, strict=True)
    columns = [Column(place, *rest) for place, rest in enumerate(described, start=1)]
    return [column for column in columns if column.name or any(column.fields)]
