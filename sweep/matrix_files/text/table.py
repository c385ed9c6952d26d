"""Parse one run of delimited rows: set its header and its labels aside, and read the entries.

    Uplink                   a title, which this file never sees
    ,,id,h1_re,h1_im         the line above the rows, which may give the columns' names
    ,,7,0.5,1.5              rows, with a margin of 2 empty fields and 1 column of labels
    ,,9,2.5,3.5

A margin comes from a spreadsheet whose table does not start in column A, or from Markdown's
leading |. The layout is worked out from the first rows, with the rules in `labels`. The other rows
are parsed as they arrive, so that a table that is too large is refused early.

What is stated is what the user gave as an option, in `reading.layout`. A `share` is the fraction of
the entries that are written as whole numbers. The lower it is, the likelier it is that a row or a
column such as 0, 1, 2 holds labels. `doubted_starts` are the first numbers from which such a count
is refused as unclear even among whole numbers.
"""

import cmath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading, check_size, counted
from sweep.matrix_files.text import labels, long_tables
from sweep.matrix_files.text.fields import (
    HEAD_LINES,
    SPACES,
    Line,
    count_words,
    describe_fault,
    is_whole,
    parse_numbers,
    refuse_loose_imaginary,
    respell_whole,
    split_fields,
)

# The most entries that are held as Python objects at a time.
_CHUNK = 2**16
# A number whose comma could separate thousands, such as "1,250" but not "0,250" or "1,25".
_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")
# A point and then a digit, as in "0.5".
_DECIMALS = re.compile(r"\.\d")


