"""Check the framing of a MATLAB v5 to v7 variable before SciPy reads it.

SciPy's compiled reader trusts the file: a wrong type code crashes the interpreter, and a wrong
size is allocated. A variable is a tree of elements, each a type code, a length and a payload.
An array's payload is its flags, its shape, its name and then its parts.

MATLAB v4 to v7 files, read by SciPy.

MATLAB v7.3 files: HDF5 with reversed axes, read by h5py.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from sweep import limits
from sweep.errors import InputError, install_command
from sweep.matrix_files.contents import (
    CellArray,
    Item,
    Numbers,
    Other,
    Struct,
    check_size,
    too_large,
)

_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800


def check_variable(file: bytes) -> None:
    """Raise unless the one variable in `file` is whole and within the size limit."""
    order = "<" if file[126:128] == b"IM" else ">"
    kind, payload = next(_elements(memoryview(file)[_HEADER_BYTES:], order))
    if kind == _COMPRESSED:
        _, payload = next(_elements(_unpacked(payload, order), order))
    _check_array(payload, order)


def _unpacked(payload: memoryview, order: str) -> memoryview:
    _, length = struct.unpack(f"{order}2I", zlib.decompressobj().decompress(payload[:4096], 8))
    if length > limits.MATRIX_FILE_BYTES:
        raise too_large("the unpacked variable")
    return memoryview(zlib.decompressobj().decompress(payload, 8 + length))


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, length = struct.unpack_from(f"{order}2I", data, position)
        start, end = position + 8, position + 8 + length + -length % 8
        if kind >> 16:  # up to four bytes of payload share the eight bytes of their tag
            kind, length, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        # Some writers overstate the length of an array; its parts show whether it is whole.
        if kind != _ARRAY and start + length > min(end, len(data)):
            raise ValueError("a variable ends early")
        yield kind, data[start : start + length]
        position = end


def _check_array(payload: memoryview, order: str) -> None:
    if not payload:
        return  # an empty cell
    elements = list(_elements(payload, order))
    arrays = [part for kind, part in elements if kind == _ARRAY]
    values = [part for kind, part in elements if kind in _VALUE_TYPES]
    flags, _ = struct.unpack(f"{order}2I", values[0])
    array_class = flags & 0xFF
    is_complex = bool(flags & _COMPLEX_FLAG)

    if array_class in (_FUNCTION, _OPAQUE):
        expected = len(values), 1
    else:
        shape = struct.unpack(f"{order}{len(values[1]) // 4}I", values[1])
        check_size(shape, 16 if is_complex else 8)
        if len(shape) < 2:
            raise ValueError("a variable has no shape")
        if array_class == _CELL:
            expected = 3, math.prod(shape)
        elif array_class in (_STRUCT, _OBJECT):
            (name_length,) = struct.unpack(f"{order}I", values[-2])
            fields = len(values[-1]) // name_length
            expected = 5 + (array_class == _OBJECT), fields * math.prod(shape)
        else:
            expected = (6 if array_class == _SPARSE else 4) + is_complex, 0
    if (len(values), len(arrays)) != expected or len(elements) != sum(expected):
        raise ValueError("the parts of a variable do not match its header")
    for array in arrays:
        _check_array(array, order)


NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def is_matlab(data: bytes) -> bool:
    return _is_v5(data) or _is_v4(data)


def matlab_variables(data: bytes) -> dict[str, Item]:
    from scipy.io.matlab import varmats_from_mat, whosmat

    if not _is_v5(data):
        listing = whosmat(io.BytesIO(data))
        return {name: _variable(data, name, shape, kind) for name, shape, kind in listing}
    found: dict[str, Item] = {}
    # One file for each variable, so that only those in use are unpacked and checked.
    for name, file in varmats_from_mat(io.BytesIO(data)):
        if not name:
            continue  # MATLAB's private store for objects
        try:
            [(_, shape, kind)] = whosmat(file)
        except TypeError:  # strings, tables and other objects have no shape for SciPy to list
            shape, kind = (), "object"
        found[name] = _variable(file.getvalue(), name, shape, kind)
    return found


def _is_v5(data: bytes) -> bool:
    """Versions 5 to 7 end their header with a version number and a byte-order mark."""
    return data[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def _is_v4(data: bytes) -> bool:
    """Version 4 has no signature, only a header of five integers with few valid values."""
    if len(data) < 20:
        return False
    for order, base in ("<", 0), (">", 1000):
        kind, _, _, is_complex, name_length = struct.unpack_from(f"{order}5I", data)
        if base <= kind <= base + 52 and is_complex <= 1 and 0 < name_length < 256:
            return True
    return False


def _variable(data: bytes, name: str, shape: tuple[int, ...], kind: str) -> Item:
    @cache
    def load() -> Any:
        from scipy.io import loadmat

        if _is_v5(data):
            check_variable(data)
        return loadmat(io.BytesIO(data), variable_names=[name])[name]

    if kind in NUMERIC_CLASSES:
        return Numbers(shape, lambda: _dense(load()))
    return _container(load, shape, kind)


def _container(load: Callable[[], Any], shape: tuple[int, ...], kind: str) -> Item:
    if kind == "cell":
        return CellArray(lambda: [_item(value) for value in load().ravel(order="F")])
    if kind == "struct" and math.prod(shape) == 1:
        return Struct(lambda: _fields(load().flat[0]))
    if kind == "struct":
        return CellArray(lambda: [Struct(partial(_fields, one)) for one in load().ravel("F")], True)
    if kind == "char":
        return Other(kind, lambda: list(map(str, load().ravel())))
    return Other(kind)


def _fields(record: Any) -> dict[str, Item]:
    names = () if record is None else record.dtype.names  # None is a struct with no fields
    return {name: _item(record[name]) for name in names}


def _item(value: Any) -> Item:
    if value is None:
        return Other("struct")
    if value.dtype.kind in "biufc":
        return Numbers(value.shape, partial(_dense, value))
    kind = {"U": "char", "O": "cell", "V": "struct"}.get(value.dtype.kind, "object")
    return _container(lambda: value, value.shape, kind if type(value) is np.ndarray else "object")


def _dense(value: Any) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    sparse = value.tocsc()
    sparse.check_format(full_check=True)  # toarray trusts the indices
    if np.any(np.diff(sparse.indptr) < 0):
        raise ValueError("the columns of a sparse matrix are out of order")
    return np.asarray(sparse.toarray())


def is_matlab_hdf5(data: bytes) -> bool:
    return data[124:128] in (b"\x00\x02IM", b"\x02\x00MI")


@contextmanager
def hdf5_variables(data: bytes) -> Iterator[dict[str, Item]]:
    """Keep the file open while its variables are in use."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            "a MATLAB v7.3 file needs h5py; save the file with save -v7, or run "
            + install_command("h5py")
        ) from None
    with h5py.File(io.BytesIO(data)) as file:
        # Names such as #refs# are MATLAB's own, and hold the contents of cells.
        yield {name: _hdf5_item(file, file[name]) for name in file if not name.startswith("#")}


