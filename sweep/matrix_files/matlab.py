"""List the variables of MATLAB's .mat files, and load them on request.

SciPy reads versions 4 to 7, of which 5 to 7 share one layout, called v5 here. SciPy's compiled
reader trusts the file: a wrong type code crashes the interpreter, and a wrong size is allocated.
So the framing of a v5 variable is checked first. Such a variable is a tree of elements, each a tag
(a type code and a length) and a payload. The payload of an array is more elements: its flags, its
shape, its name, and then its values or the arrays inside it.

Version 7.3 is HDF5 with the axes reversed, and h5py reads it.

A variable's `kind` is its MATLAB class, such as "double", "cell" or "struct".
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
    too_large_error,
)

# The kinds of variables that hold numbers.
_NUMERIC_KINDS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# From version 5 on, a file has a header that ends with the version and a mark of the byte order.
_HEADER_BYTES = 128
_V5_ENDINGS = (b"\x00\x01IM", b"\x01\x00MI")
_V73_ENDINGS = (b"\x00\x02IM", b"\x02\x00MI")
# The type codes of v5 elements: an array, a compressed element, and plain numbers or characters.
_ARRAY_TYPE = 14
_COMPRESSED_TYPE = 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The codes of a v5 array's class, which is the lowest byte of its flags.
_CELL_CLASS = 1
_STRUCT_CLASS = 2
_OBJECT_CLASS = 3
_SPARSE_CLASS = 5
_FUNCTION_CLASS = 16
_OPAQUE_CLASS = 17
# The bit of a v5 array's flags that says that it has an imaginary part.
_COMPLEX_FLAG = 0x800


# Versions 4 to 7


def is_v4_to_v7(head: bytes) -> bool:
    """Return whether the first bytes of a file are those of a .mat file that SciPy reads."""
    return _is_v5(head) or _is_v4(head)


def list_variables(data: bytes) -> dict[str, Item]:
    """Describe the variables of a whole file of version 4 to 7."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    if not _is_v5(data):
        listing = whosmat(io.BytesIO(data))
        return {name: _variable_item(data, name, shape, kind) for name, shape, kind in listing}
    variables: dict[str, Item] = {}
    # Each variable becomes a file of its own, so that only those in use are unpacked and checked.
    for name, file in varmats_from_mat(io.BytesIO(data)):
        if not name:
            continue  # MATLAB's private store for objects
        try:
            [(_, shape, kind)] = whosmat(file)
        except TypeError:  # strings, tables and other objects have no shape for SciPy to list
            shape = ()
            kind = "object"
        variables[name] = _variable_item(file.getvalue(), name, shape, kind)
    return variables


def _is_v5(head: bytes) -> bool:
    return head[124:_HEADER_BYTES] in _V5_ENDINGS


def _is_v4(head: bytes) -> bool:
    """Return whether a file begins as version 4 does.

    That version has no signature. It begins with five integers, three of which have few valid
    values: the type code, the complex flag and the length of the name.
    """
    if len(head) < 20:
        return False
    # The thousands of the type code give the byte order, and its tens and units the storage.
    for order, base in ("<", 0), (">", 1000):
        type_code, _, _, complex_flag, name_length = struct.unpack_from(f"{order}5I", head)
        if base <= type_code <= base + 52 and complex_flag <= 1 and 0 < name_length < 256:
            return True
    return False


def _variable_item(data: bytes, name: str, shape: tuple[int, ...], kind: str) -> Item:
    """Return the item for a variable of the file `data`. SciPy loads it when it is first used."""

    @cache
    def load() -> Any:
        from scipy.io import loadmat

        if _is_v5(data):
            _check_variable(data)
        return loadmat(io.BytesIO(data), variable_names=[name])[name]

    if kind in _NUMERIC_KINDS:
        return Numbers(shape, lambda: _dense(load()))
    return _non_numeric_item(load, shape, kind)


def _non_numeric_item(load: Callable[[], Any], shape: tuple[int, ...], kind: str) -> Item:
    """Return the item for a cell array, a struct, text or an object, which `load` returns."""

    def load_structs() -> list[Item]:
        return [Struct(partial(_struct_fields, record)) for record in load().ravel(order="F")]

    if kind == "cell":
        return CellArray(lambda: [_inner_item(value) for value in load().ravel(order="F")])
    if kind == "struct" and math.prod(shape) == 1:
        return Struct(lambda: _struct_fields(load().flat[0]))
    if kind == "struct":
        return CellArray(load_structs, is_struct_array=True)
    if kind == "char":
        return Other(kind, lambda: list(map(str, load().ravel())))
    return Other(kind)


