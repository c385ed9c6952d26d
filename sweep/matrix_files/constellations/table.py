"""Cut a constellation in delimited text into named columns.

The usual table has a point in each row. A sideways table has a point in each column:

    bits,I,Q             bits,00,01,11,10
    00,1,1               I,1,-1,-1,1
    01,-1,1              Q,1,1,-1,-1

A matrix's reader would drop the bits as labels, but here they are the points' words, so the fields
stay text until `columns` has said what each column means. `cells` always holds the stripped fields
of each row. A column's role is what its name says that it holds, such as bits or real parts.
"""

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
    count_words,
    is_whole,
    parse_number,
    refuse_loose_imaginary,
    split_fields,
)
from sweep.matrix_files.text.labels import counts_up
from sweep.matrix_files.text.table import DecimalMarks

# The most lines in a file. This leaves room for two tables of parts, and for comments.
_MOST_LINES = 4 * limits.POINTS
# A sign that a line is a title and no header, as in "16-QAM", "Phase shift keying" or "points =".
_TITLE = re.compile(r"qam|psk|pam|constellation|keying|=\s*$", re.IGNORECASE)
# The gap between names that may hold single spaces: a delimiter, or two or more spaces.
_WIDE_GAP = re.compile(r"\s*[,;\t]\s*|\s{2,}")
# Any space between names, but not the one in "angle (deg)", "phase [rad]" or "real part".
_NARROW_GAP = re.compile(r"\s+(?![(\[]|part\b)")
# The spaces and punctuation between the words of a sentence.
_WORD_GAP = re.compile(r"[\s,;:/()]+")


def read_array(lines: Iterator[Line], reading: PointReading) -> np.ndarray:
    """Return the points of a table in the file's order, and leave their words in `reading`."""
    all_lines = list(islice(lines, _MOST_LINES + 1))
    if len(all_lines) > _MOST_LINES:
        raise InputError(
            f"the file has more than {_MOST_LINES:,} lines: a constellation has 2 to "
            f"{limits.POINTS:,} points"
        )
    # The survey gets a Reading of its own, as the lines may yet be read again from the start.
    survey = delimited.survey(iter(all_lines), Reading(layout=reading.layout))
    classifier = survey.classifier
    # A line such as 0110 is one word here, and not four entries.
    delimiter = SPACES if classifier.delimiter == CHIPS else classifier.delimiter
    content = list(chain(survey.head, survey.rest))
    size_lines = _size_lines(content, classifier, reading)
    content = [line for line in content if line not in size_lines]

    runs = [list(run) for _, run in groupby(content, classifier.is_row)]
    above = [] if classifier.is_row(runs[0][0]) else runs.pop(0)
    rows = runs[0]
    below = runs[1] if len(runs) > 1 else []
    has_more_rows = len(runs) > 2
    cells = [[field.strip() for field in split_fields(line.text, delimiter)] for line in rows]
    comments = [line for line in all_lines if line.is_comment and line.number < rows[0].number]
    header, names = _find_header(sorted({*above, *comments}), delimiter, _usual_width(cells))

    is_sideways = not names and _is_sideways(cells)
    continues_below = has_more_rows and bool(headings.role_of(below))  # as under `imaginary`
    if continues_below or not (is_sideways or _has_one_point_per_row(above, names, cells)):
        # Such a list has no column for each coordinate, and is laid out as any vector is.
        if reading.labels:
            raise InputError("labels names a column, so list one point a line")
        return delimited.read_array(iter(all_lines), reading)
    if has_more_rows:
        raise InputError(f"{below[0]} is text between points; delete it, or begin it with #")
    delimited.refuse_lost_rows(below, classifier.delimiter, is_labelled=False)
    if not (names or reading.layout.parts):
        _refuse_polar_title([*above, *comments])
        if delimiter == "," and not (survey.is_declared or reading.layout.shape):
            delimited.refuse_decimal_column(rows, reading)

    reading.is_delimited = True
    reading.comment_count = sum(line.is_comment for line in all_lines)
    reading.skipped += [line for line in (*size_lines, *above, *below) if line != header]
    if reading.layout.header_rows is None and not (names or is_sideways):
        names = _skip_numeric_header(rows, cells, reading)
    _check_rows(rows, cells, names, delimiter, reading)
    return read_columns(_cut_into_columns(rows, cells, names, is_sideways), reading)