def _hdf5_item(file: Any, node: Any) -> Item:
    kind = node.attrs.get("MATLAB_class", "no MATLAB class")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if node.attrs.get("MATLAB_empty"):
        return Other("empty")
    if kind == "cell":
        check_size(node.shape)
        return CellArray(lambda: [_hdf5_item(file, file[reference]) for reference in node[()].flat])
    if kind == "struct":
        return _struct(file, node)
    if kind == "char":
        return Other(kind, lambda: ["".join(map(chr, row)) for row in _values(node).T])
    if kind not in NUMERIC_CLASSES:
        return Other(kind)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return Numbers(shape, lambda: _sparse(node, shape))
    return Numbers(node.shape[::-1], lambda: _values(node).T)


def _struct(file: Any, group: Any) -> Item:
    """In a struct array, each field is an array of references with no class of its own."""
    if not len(group) or any("MATLAB_class" in group[name].attrs for name in group):
        return Struct(lambda: {name: _hdf5_item(file, group[name]) for name in group})

    def element(references: dict[str, Any]) -> Item:
        return Struct(lambda: {name: _hdf5_item(file, file[to]) for name, to in references.items()})

    def load() -> list[Item]:
        for name in group:
            check_size(group[name].shape)
        fields = zip(*(group[name][()].flat for name in group), strict=True)
        return [element(dict(zip(group, references, strict=True))) for references in fields]

    return CellArray(load, True)


def _values(dataset: Any) -> np.ndarray:
    dtype = dataset.dtype
    part = dtype["real"] if dtype.names else dtype
    # The parts of a damaged complex type can overlap, and h5py then writes past its buffer.
    if part.kind not in "biuf" or dtype not in (part, np.dtype([("real", part), ("imag", part)])):
        raise ValueError("a variable has an invalid type")
    check_size(dataset.shape, dtype.itemsize)
    values = dataset[()]
    return np.asarray(values["real"] + 1j * values["imag"] if dtype.names else values)


def _sparse(group: Any, shape: tuple[int, int]) -> np.ndarray:
    """Expand compressed columns: `jc` says where each column starts in `ir` and `data`."""
    if "data" not in group:
        return np.zeros(shape)
    values, rows, starts = (_values(group[name]) for name in ("data", "ir", "jc"))
    columns = np.searchsorted(starts, np.arange(len(values)), side="right") - 1
    check_size(shape, values.itemsize)
    dense = np.zeros(shape, values.dtype)
    dense[rows, columns] = values
    return dense
