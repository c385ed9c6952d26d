"""Octave's text format, which its `save` writes by default, also to a .mat file.

Each variable is a block: lines of the form `# key: value`, then its numbers. The blocks of the
items in a cell array or a struct follow that of their owner.
"""

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from sweep.matrix_files.contents import CellArray, Item, Numbers, Other, Struct

_START = re.compile(r"^(?=[#%] name: .*\n[#%] type: )", re.MULTILINE)
_FIELD = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^[#%].*$", re.MULTILINE)
_NUMERIC = re.compile(r"((float|complex|sparse|diagonal|bool|u?int\d+) )*(matrix|scalar)|bool")


def recognises(text: str) -> bool:
    return _START.search(text, endpos=4096) is not None


def variables(text: str) -> dict[str, Item]:
    blocks = iter(_START.split(text)[1:])
    return dict(_variable(block, blocks) for block in blocks)


def _variable(block: str, following: Iterator[str]) -> tuple[str, Item]:
    fields = {key: value.strip() for key, value in _FIELD.findall(block)}
    name, kind = fields["name"], fields["type"].removeprefix("global ")
    body = _COMMENT.sub("", block).strip()
    if "ndims" in fields:
        first_line, _, body = body.partition("\n")
        shape = tuple(map(int, first_line.split()))
    else:
        shape = int(fields.get("rows", 1)), int(fields.get("columns", 1))

    def members(count: int) -> list[tuple[str, Item]]:
        return [_variable(next(following), following) for _ in range(count)]

    if kind == "cell":
        items = [item for _, item in members(math.prod(shape))]
        return name, CellArray(lambda: items)
    if kind.endswith("struct") or kind in ("class", "function handle"):
        found = dict(members(int(fields.get("length", 0))))
        if kind == "scalar struct":
            return name, Struct(lambda: found)
        if kind == "struct":  # each field is a cell array, with an item for each element
            columns = [item.load() for item in found.values() if isinstance(item, CellArray)]
            rows = [dict(zip(found, row, strict=True)) for row in zip(*columns, strict=True)]
            return name, CellArray(lambda: [Struct(row.copy) for row in rows], True)
    if _NUMERIC.fullmatch(kind):
        return name, Numbers(shape, partial(_values, body, kind, shape, fields))
    if kind.endswith("string"):
        return name, Other(kind, lambda: [row for row in body.split("\n") if row])
    return name, Other(kind)


def _values(body: str, kind: str, shape: tuple[int, ...], fields: dict[str, str]) -> np.ndarray:
    # A complex number is written (real,imaginary), and a missing value NA.
    words = body.replace("NA", "NaN").translate(str.maketrans("(,)", "   ")).split()
    numbers = np.array(words, dtype=np.float64)
    dtype = np.complex128 if "complex" in kind else np.float64
    if "sparse" in kind:
        entries = numbers.reshape(int(fields["nnz"]), 4 if "complex" in kind else 3)
        rows, columns = entries[:, :2].T.astype(np.intp) - 1
        values = entries[:, 2:].flatten().view(dtype)
    elif "diagonal" in kind:
        rows = columns = np.arange(min(shape))
        values = numbers.view(dtype).reshape(min(shape))
    else:
        return numbers.view(dtype).reshape(shape, order="F" if "ndims" in fields else "C")
    dense = np.zeros(shape, dtype)
    dense[rows, columns] = values
    return dense