def _struct_fields(record: Any) -> dict[str, Item]:
    names = () if record is None else record.dtype.names  # None is a struct with no fields
    return {name: _inner_item(record[name]) for name in names}


def _inner_item(value: Any) -> Item:
    """Return the item for a value that SciPy has loaded as part of a cell array or a struct."""
    if value is None:
        return Other("struct")
    if value.dtype.kind in "biufc":
        return Numbers(value.shape, partial(_dense, value))
    kind = "object"  # SciPy gives MATLAB's objects as subclasses of ndarray
    if type(value) is np.ndarray:
        kind = {"U": "char", "O": "cell", "V": "struct"}.get(value.dtype.kind, "object")
    return _non_numeric_item(lambda: value, value.shape, kind)


def _dense(value: Any) -> np.ndarray:
    """Return an array as it is, or expand a sparse matrix once its indices are checked."""
    if isinstance(value, np.ndarray):
        return value
    sparse = value.tocsc()
    sparse.check_format(full_check=True)  # toarray trusts the indices
    if np.any(np.diff(sparse.indptr) < 0):
        raise ValueError("the columns of a sparse matrix are out of order")
    return np.asarray(sparse.toarray())


# The framing of a v5 variable. `order` is the byte order, as `struct` spells it.


def _check_variable(data: bytes) -> None:
    """Raise unless the only variable of a v5 file is whole and within the size limit."""
    order = "<" if data[126:_HEADER_BYTES] == b"IM" else ">"
    type_code, payload = next(_elements(memoryview(data)[_HEADER_BYTES:], order))
    if type_code == _COMPRESSED_TYPE:
        _, payload = next(_elements(_decompress(payload, order), order))
    _check_array(payload, order)


