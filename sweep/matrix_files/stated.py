"""What a user can say of a file's layout, so that the reader need not guess it."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep.errors import InputError, unknown
from sweep.matrix_files.text.fields import HEAD
from sweep.values import Arguments, Whole

_PARTS = ("pairs", "halves")


def _parts(value: Any, what: str) -> str:
    if (word := str(value).strip().lower()) not in _PARTS:
        raise InputError(unknown(what, str(value), _PARTS))
    return word


def _shape(value: Any, what: str) -> str:
    if not (found := re.fullmatch(r"\s*(\d{1,9})\s*[xX*\u00d7]\s*(\d{1,9})\s*", str(value))):
        raise InputError(f"{what} must be rows x columns, as in 8x4, not {value!r}")
    return "x".join(str(Whole(1, limits.MATRICES)(side, what)) for side in found.groups())


OPTIONS: Arguments = {
    "header_rows": (Whole(0, HEAD - 1), None),
    "index_columns": (Whole(0, limits.N), None),
    "parts": (_parts, None),
    "shape": (_shape, None),
}


class Stated(NamedTuple):
    """Each option that is given switches off the guess at that thing."""

    header_rows: int | None = None
    index_columns: int | None = None
    parts: str | None = None
    shape: str | None = None

    @classmethod
    def read(cls, flag: str, **given: Any) -> "Stated":
        """From options as they were typed. `flag` starts their names on the command line."""
        names = {key: flag + key.replace("_", "-") for key in given}
        return cls(**{k: OPTIONS[k][0](x, names[k]) for k, x in given.items() if x is not None})

    @property
    def sides(self) -> tuple[int, ...]:
        """Of `shape`, if it is given."""
        return tuple(map(int, self.shape.split("x"))) if self.shape else ()

    @property
    def numbers(self) -> int:
        """The real numbers in one matrix of that shape, or 0."""
        return math.prod(self.sides) * (2 if self.parts else 1) if self.shape else 0

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Join the parts, and cut the entries into matrices row by row."""
        if self.parts:
            values = self._joined(values)
        if not self.shape:
            return values
        if values.size % math.prod(self.sides):
            advice = ", or give parts if they are real and imaginary parts" * (not self.parts)
            raise InputError(
                f"its {values.size:,} entries do not fill matrices of {self.shape}: check the "
                f"shape, header_rows and index_columns{advice}"
            )
        stack = values.reshape(-1, *self.sides)
        return stack[0] if len(stack) == 1 else stack

    def _joined(self, values: np.ndarray) -> np.ndarray:
        """The parts lie along the last axis that is longer than 1."""
        if np.iscomplexobj(values):
            raise InputError("its numbers are complex already: leave parts out")
        axis = max((k for k, length in enumerate(values.shape) if length > 1), default=None)
        if axis is None or values.shape[axis] % 2:
            count = 1 if axis is None else values.shape[axis]
            raise InputError(
                f"{count} numbers side by side make no {self.parts} of real and imaginary parts: "
                "if one is a label, give index_columns"
            )
        lines, half = np.moveaxis(values, axis, 0), values.shape[axis] // 2
        real, imaginary = (
            (lines[::2], lines[1::2]) if self.parts == "pairs" else (lines[:half], lines[half:])
        )
        return np.asarray(np.moveaxis(real + 1j * imaginary, 0, axis))
