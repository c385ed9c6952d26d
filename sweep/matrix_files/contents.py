"""What a file holds, in the terms that all formats share. Values load only on request."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from textwrap import shorten

import numpy as np

from sweep import limits
from sweep.errors import InputError
from sweep.matrix_files.stated import Stated
from sweep.matrix_files.text.fields import GLANCE, HEAD, Line


@dataclass(frozen=True)
class Numbers:
    """An array of numbers."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


@dataclass(frozen=True)
class CellArray:
    """A cell array. Its items come in MATLAB's order, column by column."""

    load: Callable[[], Sequence["Item"]]
    of_structs: bool = False  # it is a struct array


@dataclass(frozen=True)
class Struct:
    """Named fields."""

    load: Callable[[], Mapping[str, "Item"]]


@dataclass(frozen=True)
class Other:
    """Anything else, such as text."""

    kind: str
    texts: Callable[[], Sequence[str]] | None = None  # loads the strings, if it is text


Item = Numbers | CellArray | Struct | Other
Contents = Item | dict[str, Item]  # a dict where the format gives its variables names


@dataclass
class Reading:
    """What the caller wants of a file, and what a reader has to say about it."""

    length: int | None = None  # of an observation, or None for matrices
    transposed: bool = False
    layout: Stated = field(default_factory=Stated)
    ends_in_matrices: bool = False  # the file says that its last two axes are rows and columns
    notes: list[str] = field(default_factory=list)
    skipped: list[Line] = field(default_factory=list)
    skipped_text: list[str] = field(default_factory=list)  # of comments and of rows' labels
    comments: int = 0
    is_delimited: bool = False

    def option(self, name: str, value: object) -> str:
        """How to give an option of the layout."""
        flag = name.replace("_", "-")
        return f"--y-{flag} {value}" if self.length else f"{name}={value} or --{flag} {value}"

    def guessed(self, remark: str, name: str, otherwise: object) -> None:
        """Say what was taken how, and which option says otherwise."""
        self.notes.append(f"{remark} (if not, give {self.option(name, otherwise)})")

    def check_limits(self, rows: int, width: int, line: int) -> None:
        """Refuse a table of text as soon as it has grown past anything that could be used."""
        if (rows <= limits.N and width <= limits.ROWS) or self.layout.shape:
            return
        width //= 2 if self.layout.parts else 1
        if self.length is None and (max(rows, width) > limits.ROWS or width > limits.N):
            raise InputError(
                f"by line {line} the table is {rows} x {width}, past the limits of "
                f"{limits.ROWS} rows and {limits.N} columns; save several matrices as a 3-D array, "
                f"or give their {self.option('shape', '8x4')}"
            )
        if self.length and rows > limits.ROWS and width not in (self.length, 2 * self.length):
            raise InputError(
                f"by line {line} the table is {rows} x {width}, but an observation has "
                f"{self.length} entries; save each observation as one row"
            )

    def skip_comment(self, line: Line) -> None:
        self.comments += 1
        if self.comments <= HEAD:
            self.skipped_text.append(line.text[:GLANCE])

    def remarks(self) -> list[str]:
        """What was skipped, and what was taken in a way that a user might not expect."""
        lines = sorted(line for line in self.skipped if not line.is_comment)
        skipped = list(map(str, lines[:3]))
        for count, what in (len(lines) - 3, "more line"), (self.comments, "comment"):
            skipped += [f"{count} {what}{'s' * (count > 1)}"] * (count > 0)
        if lines and self.layout.header_rows is None and self.is_delimited:
            skipped[-1] += f" (if not a header, give {self.option('header_rows', 0)})"
        return [f"skipped {', '.join(skipped)}"] * bool(skipped) + [*dict.fromkeys(self.notes)][:6]


def loaded(values: np.ndarray) -> Numbers:
    return Numbers(values.shape, lambda: values)


def dimensions(shape: Sequence[int]) -> str:
    """Spell a shape for a message.

    >>> dimensions((16, 4))
    '16x4'
    """
    return "x".join(map(str, shape)) or "scalar"


def check_size(shape: Sequence[int], itemsize: int = 8) -> None:
    """Refuse an array that would pass the limit once it is in memory."""
    if math.prod(map(int, shape)) * itemsize > limits.MATRIX_FILE_BYTES:
        raise too_large(f"a {dimensions(shape)} array")


def too_large(what: str) -> InputError:
    return InputError(
        f"{what} takes more than the limit of {limits.MATRIX_FILE_BYTES:,} bytes in memory; "
        "save a smaller part of it"
    )


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn a parser's failure into an InputError: bad bytes raise almost any exception."""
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