def _decompress(payload: memoryview, order: str) -> memoryview:
    """Return the element inside a compressed one, unless its tag says that it is too large."""
    tag = zlib.decompressobj().decompress(payload[:4096], 8)
    _, length = struct.unpack(f"{order}2I", tag)
    if length > limits.MATRIX_FILE_BYTES:
        raise too_large_error("the unpacked variable")
    return memoryview(zlib.decompressobj().decompress(payload, 8 + length))


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and the payload of each element in a run of elements."""
    position = 0
    while position < len(data):
        type_code, length = struct.unpack_from(f"{order}2I", data, position)
        if type_code >> 16:  # up to four bytes of payload share the eight bytes of their tag
            length = type_code >> 16
            type_code &= 0xFFFF
            start = position + 4
            end = position + 8
        else:
            padding = -length % 8
            start = position + 8
            end = start + length + padding
        # Some writers overstate the length of an array; its parts show whether it is whole.
        if type_code != _ARRAY_TYPE and start + length > min(end, len(data)):
            raise ValueError("a variable ends early")
        yield type_code, data[start : start + length]
        position = end


def _check_array(payload: memoryview, order: str) -> None:
    """Raise unless an array, and each array inside it, has just the elements that it announces."""
    if not payload:
        return  # an empty cell
    elements = list(_elements(payload, order))
    arrays = [part for type_code, part in elements if type_code == _ARRAY_TYPE]
    values = [part for type_code, part in elements if type_code in _VALUE_TYPES]
    expected = _expected_counts(values, order)
    if (len(values), len(arrays)) != expected or len(elements) != sum(expected):
        raise ValueError("the parts of a variable do not match its header")
    for array in arrays:
        _check_array(array, order)


def _expected_counts(values: list[memoryview], order: str) -> tuple[int, int]:
    """Return how many plain elements, and how many inner arrays, an array must have.

    `values` are the payloads of the array's plain elements. Refuse a shape that is too large.
    """
    flags, _ = struct.unpack(f"{order}2I", values[0])
    array_class = flags & 0xFF
    is_complex = bool(flags & _COMPLEX_FLAG)
    if array_class in (_FUNCTION_CLASS, _OPAQUE_CLASS):
        return len(values), 1

    shape = struct.unpack(f"{order}{len(values[1]) // 4}I", values[1])
    check_size(shape, 16 if is_complex else 8)
    if len(shape) < 2:
        raise ValueError("a variable has no shape")
    # Each count begins with three elements: the flags, the shape and the name.
    if array_class == _CELL_CLASS:
        return 3, math.prod(shape)
    if array_class in (_STRUCT_CLASS, _OBJECT_CLASS):
        # Then come an object's class name, the length of a field's name, and the fields' names.
        (name_length,) = struct.unpack(f"{order}I", values[-2])
        field_count = len(values[-1]) // name_length
        value_count = 6 if array_class == _OBJECT_CLASS else 5
        return value_count, field_count * math.prod(shape)
    # Then come a sparse matrix's two lists of indices, the real part, and any imaginary part.
    value_count = 6 if array_class == _SPARSE_CLASS else 4
    if is_complex:
        value_count += 1
    return value_count, 0


# Version 7.3. A node is a dataset or a group of the open HDF5 `file`.


def is_v73(head: bytes) -> bool:
    """Return whether the first bytes of a file are those of a .mat file of version 7.3."""
    return head[124:_HEADER_BYTES] in _V73_ENDINGS


@contextmanager
def open_v73_variables(data: bytes) -> Iterator[dict[str, Item]]:
    """Describe the variables of a whole v7.3 file, and keep it open while they are in use."""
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
    """Return the item for a node, by the MATLAB class that its attributes give."""
    kind = node.attrs.get("MATLAB_class", "no MATLAB class")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if node.attrs.get("MATLAB_empty"):
        return Other("empty")
    if kind == "cell":
        check_size(node.shape)
        return CellArray(lambda: [_hdf5_item(file, file[reference]) for reference in node[()].flat])
    if kind == "struct":
        return _hdf5_struct(file, node)
    if kind == "char":
        return Other(kind, lambda: ["".join(map(chr, row)) for row in _hdf5_values(node).T])
    if kind not in _NUMERIC_KINDS:
        return Other(kind)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return Numbers(shape, lambda: _hdf5_sparse(node, shape))
    return Numbers(node.shape[::-1], lambda: _hdf5_values(node).T)


def _hdf5_struct(file: Any, group: Any) -> Item:
    """Return the item for a struct or a struct array.

    In a struct array, each field is an array of references, and has no class of its own.
    """
    if not len(group) or any("MATLAB_class" in group[name].attrs for name in group):
        return Struct(lambda: {name: _hdf5_item(file, group[name]) for name in group})

    def load_fields(references: dict[str, Any]) -> dict[str, Item]:
        return {name: _hdf5_item(file, file[reference]) for name, reference in references.items()}

    def load_structs() -> list[Item]:
        for name in group:
            check_size(group[name].shape)
        by_field = [group[name][()].flat for name in group]
        records = [dict(zip(group, row, strict=True)) for row in zip(*by_field, strict=True)]
        return [Struct(partial(load_fields, references)) for references in records]

    return CellArray(load_structs, is_struct_array=True)


def _hdf5_values(dataset: Any) -> np.ndarray:
    """Load a dataset of real numbers, or of records with the fields `real` and `imag`."""
    dtype = dataset.dtype
    part = dtype["real"] if dtype.names else dtype
    # The parts of a damaged complex type can overlap, and h5py then writes past its buffer.
    if part.kind not in "biuf" or dtype not in (part, np.dtype([("real", part), ("imag", part)])):
        raise ValueError("a variable has an invalid type")
    check_size(dataset.shape, dtype.itemsize)
    values = dataset[()]
    return np.asarray(values["real"] + 1j * values["imag"] if dtype.names else values)


def _hdf5_sparse(group: Any, shape: tuple[int, int]) -> np.ndarray:
    """Expand a sparse matrix. `jc` says where each column starts in `data` and in its rows `ir`."""
    if "data" not in group:
        return np.zeros(shape)
    values, rows, starts = (_hdf5_values(group[name]) for name in ("data", "ir", "jc"))
    columns = np.searchsorted(starts, np.arange(len(values)), side="right") - 1
    check_size(shape, values.itemsize)
    dense = np.zeros(shape, values.dtype)
    dense[rows, columns] = values
    return dense
