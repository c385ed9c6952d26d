"""Find the numbers in delimited text: the delimiter, the first row and the first column."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from sweep.errors import InputError
from sweep.workflow.matrix_files.fields import SPACES, Line, number, split, words

_DELIMITERS = (";", "\t", ",", "|", SPACES)  # the first wins a tie
_DECLARATION = re.compile(r'"?sep=([^"\w.])"?[\s,;]*', re.IGNORECASE)
_RULE = re.compile(r"[\s,;|:+]*[-=*_~]{3}[-=*_~\s,;|:+]*")
_INDEX_NAMES = {"", "#", "id", "idx", "index", "no", "no.", "nr", "row", "unnamed: 0"}
_GLANCE = 400  # characters of a line that are enough to tell its kind


class Layout(NamedTuple):
    delimiter: str
    first_line: int  # the number of the line where the data begin
    margin: int  # empty fields at the start of a row
    skipped: int  # fields before the numbers: the margin, and a label if rows have one
    width: int  # fields in a row, with the skipped ones


def find_layout(head: Sequence[Line]) -> Layout:
    """Work out a table's layout from its first lines."""
    declared = _DECLARATION.fullmatch(head[0].text) if head else None
    if declared:
        head = head[1:]
    head = [line for line in head if not _RULE.fullmatch(line.text)]
    if not head:
        raise InputError("the file holds no numbers; save it again with its values")
    plainest = _with_fewest_words(head)
    delimiter = declared[1] if declared else _delimiter(plainest)
    widths = Counter(len(split(line.text, delimiter)) for line in plainest)
    [(width, _)] = widths.most_common(1)

    start = next((k for k, line in enumerate(head) if _is_data(line, delimiter, width)), None)
    if start is None:
        raise InputError(
            f"found no row of numbers (line {head[-1].number} begins {head[-1].text[:40]!r}); "
            "separate the numbers with commas, semicolons, tabs or spaces"
        )
    header, body = head[start - 1] if start else None, head[start:]
    if delimiter == "," and not declared:
        _refuse_decimal_column(body)
    rows = [split(line.text, delimiter) for line in body]
    names = split(header.text, delimiter) if header else []
    margin = min(map(_margin, [*rows, names] if len(names) == width else rows))
    names, rows = names[margin:], [row[margin:] for row in rows]

    if len(rows) > 1 and _numbers_the_columns_beside_an_index(rows):
        return Layout(delimiter, body[1].number, margin, margin + 1, margin + len(rows[1]))
    # Where spaces separate the fields, the words of a title can pass for column names.
    named = len(names) == width - margin and delimiter != SPACES
    if len(rows) > 1 and not named and _counts(rows[0], starts=[0]):
        raise InputError(
            f"line {body[0].number} counts from 0, so it could be data or the column numbers that "
            "pandas writes; if it is a header, delete it (to_csv(header=False, index=False)), "
            "and if it is data, write its 0 as 0.0"
        )
    if header and len(names) + margin > width and body[0].text.rstrip(" ").endswith(delimiter):
        width = len(names) + margin  # the header names a last column, and it has no values
    labelled = _has_labels(rows, names, header)
    return Layout(delimiter, body[0].number, margin, margin + labelled, width)


def _with_fewest_words(head: Sequence[Line]) -> list[Line]:
    """Pick the lines that are least likely to be a title or a header."""
    ranks = [(not re.search(r"\d", text), words(text[:_GLANCE])) for _, text in head]
    return [line for line, rank in zip(head, ranks, strict=True) if rank == min(ranks)]


def _delimiter(rows: Sequence[Line]) -> str:
    """Choose the delimiter that yields the most numbers and the fewest other fields."""

    def score(delimiter: str) -> int:
        fields = [field for row in rows for field in split(row.text[:_GLANCE], delimiter)]
        return sum(-1 if number(field) is None else 2 for field in fields if field.strip())

    present = [d for d in _DELIMITERS if d == SPACES or any(d in row.text for row in rows)]
    return max(present, key=score)


def _is_data(line: Line, delimiter: str, width: int) -> bool:
    """Tell a row, even one with a fault in it, from a title or a header."""
    count = words(line.text[:_GLANCE])
    if count == 0:
        return True
    fields = split(line.text, delimiter)
    numbers = sum(number(field) is not None for field in fields)
    return numbers > 0 and (len(fields) == width or (count == 1 and numbers >= width - 1))


def _refuse_decimal_column(body: Sequence[Line]) -> None:
    """Refuse rows such as 0,125: two whole numbers, or one number with a decimal comma."""
    if all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*", line.text) for line in body):
        for line in body:
            if re.search(r"-0,|,0\d|,\d{3}|,\d+[eE]", line.text):
                raise InputError(
                    f"line {line.number}: {line.text.strip()!r} could be two numbers or one with a "
                    "decimal comma; add the first line 'sep=,' for two, or 'sep=;' for one"
                )


def _margin(row: Sequence[str]) -> int:
    return next((k for k, field in enumerate(row) if field.strip()), len(row))


def _first_column(rows: Sequence[Sequence[str]]) -> list[str]:
    return [row[0].strip() if row else "" for row in rows]


def _counts(fields: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    return bool(fields) and any(
        all(field.strip() == str(k) for k, field in enumerate(fields, start)) for start in starts
    )


def _are_row_numbers(labels: Sequence[str]) -> bool:
    """A frame that was filtered or sorted keeps its old row numbers, so any order will do."""
    return all(map(str.isdigit, labels)) and len(set(labels)) == len(labels)


def _numbers_the_columns_beside_an_index(rows: Sequence[Sequence[str]]) -> bool:
    """Recognise the header `,0,1,2` and its kin, above rows that begin with a label."""
    first, labels = rows[0], _first_column(rows[1:])
    if len(first) == len(rows[1]) - 1:  # a printed table has no field above its index
        return _counts(first, starts=[0]) and _counts(labels, starts=[0])
    if not first or first[0].strip().lower() not in _INDEX_NAMES or not _counts(first[1:]):
        return False
    if _counts(labels) or all(map(words, labels)):
        return True
    return _are_row_numbers(labels) and len(first) > 2 and _counts(first[1:], starts=[0])


def _has_labels(rows: Sequence[Sequence[str]], names: Sequence[str], header: Line | None) -> bool:
    """Tell whether the first column labels the rows."""
    labels, width = _first_column(rows), len(rows[0])
    if width < 2:
        return False
    if all(map(words, labels)) and (len(rows) > 1 or len(names) == width):
        return True
    if header is None or len(names) not in (width, width - 1):
        return False
    corner = names[0].strip().lower() if len(names) == width else None
    if corner == "" or (corner in _INDEX_NAMES and _are_row_numbers(labels)):
        return True
    if len(rows) > 2 and _counts(labels):
        raise InputError(
            f"the first column below line {header.number} counts the rows, so it could be data or "
            f"an index; if it is an index, delete it, and if it is data, write its {labels[0]} as "
            f"{labels[0]}.0"
        )
    return False
