"""Read delimited text, such as CSV: find the delimiter, and tell the rows from the other lines.

A row is a line of entries, which may begin with labels. Any other line is a heading (a title, a
header, or a line such as `Real part`) or, below the last row, a footer. Each run of rows is parsed
as a `Table`, and the headings say how several tables join. A size line, such as `4 3`, gives the
size of the table below it. With the delimiter CHIPS each character is an entry, as in the spreading
code `+--+`. A stated shape or header is one that the user gave as an option, in `reading.layout`.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice, pairwise
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading, dimensions
from sweep.matrix_files.stated import StatedLayout
from sweep.matrix_files.text import headings
from sweep.matrix_files.text.fields import (
    CHIPS,
    HEAD_CHARS,
    HEAD_LINES,
    SPACES,
    Line,
    count_words,
    is_whole,
    parse_number,
    split_fields,
)
from sweep.matrix_files.text.table import Table

# The delimiters that are tried, of which Markdown has | and LaTeX has &. The first wins a tie.
_DELIMITERS = (";", "\t", ",", "|", "&", SPACES)
# The most lines of remarks below a table.
_LONGEST_FOOTER = 9
# Excel's declaration of the delimiter, "sep=;". The group is the delimiter.
_DECLARATION = re.compile(r'"?sep=([^"\w.])"?[\s,;]*', re.IGNORECASE)
# A line with nothing but the characters of numbers and delimiters, such as "1.5, -2e3, (1+2j)".
_PLAIN_ROW = re.compile(r"[\s\"(]*+[-+.\d][-+\d.,;\s|\"()eEij]*")
# A size line: "4", "4 3", "4,3" or "4 x 3". Groups 1 and 3 are the numbers.
_SIZE = re.compile(r"\s*([1-9]\d{0,8})(?:([\s,;]+|\s*[x\u00d7]\s*)([1-9]\d{0,8}))?[\s,;]*")
# A line that could be one number, perhaps with a decimal comma: "101", "0,125" or "-1,5e3;".
_SINGLE_NUMBER = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?[\s;]*")
# A digit that begins a number, unlike the one in "h1".
_NUMBER_START = re.compile(r"(?<!\w)\d")
# A digit, or the + of a row of chips. Nearly every row has one.
_DIGIT_OR_PLUS = re.compile(r"[\d+]")


class LineClassifier:
    """A test that tells rows from headings, learned from the first lines of a text.

    The lines that are least likely to be headings serve as model rows: those that have digits, and
    the fewest words. `stated_header` holds the lines that the option `header_rows` skips, and
    `head` the first lines below them, without comments.

    Attributes
    ----------
    delimiter
        The delimiter that the text declares, or else the one that suits the model rows.
    width
        The usual number of fields in a model row.
    entry_count
        How many of those fields are not words, but at least 2.
    """

    def __init__(
        self,
        head: Sequence[Line],
        declared_delimiter: str | None,
        stated_header: Sequence[Line],
        layout: StatedLayout,
    ) -> None:
        self._stated_header = {line.number for line in stated_header}
        self._stated_first_row = head[0].number if layout.header_rows is not None else None
        texts = [line.text for line in head if not headings.is_numeric_heading(line.text)] or [""]
        ranks = [(not _DIGIT_OR_PLUS.search(text), count_words(text)) for text in texts]
        best_rank = min(ranks)
        _, word_count = best_rank
        model_rows = [text for text, rank in zip(texts, ranks, strict=True) if rank == best_rank]
        self.delimiter = declared_delimiter or _guess_delimiter(model_rows)
        widths = Counter(len(split_fields(text, self.delimiter)) or 1 for text in model_rows)
        [(self.width, _)] = widths.most_common(1)
        self.entry_count = max(2, self.width - word_count)

    def is_row(self, line: Line) -> bool:
        """Return whether a line is a row. A faulty row counts, so that its fault is reported."""
        if line.number == self._stated_first_row:
            return True
        if line.number in self._stated_header or line.is_comment:
            return False
        if _PLAIN_ROW.fullmatch(line.text, endpos=HEAD_CHARS):
            return True
        is_matlab_prompt = line.text.strip() == ">>"
        if is_matlab_prompt or headings.is_numeric_heading(line.text):
            return False
        word_count = count_words(line.text)
        if word_count == 0:
            return True

        # The line has words. It is a row if it ends in a row's decimals: `Base station 0.5 1.5`.
        fields = split_fields(line.text, self.delimiter)
        are_numbers = [_is_number_with_digits(field) for field in fields]
        entries = slice(-self.entry_count, None)
        if all(are_numbers[entries]) and not any(map(is_whole, fields[entries])):
            return True
        # It is also a row if it has a number and a row's width, as `near,5,1` has, or if it has
        # just one word and nearly a row's numbers.
        is_nearly_full = word_count == 1 and sum(are_numbers) >= self.width - 1
        return any(are_numbers) and (len(fields) == self.width or is_nearly_full)


class Survey(NamedTuple):
    """What the first lines of a text show."""

    classifier: LineClassifier
    head: list[Line]  # the first lines, without a declaration of the delimiter
    rows: list[Line]  # the rows in `head`
    rest: Iterator[Line]  # the lines after `head`, which have not been read yet
    is_declared: bool  # whether a line such as sep=; gives the delimiter


def read_array(lines: Iterator[Line], reading: Reading) -> np.ndarray:
    """Return the array of real or complex numbers that delimited text holds."""
    layout = reading.layout
    reading.is_delimited = True
    classifier, head, first_rows, rest, is_declared = survey(lines, reading)
    delimiter = classifier.delimiter
    if delimiter == "," and not (is_declared or layout.shape or layout.parts):
        refuse_decimal_column(first_rows, reading)
    if delimiter == CHIPS:
        reading.note_guess("took each character as an entry", "shape", f"{len(first_rows)}x1")
    size = _announced_size(first_rows, delimiter) if layout.header_rows is None else []
    if size:
        head.remove(first_rows[0])

    tables = _read_tables(chain(head, rest), classifier, reading)
    values = headings.join_tables(tables, reading)
    if size:
        _check_size_line(first_rows[0], size, values, reading)
        reading.skipped.append(first_rows[0])
    elif layout.header_rows is None:
        values = _without_size_row(values, first_rows, delimiter, reading)
    if not (layout.parts or layout.shape):
        headings.refuse_unjoined_parts(values, reading)
    if len(tables) == 1 and not layout.shape:
        _note_groups(first_rows, len(values), tables[0].values.shape[-1], reading)
    return values


def survey(lines: Iterator[Line], reading: Reading) -> Survey:
    """Find the delimiter and the first rows, or refuse a text that has no rows."""
    layout = reading.layout
    lines = _drop_plain_comments(lines, reading)
    # With a stated shape, look far enough to see whether there is just one line for each number.
    head_length = HEAD_LINES + layout.numbers_per_matrix + 1 if layout.shape else HEAD_LINES
    head = list(islice(lines, head_length))
    content = [line for line in head if not line.is_comment]
    declaration = _DECLARATION.fullmatch(content[0].text) if content else None
    if declaration:
        head.remove(content.pop(0))
    stated_header = content[: layout.header_rows or 0]
    content = content[len(stated_header) :]
    if stated_header and not content:
        raise InputError(
            f"with {reading.option('header_rows', layout.header_rows)}, no row is left"
        )
    if not content:
        raise InputError("the file holds no numbers; save it again with its values")

    declared_delimiter = declaration[1] if declaration else None
    classifier = LineClassifier(content[:HEAD_LINES], declared_delimiter, stated_header, layout)
    rows = [line for line in content if classifier.is_row(line)]
    if not rows:
        raise InputError(
            f"found no row of numbers, up to {content[-1]}; "
            "separate the numbers with commas, semicolons, tabs or spaces"
        )
    # If the stated shape leaves room for one number a line, then `0,125` or `101` is one number.
    has_a_line_for_each_number = len(rows) == layout.numbers_per_matrix
    if (
        has_a_line_for_each_number
        and classifier.delimiter in (",", CHIPS)
        and _could_be_single_numbers(rows)
    ):
        classifier.delimiter = ";"  # which leaves each of these lines as one field
    return Survey(classifier, head, rows, lines, is_declared=declaration is not None)


def _read_tables(
    lines: Iterator[Line], classifier: LineClassifier, reading: Reading
) -> list[headings.HeadedTable]:
    """Parse each run of rows, and return it with its headings. There must be at least one row."""
    tables: list[headings.HeadedTable] = []
    text_lines: list[Line] = []  # the lines since the last row
    for is_row, run in groupby(lines, classifier.is_row):
        if is_row:
            headings.refuse_text_between_rows(text_lines, tables)
            # The columns' names are in the nearest heading, which is a comment only if all are.
            candidates = [line for line in text_lines if not line.is_comment] or text_lines
            table = Table(
                candidates[-1] if candidates else None, run, classifier.delimiter, reading
            )
            tables.append(headings.HeadedTable(text_lines, table.read_array()))
            text_lines = []
        else:
            text_lines = list(islice(run, HEAD_LINES + 1))
            reading.skipped += [
                line for line in text_lines if not headings.SCALE.fullmatch(line.text)
            ]
    refuse_lost_rows(text_lines, classifier.delimiter, is_labelled=bool(table.label_columns))
    return tables


def _drop_plain_comments(lines: Iterator[Line], reading: Reading) -> Iterator[Line]:
    """Yield the lines, but of the comments only those that may be headings.

    Those are a common factor (`# 1.0e+02 *`), the name of one part (`# real`), and the last
    comment before the numbers, in which numpy.savetxt writes a header. Once the numbers have
    begun, a comment such as `# real data` heads a part only if another has named the imaginary one.
    """
    possible_header = None
    numbers_have_begun = False
    has_imaginary_heading = False
    for line in lines:
        if not line.is_comment:
            if possible_header:
                yield possible_header
                possible_header = None
            yield line
            if not numbers_have_begun and _NUMBER_START.search(line.text):
                numbers_have_begun = True
            continue
        reading.skip_comment(line)
        says_real, says_imaginary = parts.mentioned(line.text[:HEAD_CHARS])
        if says_imaginary and not says_real:
            has_imaginary_heading = True
        names_one_part = says_real != says_imaginary
        heads_a_part = names_one_part and (has_imaginary_heading or not numbers_have_begun)
        if heads_a_part or headings.SCALE.fullmatch(line.text):
            yield line
        elif not numbers_have_begun:
            possible_header = line


def _is_number_with_digits(field: str) -> bool:
    """Return whether a field is a number, other than `i` or `nan`, which could be names."""
    return any(map(str.isdigit, field)) and parse_number(field) is not None


def _guess_delimiter(rows: Sequence[str]) -> str:
    """Choose the delimiter that yields the most numbers and the fewest other fields."""
    if _are_chips(rows):
        return CHIPS

    def occurs(delimiter: str) -> bool:
        return delimiter == SPACES or any(delimiter in row.rstrip(" ;") for row in rows)

    def score(delimiter: str) -> int:
        fields = [field for row in rows for field in split_fields(row[:HEAD_CHARS], delimiter)]
        return sum(-1 if parse_number(field) is None else 2 for field in fields if field.strip())

    return max(filter(occurs, _DELIMITERS), key=score)


def _are_chips(rows: Sequence[str]) -> bool:
    """Return whether the rows are spreading codes of one length, such as `0110` or `+--+`."""
    codes = [row.strip() for row in rows]
    if len(codes) < 2 or len(set(map(len, codes))) > 1 or len(codes[0]) < 2:
        return False
    if set(codes) <= {"10", "11"}:  # these are likelier to be ten and eleven
        return False
    characters = set("".join(codes))
    return characters <= set("01") or characters <= set("+-0")


def _could_be_single_numbers(rows: Sequence[Line]) -> bool:
    """Return whether each row could be one number, perhaps with a decimal comma."""
    return all(_SINGLE_NUMBER.fullmatch(line.text) for line in rows)


def refuse_decimal_column(rows: Sequence[Line], reading: Reading) -> None:
    """Refuse rows such as `0,125`, which are two whole numbers or one with a decimal comma.

    A German or French spreadsheet saves a single column that way. Rows such as `3,1` pass, because
    nothing in them is odd for two whole numbers.
    """
    if not _could_be_single_numbers(rows):
        return
    for line in rows:
        # A single column is likelier for observations, and in a file that has semicolons.
        digits = 2 if reading.observation_length or ";" in line.text else 3
        # The signs of decimals are those in "-0,5", "1,05", "1,125" and "1,5e3".
        if re.search(rf"-0,|,0\d|,\d{{{digits}}}|,\d+[eE]", line.text):
            raise InputError(
                f"line {line.number}: {line.text.strip()[:40]!r} could be two numbers or one "
                "with a decimal comma; give the table's size, as in "
                f"{reading.option('shape', '8x2')}"
            )


def _announced_size(rows: Sequence[Line], delimiter: str) -> list[int]:
    """Return the numbers of a first line such as `4 3`, or [] if it could be a row or a header."""
    match = _SIZE.fullmatch(rows[0].text[:HEAD_CHARS])
    if not match or len(rows) < 2:
        return []
    size = [int(side) for side in match.group(1, 3) if side]
    first, second = (split_fields(line.text, delimiter) for line in rows[:2])
    is_row = len(first) == len(second) and all(map(is_whole, first))
    # A printed table has no name above its index, so `1 2` may head rows of three fields.
    is_header = len(first) == len(second) - 1 and len(second) not in size and len(size) > 1
    return [] if is_row or is_header else size


def _check_size_line(line: Line, size: list[int], values: np.ndarray, reading: Reading) -> None:
    """Refuse a size line that does not fit the table below it.

    Two numbers must be the table's sides, in either order. One number must be the count of rows, or
    the length of the only row.
    """
    fits = size == [len(values)] or sorted(values.shape) in (sorted(size), [1, *size])
    if not fits:
        raise InputError(
            f"{line} is neither a full row nor the size of the table below it, which is "
            f"{dimensions(values.shape)}; correct it, or skip it with "
            f"{reading.option('header_rows', 1)}"
        )


def _without_size_row(
    values: np.ndarray, rows: Sequence[Line], delimiter: str, reading: Reading
) -> np.ndarray:
    """Return the values without their first row, if that is a size line as wide as the rows.

    `2 2` above `0.5 1.5` and `2.5 3.5` is the size, because the entries have decimals. Above whole
    numbers it stays a row, and the user is told.
    """
    if values.ndim != 2 or len(values) <= 2 or not _SIZE.fullmatch(rows[0].text):
        return values
    m = len(values) - 1
    n = values.shape[1]
    sizes = [m, n][:n], [n, m]  # above a single column there is only room for m
    if rows[0] in reading.skipped or values[0].tolist() not in sizes:
        return values
    fields = (field for line in rows[1:] for field in split_fields(line.text, delimiter))
    if any(is_whole(field) and int(field) != 0 for field in fields):
        reading.note_guess(
            f"took {rows[0]} as entries, although it could be the size", "header_rows", 1
        )
        return values
    reading.skipped.append(rows[0])
    return values[1:]


def refuse_lost_rows(footer: Sequence[Line], delimiter: str, is_labelled: bool) -> None:
    """Refuse text below a table unless it is a short remark, and cannot be the remains of a row.

    `Measured in room 12` is a remark. If the rows have labels (`is_labelled`), a line of one field
    may be a label whose entries were cut off.
    """
    for line in footer:
        if line.is_comment:
            continue
        fields = split_fields(line.text, delimiter)
        has_numbers = any(parse_number(field) is not None for field in fields)
        is_remark = not has_numbers or (
            count_words(line.text) > 1 and parse_number(fields[0]) is None
        )
        could_be_label = is_labelled and len(fields) < 2
        if not is_remark or could_be_label or len(footer) > _LONGEST_FOOTER:
            raise InputError(f"{line} is no full row; correct it, or delete it if it is a remark")


def _note_groups(rows: Sequence[Line], height: int, width: int, reading: Reading) -> None:
    """Tell the user if a gap cuts a table's first rows as it would cut a stack of matrices.

    A gap is a blank line or a comment. `height` and `width` are those of the whole table.
    """
    gaps = [
        count
        for count, (line, following) in enumerate(pairwise(rows), start=1)
        if following.number > line.number + 1
    ]
    if not gaps:
        return
    group_height = gaps[0]
    if group_height > 1 and height % group_height == 0:
        remark = f"took the groups of {group_height} rows as one table"
        reading.note_guess(remark, "shape", f"{group_height}x{width}")
