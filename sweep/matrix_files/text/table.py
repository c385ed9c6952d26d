"""One run of delimited rows: set its labels aside, and parse the rest."""

import cmath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import Reading, check_size
from sweep.matrix_files.text import labels
from sweep.matrix_files.text.fields import (
    HEAD,
    SPACES,
    Line,
    fault,
    is_whole,
    numbers,
    plainest,
    refuse_loose_imaginary,
    split,
    words,
)

_BLOCK = 2**16  # numbers that are held as Python objects at a time
_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")


class Table:
    """The layout of a table, as its first rows and the line above them show it."""

    def __init__(
        self, above: Line | None, rows: Iterator[Line], delimiter: str, reading: Reading
    ) -> None:
        self.delimiter, self.reading = delimiter, reading
        self.head, self.rest = list(islice(rows, HEAD)), rows
        cells = [split(line.text, delimiter) for line in self.head]
        [(width, _)] = Counter(len(row) or 1 for row in cells).most_common(1)
        names = _names(above, delimiter, width)
        self.margin = min(map(_margin, [*cells, names] if len(names) == width else cells))
        self.margin *= reading.layout.index_columns is None
        self.names, self.cells = names[self.margin :], [row[self.margin :] for row in cells]
        self.width = width - self.margin
        self.guesses_header = reading.layout.header_rows is None
        self.corner = labels.corner(self.cells) if self.guesses_header else []
        self._find_header()
        self._find_labels()

    def _find_header(self) -> None:
        first, self.is_headed = self.cells[0], len(self.names) in (self.width, self.width - 1)
        halves = [str(k) for k in range(self.width // 2)] * 2
        if self.corner:
            self.width = max(map(len, self.cells[:2]))
            if len(self.names) != self.width or not parts.pairs(self.names):
                self.names = self.corner + [""] * (self.width - len(self.corner))
            self._skip_first_row()
        elif self.guesses_header and self.cells[1:] and first == halves and parts.pairs(self.names):
            self._skip_first_row()  # pandas numbers the columns of each part
        elif len(self.names) > self.width and self.head[0].text.rstrip().endswith(self.delimiter):
            self.width = len(self.names)  # the header names a last column, and it has no values
        elif len(self.names) == self.width - 1 and parts.pairs(self.names):
            left = labels.column(self.cells, 0)  # a printed table has no name above its index
            self.names[:0] = [""] * (labels.are_labels(left) or labels.counts(left, 0, 1))
        elif self.guesses_header and first and all(x.strip().lower() in ("i", "j") for x in first):
            raise InputError(
                f"{self.head[0]} could be a header or imaginary entries; give "
                f"{self.reading.option('header_rows', 1)} for a header, or 0 for entries"
            )
        self.is_headed &= bool(self.names)
        self.names = self.names if len(self.names) == self.width else []

    def _find_labels(self) -> None:
        is_sure = self.delimiter != SPACES  # else a title's words can pass for names
        given = self.reading.layout.index_columns
        if given is None:
            found = labels.index_columns(self.cells, self.names, self.width, is_sure, self.reading)
            self.index = sorted({*found, *range(len(self.corner))})
        elif given < self.width:
            self.index = list(range(given))
        else:
            raise InputError(
                f"with {self.reading.option('index_columns', given)}, none of the table's "
                f"{self.width} columns is left"
            )
        left = len(self.index)
        if self.index != list(range(left)) or parts.pairs(self.names) or len(self.cells) < 2:
            return
        if len(self.cells[0]) == self.width and not self.corner and self.guesses_header:
            self._judge_first_row(left, doubted=[] if left or (self.names and is_sure) else [0])
        if self.width - left < 2 or len(self.cells) < 2 or given is not None:
            return
        if not left:
            self._judge_first_column(doubted=[0, 1] if self.is_headed else [0])
        elif not is_sure and labels.continues_labels(self.cells, left):
            self.index.append(left)

    def _judge_first_row(self, left: int, doubted: list[int]) -> None:
        top, below = self.cells[0][left:], self.cells[1:]
        has_index = len(top) > 1 and all(map(is_whole, labels.column(below, left)))
        share = labels.whole_share(below, left + has_index)
        if len(top) == 1 or len(top) * len(below) < 3:
            share = 1  # too little to go by
        are_signs = {plainest(field).lstrip("+-") for row in below for field in row[left:]} == {"1"}
        if (are_signs and not left and doubted and labels.counts(top, 0)) or labels.is_numbering(
            top, share, f"line {self.head[0].number}", doubted, self.reading
        ):
            self._skip_first_row()

    def _judge_first_column(self, doubted: list[int]) -> None:
        labels.refuse_unnamed_indices(self.cells, self.head[0], self.reading)
        # Noise is never whole, so in observations the values tell more than their spellings.
        cells = labels.by_value(self.cells) if self.reading.length else self.cells
        labels.refuse_decimal_numbering(cells, self.reading)
        fields, share = labels.column(cells, 0), labels.whole_share(cells, 1)
        if len(fields) == 2 and (share >= 0.1 or (self.width == 2 and not self.reading.length)):
            return  # too little to go by
        self.index += [0] * labels.is_numbering(fields, share, "column 1", doubted, self.reading)

    def _skip_first_row(self) -> None:
        self.reading.skipped.append(self.head.pop(0))
        del self.cells[0]

    def array(self) -> np.ndarray:
        """The entries: complex if their parts are labelled, and N-D if their places are given."""
        found: list[list[str]] = [[] for _ in self.index]
        entries = chain.from_iterable(self._rows(found))
        blocks = []
        while block := list(islice(entries, _BLOCK)):
            blocks.append(np.array(block))
            check_size([len(blocks) - 1, _BLOCK], blocks[-1].itemsize)
        values = np.concatenate(blocks).reshape(-1, self.width - len(self.index))
        layout = self.reading.layout
        if self.index and layout.index_columns is None:
            places = ", ".join(str(self.margin + k + 1) for k in self.index)
            self.reading.guessed(
                f"took column{'s' * (len(found) > 1)} {places} as labels", "index_columns", 0
            )
        names = [name for k, name in enumerate(self.names) if k not in self.index]
        values = values if layout.parts else self._joined(values, names, "column")
        if layout.index_columns is not None or layout.parts or layout.shape:
            return values
        worded = [fields for fields in found if labels.are_labels(fields[:HEAD])]
        if worded:
            labels.refuse_summary(worded[0], self.reading)
            self.reading.skipped_text += [" ".join(fields[:HEAD]) for fields in worded]
            by_row = [" ".join(label) for label in zip(*worded, strict=True)]
            joined = self._joined(values.T, by_row, "row").T
            if len(joined) < len(values) and len(found) - len(worded) < 2:
                return joined
        called = [self.names[k] if self.names else "" for k in self.index]
        called = [name or f"field {k + 1}" for k, name in zip(self.index, called, strict=True)]
        return labels.arranged(values, list(zip(called, found, strict=True)), self.reading)

    def _joined(self, values: np.ndarray, names: Sequence[str], what: str) -> np.ndarray:
        """Join the columns whose names mark them as real and imaginary parts."""
        pairs = parts.pairs(names)
        pairs = [] if self.reading.layout.numbers == values.size else pairs
        if not pairs or np.iscomplexobj(values):
            if not (np.iscomplexobj(values) or self.reading.layout.shape):
                parts.refuse_polar(names)
            return values
        for k in sorted(set(range(len(names))).difference(*pairs)):
            raise InputError(
                f"the {what} {names[k].strip()[:40]!r} is neither a real nor an imaginary part, "
                "as the others are; if it is a label, give "
                f"{self.reading.option('index_columns', 1)}, and if the names mislead, "
                f"{self.reading.option('parts', 'pairs')}"
            )
        real, imaginary = np.transpose(pairs)
        self.reading.notes.append(f"joined the {what}s of real and imaginary parts")
        return np.asarray(values[:, real] + 1j * values[:, imaginary])

    def _rows(self, found: list[list[str]]) -> Iterator[Sequence[complex]]:
        """The numbers of each row. Its labels are added to `found`."""
        margin = self.margin
        width = self.width - len(self.index)
        marks = DecimalMarks()
        kept = [margin + k for k in range(self.width) if k not in self.index]
        is_long = False
        seen: list[set[str]] = [set(), set()] if self._could_list_one_matrix() else []
        for count, line in enumerate(chain(self.head, self.rest), start=1):
            fields = split(line.text, self.delimiter)
            if len(fields) != margin + self.width or (margin and "".join(fields[:margin]).strip()):
                raise self._ragged(line, fields)
            if margin or found:
                for k, labelled in zip(self.index, found, strict=True):
                    labelled.append(fields[margin + k].strip())
                for distinct, labelled in zip(seen, found, strict=False):
                    distinct.add(labelled[-1])
                fields = [fields[k] for k in kept]
            is_long = is_long or (count == limits.ROWS + 1 and labels.give_places(found))
            if not is_long:
                self.reading.check_limits(count, width, line.number)
            elif seen:
                self.reading.check_limits(len(seen[0]), len(seen[1]), line.number)
            marks.see(line, fields)
            yield self._values(line, fields, kept)
        marks.check(self.delimiter, self.reading)

    def _could_list_one_matrix(self) -> bool:
        """Whether a matrix is wanted, and each line has two labels and one entry, real or not."""
        width = self.width - len(self.index)
        has_one_entry = width == 1 or (width == 2 and bool(parts.pairs(self.names)))
        return self.reading.length is None and len(self.index) == 2 and has_one_entry

    def _values(self, line: Line, fields: list[str], columns: list[int]) -> Sequence[complex]:
        try:  # most rows need nothing more than this
            plain = list(map(float, fields))
            if "_" not in line.text and cmath.isfinite(sum(plain)):
                return plain
        except ValueError:
            pass
        if self.delimiter == SPACES:
            refuse_loose_imaginary(line)
        values = []
        for k, field, value in zip(columns, fields, numbers(fields), strict=True):
            if value is None or not cmath.isfinite(value):
                problem = f"line {line.number}, column {k + 1}: {fault(field)}"
                raise InputError(problem + self._if_title(line))
            values.append(value)
        return values

    def _ragged(self, line: Line, fields: list[str]) -> InputError:
        width = self.margin + self.width
        for field in (field for field in fields if "printing" in fault(field)):
            return InputError(f"line {line.number}: {fault(field)}")
        if len(fields) == width:
            problem = "begins further left than the rows above it"
        else:
            problem = f"has {len(fields)} field{'s' * (len(fields) != 1)}, not {width}"
        return InputError(
            f"{line} {problem}; give every row the same columns{self._if_title(line)}"
        )

    def _if_title(self, line: Line) -> str:
        is_title = words(line.text) and not re.search(r"\.\d", line.text)
        is_header = _margin(self.cells[0]) and not self.is_headed
        is_likely = line is self.head[0] and (is_title or is_header)
        option = self.reading.option("header_rows", 1)
        advice = f", or, if the line is a title or a header, give {option}"
        return advice if is_likely else ""


def _names(above: Line | None, delimiter: str, width: int) -> list[str]:
    """A comment names the columns only if it plainly does, as that of numpy.savetxt may."""
    if above is None or not above.is_comment:
        return split(above.text, delimiter) if above else []
    text = above.text.rpartition(":")[2]
    for names in split(text, delimiter), text.replace(",", " ").split():
        if len(names) == width and labels.are_names(names):
            return names
    return []


def _margin(row: Sequence[str]) -> int:
    return next((k for k, field in enumerate(row) if field.strip()), len(row))


class DecimalMarks:
    """Watches that a comma in a number is a decimal mark, and not a thousands separator."""

    def __init__(self) -> None:
        self.point: int | None = None  # the first line with each mark
        self.comma: int | None = None
        self.could_be_thousands = True

    def see(self, line: Line, fields: list[str]) -> None:
        joined = "".join(fields)
        if "." in joined:
            self.point = self.point or line.number
        if "," in joined:
            self.comma = self.comma or line.number
            self.could_be_thousands = self.could_be_thousands and all(
                _THOUSANDS.fullmatch(field) for field in fields if "," in field
            )

    def check(self, delimiter: str, reading: Reading) -> None:
        remedy = "write the numbers with decimal points and no thousands separators"
        if self.comma and self.point:
            raise InputError(
                f"line {self.comma} has a comma in a number and line {self.point} has a point; "
                f"{remedy}"
            )
        if self.comma and self.could_be_thousands and delimiter != ";":
            raise InputError(
                f"line {self.comma}: the comma in a number could mark decimals or thousands; "
                f"{remedy}"
            )
        if self.comma:
            reading.notes.append("took commas as decimal marks")