class Table:
    """The layout of a run of rows, as the first rows and the line `above` them show it.

    Attributes
    ----------
    head, rest
        The first rows, and an iterator over the others. A first row that proves to be a header is
        taken out of `head`.
    margin
        The number of empty fields with which every row begins. The attributes below leave them out.
    cells
        The fields of each row in `head`.
    width
        The number of columns, with those of labels.
    names
        The name of each column, or [] if the columns have no names.
    has_header
        Whether the line above has a field for each column, or for all but one.
    corner
        The fields above the labels, if the first row is a header of numbers such as `,0,1,2`.
    label_columns
        The places of the columns that hold labels, counting from 0.
    """

    def __init__(
        self, above: Line | None, rows: Iterator[Line], delimiter: str, reading: Reading
    ) -> None:
        self.delimiter = delimiter
        self.reading = reading
        self.head = list(islice(rows, HEAD_LINES))
        self.rest = rows
        cells = [split_fields(line.text, delimiter) for line in self.head]
        [(width, _)] = Counter(len(row) or 1 for row in cells).most_common(1)
        names = _column_names(above, delimiter, width)

        self.margin = 0
        if reading.layout.index_columns is None:  # a stated count includes any empty columns
            aligned = [*cells, names] if len(names) == width else cells
            self.margin = min(map(_leading_blanks, aligned))
        self.cells = [row[self.margin :] for row in cells]
        self.width = width - self.margin
        self.names = names[self.margin :]
        self.has_header = len(self.names) in (self.width, self.width - 1)
        self.corner = labels.header_corner(self.cells) if self._may_guess_header else []
        self._settle_header()
        self.label_columns = self._evident_label_columns()
        self._settle_numbering()

    @property
    def _may_guess_header(self) -> bool:
        return self.reading.layout.header_rows is None

    @property
    def _trusts_names(self) -> bool:
        """False if spaces delimit the fields, as a title's words can then pass for names."""
        return self.delimiter != SPACES

    def _settle_header(self) -> None:
        """Skip a first row that is surely a header, and keep the names only if they all fit."""
        first_row = self.cells[0]
        has_named_parts = bool(parts.find_pairs(self.names))
        # Below `real,real,imag,imag`, pandas numbers the columns of each part: `0,1,0,1`.
        part_numbers = [str(k) for k in range(self.width // 2)] * 2
        numbers_the_parts = has_named_parts and first_row == part_numbers and len(self.cells) > 1
        ends_in_delimiter = self.head[0].text.rstrip().endswith(self.delimiter)
        is_i_or_j = [field.strip().lower() in ("i", "j") for field in first_row]

        if self.corner:
            self.width = max(map(len, self.cells[:2]))
            if len(self.names) != self.width or not has_named_parts:
                self.names = self.corner + [""] * (self.width - len(self.corner))
            self._skip_first_row()
        elif self._may_guess_header and numbers_the_parts:
            self._skip_first_row()
        elif len(self.names) > self.width and ends_in_delimiter:
            # In `a,b,c` above `1,2,` the last column has a name, and its values are missing.
            self.width = len(self.names)
        elif len(self.names) == self.width - 1 and has_named_parts:
            # In `re im` above `0 0.5 1.5`, a printed table has no name above its index.
            first_column = labels.column(self.cells, 0)
            if labels.are_labels(first_column) or labels.counts_up(first_column, starts=(0, 1)):
                self.names.insert(0, "")
        elif self._may_guess_header and first_row and all(is_i_or_j):
            raise InputError(
                f"{self.head[0]} could be a header or imaginary entries; give "
                f"{self.reading.option('header_rows', 1)} for a header, or 0 for entries"
            )
        if not self.names:
            self.has_header = False
        if len(self.names) != self.width:
            self.names = []

    def _evident_label_columns(self) -> list[int]:
        """Return the columns of labels: as stated, or as their words or their names show."""
        stated_count = self.reading.layout.index_columns
        if stated_count is None:
            columns = labels.find_label_columns(
                self.cells, self.names, self.width, self._trusts_names, self.reading
            )
            return sorted({*columns, *range(len(self.corner))})
        if stated_count >= self.width:
            raise InputError(
                f"with {self.reading.option('index_columns', stated_count)}, none of the table's "
                f"{self.width} columns is left"
            )
        return list(range(stated_count))

    def _settle_numbering(self) -> None:
        """Set aside a first row or a first column that only numbers the others, as 1, 2, 3 does."""
        label_count = len(self.label_columns)
        are_labels_leftmost = self.label_columns == list(range(label_count))
        if not are_labels_leftmost or parts.find_pairs(self.names) or len(self.cells) < 2:
            return
        if self._may_guess_header and not self.corner and len(self.cells[0]) == self.width:
            self._judge_first_row(label_count)

        is_stated = self.reading.layout.index_columns is not None
        if is_stated or self.width - label_count < 2 or len(self.cells) < 2:
            return
        if label_count == 0:
            self._judge_first_column()
        elif self.delimiter == SPACES and labels.continues_labels(self.cells, label_count):
            self.label_columns.append(label_count)

    def _judge_first_row(self, label_count: int) -> None:
        """Skip the first row if it numbers the columns, or refuse it if that is unclear."""
        top = self.cells[0][label_count:]
        below = self.cells[1:]
        # The column after the labels may number the rows, so its whole numbers are no evidence.
        could_have_index = len(top) > 1 and all(map(is_whole, labels.column(below, label_count)))
        share = labels.whole_share(below, label_count + 1 if could_have_index else label_count)
        if len(top) == 1 or len(top) * len(below) < 3:
            share = 1  # too little to go by

        # Where nothing else is labelled, `0,1,2` may be the header that pandas gives by default.
        is_bare = label_count == 0 and not (self.names and self._trusts_names)
        # Above spreading codes, whose entries are all +1 or -1, it surely is.
        magnitudes = {respell_whole(field).lstrip("+-") for row in below for field in row}
        heads_codes = is_bare and magnitudes == {"1"} and labels.counts_up(top, starts=(0,))
        doubted_starts = [0] if is_bare else []
        what = f"line {self.head[0].number}"
        if heads_codes or labels.is_numbering(top, share, what, doubted_starts, self.reading):
            self._skip_first_row()

    def _judge_first_column(self) -> None:
        """Take the first column as labels if it numbers the rows, or refuse if that is unclear."""
        labels.refuse_unnamed_indices(self.cells, self.head[0], self.reading)
        wants_observations = bool(self.reading.observation_length)
        # Noise is never whole, so in observations the values tell more than their spellings.
        cells = labels.respell_first_columns(self.cells) if wants_observations else self.cells
        labels.refuse_decimal_numbering(cells, self.reading)
        fields = labels.column(cells, 0)
        share = labels.whole_share(cells, 1)
        is_two_by_two_matrix = len(fields) == 2 and self.width == 2 and not wants_observations
        if is_two_by_two_matrix or (len(fields) == 2 and share >= labels.FEW_WHOLE):
            return  # too little to go by
        doubted_starts = [0, 1] if self.has_header else [0]
        if labels.is_numbering(fields, share, "column 1", doubted_starts, self.reading):
            self.label_columns.append(0)

    def _skip_first_row(self) -> None:
        self.reading.skipped.append(self.head.pop(0))
        del self.cells[0]

    def read_array(self) -> np.ndarray:
        """Parse all rows, and return the entries.

        The entries are complex if names or labels mark their parts. They have further axes if
        the labels give their places, as in a table with the header `snapshot,rx,tx,value`.
        """
        values, label_fields = self._read_rows()
        layout = self.reading.layout
        if self.label_columns and layout.index_columns is None:
            noun = "columns" if len(self.label_columns) > 1 else "column"
            places = ", ".join(str(self.margin + k + 1) for k in self.label_columns)
            self.reading.note_guess(f"took {noun} {places} as labels", "index_columns", 0)
        if not layout.parts:
            names = [name for k, name in enumerate(self.names) if k not in self.label_columns]
            values = self._join_parts(values, names, "column")
        if layout.index_columns is not None or layout.parts or layout.shape:
            return values

        worded = [fields for fields in label_fields if labels.are_labels(fields[:HEAD_LINES])]
        if worded:
            labels.refuse_summary_row(worded[0], self.reading)
            self.reading.skipped_text += [" ".join(fields[:HEAD_LINES]) for fields in worded]
            # Rows such as `rx1_real` and `rx1_imag` are parts too, unless two more labels give
            # each entry's place.
            row_names = [" ".join(words) for words in zip(*worded, strict=True)]
            joined = self._join_parts(values.T, row_names, "row").T
            if len(joined) < len(values) and len(label_fields) - len(worded) < 2:
                return joined
        label_names = [self._name_of(k) for k in self.label_columns]
        named_labels = list(zip(label_names, label_fields, strict=True))
        return long_tables.arrange(values, named_labels, self.reading)

    def _name_of(self, column: int) -> str:
        name = self.names[column] if self.names else ""
        return name or f"field {column + 1}"

    def _join_parts(self, values: np.ndarray, names: Sequence[str], what: str) -> np.ndarray:
        """Join the columns of `values` whose names mark them as real and imaginary parts.

        `what` is the word for such a column in the file: "column", or "row" for a transpose.
        """
        if np.iscomplexobj(values):
            return values
        layout = self.reading.layout
        # If the stated shape takes every number as an entry, the names do not count.
        pairs = [] if layout.numbers_per_matrix == values.size else parts.find_pairs(names)
        if not pairs:
            if not layout.shape:
                parts.refuse_polar(names)
            return values
        unpaired = set(range(len(names))).difference(*pairs)
        if unpaired:
            raise InputError(
                f"the {what} {names[min(unpaired)].strip()[:40]!r} is neither a real nor an "
                "imaginary part, as the others are; if it is a label, give "
                f"{self.reading.option('index_columns', 1)}, and if the names mislead, "
                f"{self.reading.option('parts', 'pairs')}"
            )
        real, imaginary = np.transpose(pairs)
        self.reading.notes.append(f"joined the {what}s of real and imaginary parts")
        return np.asarray(values[:, real] + 1j * values[:, imaginary])

    def _read_rows(self) -> tuple[np.ndarray, list[list[str]]]:
        """Return the entries as (row, column), and the fields of each column of labels."""
        label_fields: list[list[str]] = [[] for _ in self.label_columns]
        entries = chain.from_iterable(self._parse_rows(label_fields))
        chunks = []
        while chunk := list(islice(entries, _CHUNK)):
            chunks.append(np.array(chunk))
            check_size([len(chunks) - 1, _CHUNK], chunks[-1].itemsize)
        values = np.concatenate(chunks).reshape(-1, self.width - len(self.label_columns))
        return values, label_fields

    def _parse_rows(self, label_fields: list[list[str]]) -> Iterator[Sequence[complex]]:
        """Yield the entries of each row, and append the row's labels to `label_fields`.

        Refuse the table as soon as it passes the limits. A long table, whose labels give each
        entry's place, may have more lines than a matrix has rows. If it lists one matrix, the
        limits apply to the numbers of distinct labels.
        """
        margin = self.margin
        entry_columns = [margin + k for k in range(self.width) if k not in self.label_columns]
        marks = DecimalMarks()
        is_long = False
        could_list_one_matrix = self._could_list_one_matrix()
        row_labels: set[str] = set()
        column_labels: set[str] = set()
        for count, line in enumerate(chain(self.head, self.rest), start=1):
            fields = split_fields(line.text, self.delimiter)
            intrudes_on_margin = margin > 0 and "".join(fields[:margin]).strip()
            if len(fields) != margin + self.width or intrudes_on_margin:
                raise self._ragged_row_error(line, fields)
            if margin or label_fields:
                for k, column in zip(self.label_columns, label_fields, strict=True):
                    column.append(fields[margin + k].strip())
                fields = [fields[k] for k in entry_columns]
            if could_list_one_matrix:
                row_labels.add(label_fields[0][-1])
                column_labels.add(label_fields[1][-1])

            if count == limits.ROWS + 1:
                is_long = long_tables.could_give_places(label_fields)
            if not is_long:
                self.reading.check_limits(count, len(entry_columns), line.number)
            elif could_list_one_matrix:
                self.reading.check_limits(len(row_labels), len(column_labels), line.number)
            marks.record(line, fields)
            yield self._parse_entries(line, fields, entry_columns)
        marks.check(self.delimiter, self.reading)

    def _could_list_one_matrix(self) -> bool:
        """Return whether a matrix is wanted, and each row is like `i,j,value` or `i,j,re,im`."""
        if self.reading.observation_length is not None or len(self.label_columns) != 2:
            return False
        number_count = self.width - 2
        return number_count == 1 or (number_count == 2 and bool(parts.find_pairs(self.names)))

    def _parse_entries(
        self, line: Line, fields: list[str], columns: list[int]
    ) -> Sequence[complex]:
        """Return the fields as finite numbers. `columns` has their places in the line, from 0."""
        try:  # most rows need nothing more than this
            plain = list(map(float, fields))
            if "_" not in line.text and cmath.isfinite(sum(plain)):  # float() takes 1_2 for 12
                return plain
        except ValueError:
            pass
        if self.delimiter == SPACES:
            refuse_loose_imaginary(line)
        entries = []
        for k, field, entry in zip(columns, fields, parse_numbers(fields), strict=True):
            if entry is None or not cmath.isfinite(entry):
                problem = f"line {line.number}, column {k + 1}: {describe_fault(field)}"
                raise InputError(problem + self._header_advice(line))
            entries.append(entry)
        return entries

    def _ragged_row_error(self, line: Line, fields: list[str]) -> InputError:
        """Return the error for a row that does not line up with the others."""
        for fault in map(describe_fault, fields):
            if "printing" in fault:  # the row is short because `...` stands for some entries
                return InputError(f"line {line.number}: {fault}")
        width = self.margin + self.width
        if len(fields) == width:
            problem = "begins further left than the rows above it"
        else:
            problem = f"has {counted(len(fields), 'field')}, not {width}"
        return InputError(
            f"{line} {problem}; give every row the same columns{self._header_advice(line)}"
        )

    def _header_advice(self, line: Line) -> str:
        """Return advice to skip a faulty line, if it is the first and looks like a heading."""
        looks_like_title = count_words(line.text) > 0 and not _DECIMALS.search(line.text)
        looks_like_header = _leading_blanks(self.cells[0]) > 0 and not self.has_header
        if line is self.head[0] and (looks_like_title or looks_like_header):
            option = self.reading.option("header_rows", 1)
            return f", or, if the line is a title or a header, give {option}"
        return ""


def _column_names(above: Line | None, delimiter: str, width: int) -> list[str]:
    """Return the names that the line above a table may give its columns.

    A comment counts only if it plainly names `width` columns, as numpy.savetxt's `# re im` or
    `# columns: k, h1, h2` does.
    """
    if above is None:
        return []
    if not above.is_comment:
        return split_fields(above.text, delimiter)
    text = above.text.rpartition(":")[2]
    for names in split_fields(text, delimiter), text.replace(",", " ").split():
        if len(names) == width and labels.are_column_names(names):
            return names
    return []


def _leading_blanks(row: Sequence[str]) -> int:
    return next((k for k, field in enumerate(row) if field.strip()), len(row))


class DecimalMarks:
    """A check, over all rows, that a comma in a number marks decimals and not thousands."""

    def __init__(self) -> None:
        self.first_point_line: int | None = None
        self.first_comma_line: int | None = None
        self.could_be_thousands = True  # every number with a comma is like 1,250

    def record(self, line: Line, fields: list[str]) -> None:
        """Record the marks in the numeric fields of a line."""
        text = "".join(fields)
        if "." in text:
            self.first_point_line = self.first_point_line or line.number
        if "," in text:
            self.first_comma_line = self.first_comma_line or line.number
            self.could_be_thousands = self.could_be_thousands and all(
                _THOUSANDS.fullmatch(field) for field in fields if "," in field
            )

    def check(self, delimiter: str, reading: Reading) -> None:
        """Refuse commas that could separate thousands, and else note that they mark decimals.

        Semicolons as delimiters settle the doubt, as they go with decimal commas.
        """
        if not self.first_comma_line:
            return
        remedy = "write the numbers with decimal points and no thousands separators"
        if self.first_point_line:
            raise InputError(
                f"line {self.first_comma_line} has a comma in a number and line "
                f"{self.first_point_line} has a point; {remedy}"
            )
        if self.could_be_thousands and delimiter != ";":
            raise InputError(
                f"line {self.first_comma_line}: the comma in a number could mark decimals or "
                f"thousands; {remedy}"
            )
        reading.notes.append("took commas as decimal marks")