def _usual_width(cells: Sequence[Sequence[str]]) -> int:
    return mode(map(len, cells))


def _size_lines(
    content: Sequence[Line], classifier: delimited.LineClassifier, reading: Reading
) -> list[Line]:
    """Return [the first row] if that row gives the number of points, and else [].

    It must hold the count of the rows below it, and differ in width from the next row.
    """
    rows = list(filter(classifier.is_row, content))
    if reading.layout.header_rows is not None or len(rows) < 3:
        return []
    first, second = (split_fields(line.text, classifier.delimiter) for line in rows[:2])
    # Above 16 rows, this matches "16", "16 2" and "16 x 2".
    is_size = re.fullmatch(rf"\s*{len(rows) - 1}(\s*[ x,;]\s*\d)?[\s,;]*", rows[0].text)
    return rows[:1] if is_size and len(first) != len(second) else []


def _find_header(
    above: Sequence[Line], delimiter: str, width: int
) -> tuple[Line | None, list[str]]:
    """Return the line that names the columns, and the names, or else None and [].

    The other lines are titles or units. Among several candidates, one whose names are all known
    goes first, then one that is as wide as the rows, then the one with most known names, and then
    the one nearest to the rows.
    """
    candidates = []
    for line in above:
        if headings.is_numeric_heading(line.text):
            continue
        is_remark = line.is_comment or bool(_TITLE.search(line.text))
        for words in _ways_to_split(line, delimiter):
            are_known = _are_known_names(words)
            # R and printed tables have no name above the rows' numbers.
            lacks_index_name = are_known and len(words) > 1 and len(words) == width - 1
            names = ["", *words] if lacks_index_name else words
            roles = roles_of(names)
            # `bits,I,Q` above `00,1,` is a header, whose last column lacks its values.
            lacks_values = are_known and len(names) > width and not is_remark
            fits = len(names) == width or lacks_values
            if fits and (are_known or Role.IMAGINARY in roles or not is_remark):
                known_count = len(roles) - roles.count(None)
                rank = are_known, len(names) == width, known_count
                candidates.append((rank, line, names))
    if not candidates:
        return None, []
    _, header, names = max(candidates)
    return header, names


def _ways_to_split(line: Line, delimiter: str) -> Iterator[list[str]]:
    """Yield the ways to cut a line into names, as its delimiter need not be that of the rows."""
    text = line.text.rpartition(":")[2] if line.is_comment else line.text  # `# columns: re im`
    yield [name.strip() for name in split_fields(text, delimiter)]
    for gap in _WIDE_GAP, _NARROW_GAP:
        yield gap.split(text.rstrip(" \t,;").lstrip())


def _are_known_names(names: Sequence[str]) -> bool:
    """Return whether every name that is not empty has a role, and they give one point a row."""
    roles = roles_of([name for name in names if name])
    has_several_points = roles.count(Role.REAL) > 1 or roles.count(Role.POINT) > 1
    return bool(roles) and None not in roles and not has_several_points


def _has_one_point_per_row(
    above: Sequence[Line], names: Sequence[str], cells: Sequence[Sequence[str]]
) -> bool:
    """Return whether each row is one whole point.

    It is not so in a table headed `row,col,value`, under MATLAB's `Columns 1 through 4`, in one
    or two long rows, or in rows that each give half a point, as `s0_re,1` does.
    """
    roles = roles_of(names)
    if roles.count(Role.ROW) > 1 and roles[-1] is Role.POINT:
        return False
    if _are_known_names(names):
        return True
    is_printout = not names and any(headings.is_numeric_heading(line.text) for line in above)
    is_row_vector = len(cells) == 1 or (len(cells) == 2 and len(cells[1]) > 3)
    row_names = [row[0] for row in cells if row and count_words(row[0])]
    return not (is_printout or is_row_vector or parts.find_pairs(row_names))


def _is_sideways(cells: Sequence[Sequence[str]]) -> bool:
    """Return whether the table has a point in each column, and the header on its left."""
    names = [row[0] for row in cells if row]
    return len(names) > 1 and _are_known_names(names)


