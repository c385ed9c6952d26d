"""Matrix Market files, read by SciPy once their lines are checked: it passes over stray text."""

import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files.contents import Reading
from sweep.matrix_files.text.fields import Line, number

_BANNER = re.compile(
    r"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)\s"
)


def recognises(start: str) -> bool:
    return re.match(r"\s*%+\s*MatrixMarket\b", start, re.IGNORECASE) is not None


def array(start: str, lines: Iterator[Line], reading: Reading) -> np.ndarray:
    from scipy.io import mmread

    banner = _BANNER.match(start.lower())
    lines = (line for line in lines if not line.is_comment)
    first = next(lines, None)
    size = first.text.split() if first else []
    is_sparse = banner is not None and banner[1] == "coordinate"
    if not (banner and first and len(size) == 2 + is_sparse and all(map(str.isdigit, size))):
        raise InputError(
            "a Matrix Market file begins with a line such as '%%MatrixMarket matrix array real "
            "general' and then one with its size; correct them"
        )
    layout, field, symmetry = banner.groups()
    m, n, *listed = map(int, size)
    reading.check_limits(m, n, first.number)
    half = m * (m - 1) // 2 + m * (symmetry != "skew-symmetric")
    count = listed[0] if is_sparse else m * n if symmetry == "general" else half
    width = 2 * is_sparse + {"complex": 2, "pattern": 0}.get(field, 1)
    rows = [_checked(line, width, 2 * is_sparse) for line in islice(lines, count + 1)]
    if len(rows) != count or 0 in (m, n) or (symmetry != "general" and m != n):
        raise InputError(
            f"{first} announces a {symmetry} matrix with {count:,} entries, but "
            f"{'more' if len(rows) > count else len(rows)} follow; correct it, or copy the file "
            "again"
        )
    field = field if field in ("complex", "pattern") else "real"
    head = [f"%%MatrixMarket matrix {layout} {field} {symmetry}", " ".join(size)]
    matrix = mmread(io.BytesIO("\n".join([*head, *rows, ""]).encode()))
    if not is_sparse:
        return np.asarray(matrix)
    if np.unique([matrix.row, matrix.col], axis=1).shape[1] < matrix.nnz:
        raise InputError(
            "an entry is listed twice; list each once, and of a symmetric matrix only one triangle"
        )
    return np.asarray(matrix.toarray())


def _checked(line: Line, width: int, places: int) -> str:
    fields = line.text.split()
    values = [number(field) for field in fields[places:] if "," not in field]
    is_placed = all(field.isascii() and field.isdigit() for field in fields[:places])
    if len(fields) != width or not is_placed or [*map(type, values)] != [float] * (width - places):
        raise InputError(f"{line} is not the {width} plain numbers of an entry; correct it")
    return " ".join([*fields[:places], *map(repr, values)])
