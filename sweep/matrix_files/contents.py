"""The types and checks that the readers of all formats share.

A reader describes what a file holds as items: `Numbers`, `CellArray`, `Struct` or `Other`. The
terms are MATLAB's, and the other formats fit into them. An item gives its values through `load`, so
that a binary format need not unpack a large variable that is not wanted.

A `Reading` is passed to every step of reading one file. It tells the readers what the caller wants,
and collects what they skipped or guessed, for the one-line summary that the user is then shown.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from textwrap import shorten

import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files.stated import StatedLayout
from sweep.matrix_files.text.fields import HEAD_CHARS, HEAD_LINES, Line

# The most skipped lines, and the most notes, that the summary of a read quotes.
_MOST_QUOTED_LINES = 3
_MOST_NOTES = 6


@dataclass(frozen=True)
class Numbers:
    """An array of numbers, whose shape is known before `load` returns its values."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


@dataclass(frozen=True)
class CellArray:
    """A cell array or a struct array. `load` returns the items column by column, as MATLAB does."""

    load: Callable[[], Sequence["Item"]]
    is_struct_array: bool = False  # if so, each item is a Struct


@dataclass(frozen=True)
class Struct:
    """A struct or a JSON object. `load` returns the items by the names of their fields."""

    load: Callable[[], Mapping[str, "Item"]]


@dataclass(frozen=True)
class Other:
    """An item that holds no numbers, such as text or a function handle."""

    kind: str  # what a message calls the item
    load_texts: Callable[[], Sequence[str]] | None = None  # returns the strings, if it is text


Item = Numbers | CellArray | Struct | Other
Contents = Item | dict[str, Item]  # a dict where the format gives its variables names


@dataclass
class Reading:
    """What the caller wants of a file, and what the readers have learned about the file.

    Attributes
    ----------
    observation_length
        The number of entries in an observation, or None if observations are not what is wanted.
    transposed
        Whether the caller will transpose the matrices.
    layout
        What the user stated about the layout.
    ends_in_matrices
        Whether the last two axes of the array are known to be rows and columns.
    notes
        Remarks for the user on how the file was taken, such as "took commas as decimal marks".
    skipped
        The lines that were not read as numbers, such as titles and headers.
    skipped_text
        The text of the first comments and of the rows' labels, which may speak of complex parts.
    comment_count
        The number of lines that were comments.
    is_delimited
        Whether the file is delimited text, such as CSV.
    """

    observation_length: int | None = None
    transposed: bool = False
    layout: StatedLayout = field(default_factory=StatedLayout)
    ends_in_matrices: bool = False
    notes: list[str] = field(default_factory=list)
    skipped: list[Line] = field(default_factory=list)
    skipped_text: list[str] = field(default_factory=list)
    comment_count: int = 0
    is_delimited: bool = False

    def option(self, name: str, value: object) -> str:
        """Return an option of the layout as the user would type it.

        >>> Reading().option("header_rows", 1)
        'header_rows=1 or --header-rows 1'
        """
        flag = name.replace("_", "-")
        if self.observation_length:
            return f"--y-{flag} {value}"
        return f"{name}={value} or --{flag} {value}"

    def note_guess(self, remark: str, name: str, otherwise: object) -> None:
        """Note a guess, and that giving the option `name` the value `otherwise` overrules it."""
        self.notes.append(f"{remark} (if not, give {self.option(name, otherwise)})")

    def check_limits(self, rows: int, width: int, line_number: int) -> None:
        """Refuse a table of text as soon as it has grown past anything that could be used.

        The table has `rows` rows of `width` numbers so far. A matrix may be up to `limits.ROWS` by
        `limits.N`, either way round. Observations may fill more than `limits.ROWS` rows only if a
        row has one or two numbers for each entry. With a stated shape any size will do, as the
        table is then cut into matrices.
        """
        if (rows <= limits.N and width <= limits.ROWS) or self.layout.shape:
            return
        if self.layout.parts:
            width //= 2
        length = self.observation_length
        if length is None and (max(rows, width) > limits.ROWS or width > limits.N):
            raise InputError(
                f"by line {line_number} the table is {rows} x {width}, past the limits of "
                f"{limits.ROWS} rows and {limits.N} columns; save several matrices as a 3-D array, "
                f"or give their {self.option('shape', '8x4')}"
            )
        if length and rows > limits.ROWS and width not in (length, 2 * length):
            raise InputError(
                f"by line {line_number} the table is {rows} x {width}, but an observation has "
                f"{length} entries; save each observation as one row"
            )

    def skip_comment(self, line: Line) -> None:
        """Count a comment, and keep its text if it is among the first."""
        self.comment_count += 1
        if self.comment_count <= HEAD_LINES:
            self.skipped_text.append(line.text[:HEAD_CHARS])

    def remarks(self) -> list[str]:
        """Return remarks on what was skipped, and on what a user might not expect."""
        lines = sorted(line for line in self.skipped if not line.is_comment)
        skipped = list(map(str, lines[:_MOST_QUOTED_LINES]))
        if len(lines) > _MOST_QUOTED_LINES:
            skipped.append(counted(len(lines) - _MOST_QUOTED_LINES, "more line"))
        if self.comment_count:
            skipped.append(counted(self.comment_count, "comment"))
        if lines and self.layout.header_rows is None and self.is_delimited:
            skipped[-1] += f" (if not a header, give {self.option('header_rows', 0)})"
        notes = list(dict.fromkeys(self.notes))[:_MOST_NOTES]
        return [f"skipped {', '.join(skipped)}", *notes] if skipped else notes


def as_item(values: np.ndarray) -> Numbers:
    """Return the item for an array that is already in memory."""
    return Numbers(values.shape, lambda: values)


def counted(count: int, noun: str) -> str:
    """Spell a count and its noun for a message, as in "1 field" or "3 fields"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def dimensions(shape: Sequence[int]) -> str:
    """Spell a shape for a message.

    >>> dimensions((16, 4))
    '16x4'
    """
    return "x".join(map(str, shape)) or "scalar"


def check_size(shape: Sequence[int], itemsize: int = 8) -> None:
    """Refuse an array whose entries, of `itemsize` bytes each, pass the limit on memory."""
    if math.prod(map(int, shape)) * itemsize > limits.MATRIX_FILE_BYTES:
        raise too_large_error(f"a {dimensions(shape)} array")


def too_large_error(what: str) -> InputError:
    """Return the error for something that would pass the limit once it is in memory."""
    return InputError(
        f"{what} takes more than the limit of {limits.MATRIX_FILE_BYTES:,} bytes in memory; "
        "save a smaller part of it"
    )


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn a parser's failure into an InputError, as bad bytes can raise almost any exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(
            "there is not enough memory to read the file; save a smaller part of it, as .npy"
        ) from None
    except Exception as error:
        detail = shorten(str(error), 80, placeholder=" ...") or type(error).__name__
        raise InputError(
            f"the file is damaged or cut short ({detail}); copy or save it again"
        ) from error