def _refuse_polar_title(above: Sequence[Line]) -> None:
    """Refuse a line such as `magnitude and phase in degrees` above columns that have no names."""
    for line in above:
        roles = roles_of(_WORD_GAP.split(line.text))
        is_cartesian = Role.IMAGINARY in roles or any(parts.mentioned(line.text))
        if Role.ANGLE in roles and not (is_cartesian or _TITLE.search(line.text)):
            raise InputError(
                f"{line} speaks of angles, but does not name each column; head the columns with "
                "re,im or r,phase_deg or r,phase_rad"
            )


def _skip_numeric_header(
    rows: list[Line], cells: list[list[str]], reading: PointReading
) -> list[str]:
    """Take the first row out of `rows` and `cells` if it is a header that is made of numbers.

    Return the columns' names, which are [] unless the header shows the first column to be an index.
    """
    has_index = _has_empty_corner(cells)
    names = [UNNAMED_INDEX] + [""] * (len(cells[1]) - 1) if has_index else []
    if has_index or _is_numeric_header(rows, cells):
        reading.skipped.append(rows.pop(0))
        del cells[0]
    elif _could_be_numeric_header(cells):
        reading.note_guess(f"took {rows[0]} as a point", "header_rows", 1)
    return names


def _has_empty_corner(cells: Sequence[Sequence[str]]) -> bool:
    """Return whether the first row is pandas' header `,0,1`, above rows that have an index."""
    if len(cells) < 2 or not all(row and row[0] for row in cells[1:]):
        return False
    width = len(cells[1])
    first = cells[0] if len(cells[0]) == width else ["", *cells[0]]  # a printed table lacks it
    return len(first) == width and first[:2] == ["", "0"] and all(map(is_whole, first[1:]))


def _could_be_numeric_header(cells: Sequence[list[str]]) -> bool:
    """Return whether the first row counts the columns, as `0,1` does, or is the table's size."""
    first = cells[0]
    count = str(len(cells) - 1)
    is_size = len(cells) > 2 and first in ([count], [count, "2"], ["2", count])
    return is_size or (len(first) > 1 and counts_up(first, starts=(0, 1)))


def _is_numeric_header(rows: Sequence[Line], cells: Sequence[list[str]]) -> bool:
    """Return whether a first row such as `0,1` or `4 2` is a header, and not a point.

    It is a header if the other rows alone are 4, 8, 16, ... points whose mean is 0. If all of their
    fields are whole numbers too, the row is refused as unclear.
    """
    count = len(cells) - 1
    if not _could_be_numeric_header(cells) or count < 4 or count.bit_count() > 1:
        return False
    try:
        columns = _cut_into_columns(rows[1:], cells[1:], [], is_sideways=False)
        coordinates = read_columns(columns, PointReading())
    except InputError:
        return False
    width = coordinates.shape[1]
    if width > 2 or not is_balanced(coordinates @ np.array([1, 1j])[:width]):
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
    """Refuse rows that are too long, and numbers that have two readings, such as `1,250`."""
    marks = DecimalMarks()
    width = _usual_width(cells)
    for line, fields in zip(rows, cells, strict=True):
        if len(fields) > max(width, len(names)):
            raise InputError(
                f"{line} has {len(fields)} fields, not {width}; give every row the same columns"
            )
        marks.record(line, [field for field in fields if parse_number(field) is not None])
        if delimiter == SPACES:
            refuse_loose_imaginary(line)
    marks.check(delimiter, reading)


def _cut_into_columns(
    rows: Sequence[Line], cells: Sequence[list[str]], names: Sequence[str], is_sideways: bool
) -> list[Column]:
    """Return the table's columns, without those that have neither a name nor a value.

    Each row of a sideways table becomes a column, whose name is the row's first field.
    """
    width = max(len(names), *map(len, cells))
    padded = [row + [""] * (width - len(row)) for row in cells]
    if is_sideways:
        names = [row[0] for row in padded]
        fields = [row[1:] for row in padded]
        lines = [[line] * (width - 1) for line in rows]
    else:
        names = names or [""] * width
        fields = [list(column) for column in zip(*padded, strict=True)]
        lines = [list(rows)] * width
    descriptions = zip(names, roles_of(names), fields, lines, strict=True)
    columns = [Column(place, *description) for place, description in enumerate(descriptions, 1)]
    return [column for column in columns if column.name or any(column.fields)]
