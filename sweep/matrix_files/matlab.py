"""MATLAB v4 to v7 files, read by SciPy."""

import io
import math
import struct
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from sweep.matrix_files.contents import CellArray, Item, Numbers, Other, Struct
from sweep.matrix_files.matlab_check import check_variable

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
