"""Read Octave's text format, which its `save` writes by default, even to a .mat file.

Each variable is a block, which has a header of `# key: value` lines and then a body:

    # name: H
    # type: matrix
    # rows: 1
    # columns: 2
     0.5 1.5

The blocks of the items in a cell array or a struct follow the block of their owner.
"""

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from sweep.matrix_files.contents import CellArray, Item, Numbers, Other, Struct

# The empty place before a block's first two lines, "# name: H" and "# type: matrix".
_BLOCK_START = re.compile(r"^(?=[#%] name: .*\n[#%] type: )", re.MULTILINE)
# A line of a header, such as "# rows: 4". The groups are the key and the value.
_HEADER_LINE = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
# Any line that begins with # or %, and so is no part of a body.
_COMMENT = re.compile(r"^[#%].*$", re.MULTILINE)
# A type that holds numbers, such as "scalar", "int32 matrix" or "sparse complex matrix".
_NUMERIC_TYPE = re.compile(r"((float|complex|sparse|diagonal|bool|u?int\d+) )*(matrix|scalar)|bool")


def is_octave(start: str) -> bool:
    """Return whether a block begins near the start of a text."""
    return _BLOCK_START.search(start, endpos=4096) is not None


def list_variables(text: str) -> dict[str, Item]:
    """Describe the variables of a whole file."""
    blocks = iter(_BLOCK_START.split(text)[1:])
    return dict(_read_variable(block, blocks) for block in blocks)


def _read_variable(block: str, following: Iterator[str]) -> tuple[str, Item]:
    """Return the name and the item of a block. Take the blocks of inner items from `following`."""
    header = {key: value.strip() for key, value in _HEADER_LINE.findall(block)}
    name = header["name"]
    kind = header["type"].removeprefix("global ")
    body = _COMMENT.sub("", block).strip()
    if "ndims" in header:
        shape_line, _, body = body.partition("\n")
        shape = tuple(map(int, shape_line.split()))
    else:
        shape = int(header.get("rows", 1)), int(header.get("columns", 1))

    def take_members(count: int) -> list[tuple[str, Item]]:
        return [_read_variable(next(following), following) for _ in range(count)]

    if kind == "cell":
        items = [item for _, item in take_members(math.prod(shape))]
        return name, CellArray(lambda: items)
    if kind.endswith("struct") or kind in ("class", "function handle"):
        # Even unusable members are taken, or they would pass for variables of the file.
        members = dict(take_members(int(header.get("length", 0))))
        if kind == "scalar struct":
            return name, Struct(lambda: members)
        if kind == "struct":
            return name, _struct_array(members)
    if _NUMERIC_TYPE.fullmatch(kind):
        return name, Numbers(shape, partial(_parse_values, body, kind, shape, header))
    if kind.endswith("string"):
        return name, Other(kind, lambda: [row for row in body.split("\n") if row])
    return name, Other(kind)


def _struct_array(fields: dict[str, Item]) -> CellArray:
    """Return a struct array from its fields, each a cell array with an item for each struct."""
    by_field = [item.load() for item in fields.values() if isinstance(item, CellArray)]
    records = [dict(zip(fields, row, strict=True)) for row in zip(*by_field, strict=True)]
    return CellArray(lambda: [Struct(record.copy) for record in records], is_struct_array=True)


def _parse_values(
    body: str, kind: str, shape: tuple[int, ...], header: dict[str, str]
) -> np.ndarray:
    """Return the dense array that the body of a numeric block gives."""
    # A complex number is written (real,imaginary), and a missing value NA.
    fields = body.replace("NA", "NaN").translate(str.maketrans("(,)", "   ")).split()
    numbers = np.array(fields, dtype=np.float64)
    dtype = np.complex128 if "complex" in kind else np.float64
    if "sparse" in kind:  # each line has a row and a column, both from 1, and then a value
        entries = numbers.reshape(int(header["nnz"]), 4 if "complex" in kind else 3)
        rows, columns = entries[:, :2].T.astype(np.intp) - 1
        values = entries[:, 2:].flatten().view(dtype)
    elif "diagonal" in kind:
        rows = columns = np.arange(min(shape))
        values = numbers.view(dtype).reshape(min(shape))
    else:  # an array with `ndims` is listed column by column, and a plain matrix row by row
        return numbers.view(dtype).reshape(shape, order="F" if "ndims" in header else "C")
    dense = np.zeros(shape, dtype)
    dense[rows, columns] = values
    return dense
