"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

from collections.abc import Callable
from functools import partial
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format

from sweep.errors import InputError
from sweep.matrix_files.contents import Item, Numbers, Other, check_size

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


def npy_array(open_stream: Callable[[], IO[bytes]]) -> Item:
    """Describe one .npy stream from its header."""
    with open_stream() as stream:
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.hasobject:
        return Other("pickled objects, which are never loaded")
    if dtype.kind not in "biufcSU":
        return Other(f"dtype {dtype}")

    def load() -> np.ndarray:
        with open_stream() as stream:
            return npy_format.read_array(stream, allow_pickle=False)

    def texts() -> list[str]:
        check_size(shape, dtype.itemsize)
        return list(map(str, load().astype(str).ravel()))

    return Other("text", texts) if dtype.kind in "SU" else Numbers(shape, load)


def variables(archive: ZipFile) -> dict[str, Item]:
    """Describe the arrays of an .npz file."""
    names = archive.namelist()
    if _SPARSE_MEMBERS.issubset(names):
        raise InputError("this is a SciPy sparse matrix; save A.toarray() with numpy.save")
    return {name.removesuffix(".npy"): npy_array(partial(archive.open, name)) for name in names}
