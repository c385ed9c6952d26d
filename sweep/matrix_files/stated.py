"""The options with which a user states a file's layout, so that the reader need not guess it."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.text.fields import HEAD_LINES
from sweep.values import Arguments, Whole

# The values of the option `parts`.
_PARTS = ("pairs", "halves")
# Rows and columns, as in "8x4" or "8 * 4", or with a multiplication sign.
_SHAPE = re.compile(r"\s*(\d{1,9})\s*[xX*\u00d7]\s*(\d{1,9})\s*")


def _parse_parts(value: Any, what: str) -> str:
    word = str(value).strip().lower()
    if word not in _PARTS:
        raise InputError(unknown(what, str(value), _PARTS))
    return word


def _parse_shape(value: Any, what: str) -> str:
    """Return a shape in the form "8x4". `what` is the name of the option, for errors."""
    match = _SHAPE.fullmatch(str(value))
    if not match:
        raise InputError(f"{what} must be rows x columns, as in 8x4, not {value!r}")
    parse_side = Whole(1, limits.MATRICES)
    return "x".join(str(parse_side(side, what)) for side in match.groups())


# The parser and the default of each field of StatedLayout.
OPTIONS: Arguments = {
    "header_rows": (Whole(0, HEAD_LINES - 1), None),
    "index_columns": (Whole(0, limits.N), None),
    "parts": (_parse_parts, None),
    "shape": (_parse_shape, None),
}


class StatedLayout(NamedTuple):
    """What the user stated about a file. Each field that is not None switches off a guess.

    Attributes
    ----------
    header_rows
        The number of lines above the first row of numbers, leaving out blank lines and comments.
    index_columns
        The number of columns on the left that label the rows.
    parts
        How real numbers make complex ones: "pairs" for re, im, re, im, or "halves" for re, re,
        im, im.
    shape
        The size of each matrix, as in "8x4". The entries fill such matrices row by row.
    """

    header_rows: int | None = None
    index_columns: int | None = None
    parts: str | None = None
    shape: str | None = None

    @classmethod
    def from_options(cls, flag_prefix: str, **options: Any) -> "StatedLayout":
        """Parse the options as the user typed them.

        An error names an option with `flag_prefix` in front, as in --y-header-rows for "--y-".
        """
        parsed = {}
        for name, value in options.items():
            if value is not None:
                parse, _ = OPTIONS[name]
                parsed[name] = parse(value, flag_prefix + name.replace("_", "-"))
        return cls(**parsed)

    @property
    def sides(self) -> tuple[int, ...]:
        """The rows and columns of the stated shape, or () if no shape is stated."""
        return tuple(map(int, self.shape.split("x"))) if self.shape else ()

    @property
    def numbers_per_matrix(self) -> int:
        """The count of numbers that the file needs for one matrix, or 0 if no shape is stated."""
        if not self.shape:
            return 0
        entries = math.prod(self.sides)
        return 2 * entries if self.parts else entries

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Apply `parts` and then `shape` to an array, each only if it is stated.

        With a shape of m x n, the result is (count, m, n), or (m, n) if there is one matrix.
        """
        if self.parts:
            values = self._join_parts(values)
        if not self.shape:
            return values
        if values.size % math.prod(self.sides):
            advice = "" if self.parts else ", or give parts if they are real and imaginary parts"
            raise InputError(
                f"its {values.size:,} entries do not fill matrices of {self.shape}: check the "
                f"shape, header_rows and index_columns{advice}"
            )
        stack = values.reshape(-1, *self.sides)
        return stack[0] if len(stack) == 1 else stack

    def _join_parts(self, values: np.ndarray) -> np.ndarray:
        """Return complex numbers from the parts along the last axis that is longer than 1."""
        if np.iscomplexobj(values):
            raise InputError("its numbers are complex already: leave parts out")
        axis = max((k for k, length in enumerate(values.shape) if length > 1), default=None)
        count = 1 if axis is None else values.shape[axis]
        if axis is None or count % 2:
            raise InputError(
                f"{count} numbers side by side make no {self.parts} of real and imaginary parts: "
                "if one is a label, give index_columns"
            )
        slices = np.moveaxis(values, axis, 0)
        if self.parts == "pairs":
            real, imaginary = slices[::2], slices[1::2]
        else:
            real, imaginary = slices[: count // 2], slices[count // 2 :]
        return np.asarray(np.moveaxis(real + 1j * imaginary, 0, axis))
