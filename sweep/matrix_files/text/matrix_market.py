"""Read Matrix Market files.

A file has a banner, a line with the size, and then one entry a line:

    %%MatrixMarket matrix coordinate real general
    2 2 1
    1 2 0.5

In the layout `coordinate`, the size line ends with the count of entries, and each entry begins
with its row and column. The layout `array` has neither. SciPy builds the matrix, but it passes
over stray text, so every line is checked here first.
"""

import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files.contents import Reading, check_size
from sweep.matrix_files.text.fields import Line, parse_number

# The start of a banner, "%%MatrixMarket", whether or not the rest of it is right.
_BANNER_START = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)
# A whole banner in lower case. The groups are the layout, the type of the values and the symmetry.
_BANNER = re.compile(
    r"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)\s"
)
# How many numbers give one value. A pattern lists only the places of its ones.
_NUMBERS_PER_VALUE = {"real": 1, "complex": 2, "pattern": 0}


def is_matrix_market(start: str) -> bool:
    """Return whether the start of a text claims that the text is a Matrix Market file."""
    return _BANNER_START.match(start) is not None


def read_array(start: str, lines: Iterator[Line], reading: Reading) -> np.ndarray:
    """Return the dense matrix of a file, given the start of its text and all of its lines."""
    from scipy.io import mmread

    banner = _BANNER.match(start.lower())
    lines = (line for line in lines if not line.is_comment)
    size_line = next(lines, None)
    size = size_line.text.split() if size_line else []
    is_sparse = banner is not None and banner[1] == "coordinate"
    is_valid_size = len(size) == (3 if is_sparse else 2) and all(map(str.isdigit, size))
    if not (banner and size_line and is_valid_size):
        raise InputError(
            "a Matrix Market file begins with a line such as '%%MatrixMarket matrix array real "
            "general' and then one with its size; correct them"
        )
    layout, value_type, symmetry = banner.groups()
    if value_type in ("double", "integer"):
        value_type = "real"
    m, n, *announced = map(int, size)
    reading.check_limits(m, n, size_line.number)
    check_size((m, n))  # a stated shape lifts those limits, and the matrix is made dense

    count = announced[0] if is_sparse else _dense_entry_count(m, n, symmetry)
    index_count = 2 if is_sparse else 0
    width = index_count + _NUMBERS_PER_VALUE[value_type]
    entries = [_checked_entry(line, width, index_count) for line in islice(lines, count + 1)]
    if len(entries) != count or 0 in (m, n) or (symmetry != "general" and m != n):
        raise InputError(
            f"{size_line} announces a {symmetry} matrix with {count:,} entries, but "
            f"{'more' if len(entries) > count else len(entries)} follow; correct it, or copy the "
            "file again"
        )

    head = [f"%%MatrixMarket matrix {layout} {value_type} {symmetry}", " ".join(size)]
    matrix = mmread(io.BytesIO("\n".join([*head, *entries, ""]).encode()))
    if not is_sparse:
        return np.asarray(matrix)
    distinct_places = np.unique([matrix.row, matrix.col], axis=1).shape[1]
    if distinct_places < matrix.nnz:
        raise InputError(
            "an entry is listed twice; list each once, and of a symmetric matrix only one triangle"
        )
    return np.asarray(matrix.toarray())


def _dense_entry_count(m: int, n: int, symmetry: str) -> int:
    """Return how many entries the layout `array` lists. With a symmetry, that is one triangle."""
    if symmetry == "general":
        return m * n
    below_diagonal = m * (m - 1) // 2
    return below_diagonal if symmetry == "skew-symmetric" else below_diagonal + m


def _checked_entry(line: Line, width: int, index_count: int) -> str:
    """Return a line respelled for SciPy, if it has `width` numbers and begins with its indices."""
    fields = line.text.split()
    indices = fields[:index_count]
    values = [None if "," in field else parse_number(field) for field in fields[index_count:]]
    are_indices = all(index.isascii() and index.isdigit() for index in indices)
    are_real = all(isinstance(value, float) for value in values)
    if len(fields) != width or not are_indices or not are_real:
        raise InputError(f"{line} is not the {width} plain numbers of an entry; correct it")
    return " ".join([*indices, *map(repr, values)])
