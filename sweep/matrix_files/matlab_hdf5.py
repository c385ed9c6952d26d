"""MATLAB v7.3 files: HDF5 with reversed axes, read by h5py."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sweep.errors import InputError, install_command
from sweep.matrix_files.contents import CellArray, Item, Numbers, Other, Struct, check_size
from sweep.matrix_files.matlab import NUMERIC_CLASSES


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
