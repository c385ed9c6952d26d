"""NumPy's .npy and .npz files. Pickled objects are never loaded.

Recognise a file by its content, whatever its extension says.
"""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import chain, islice
from typing import IO, BinaryIO, TypeAlias
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format

from sweep.errors import InputError
from sweep.matrix_files import matlab
from sweep.matrix_files import matlab as matlab_hdf5
from sweep.matrix_files.contents import Contents, Item, Numbers, Other, Reading, check_size, loaded
from sweep.matrix_files.text import brackets, matrix_market, octave
from sweep.matrix_files.text import brackets as json_text
from sweep.matrix_files.text.fields import HEAD, HEAD_BYTES, Line, decoded_lines, lines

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


TableReader: TypeAlias = Callable[[Iterator[Line]], np.ndarray]

_SAVE_AS = "save the numbers as CSV, .npy, .npz or .mat"
_SPREADSHEET = "this is a spreadsheet or an office document; save the sheet as CSV"
_REFUSALS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "this is compressed; unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "this is a Python pickle, which could run code and is never loaded; use numpy.save"
    ),
    b"\x89HDF": f"this is HDF5 but not a MATLAB v7.3 file; {_SAVE_AS}",
    b"Octave-1-": "this is Octave's own binary format; save it with save -v7",
}


def open_contents(
    file: BinaryIO, reading: Reading, read_table: TableReader
) -> AbstractContextManager[Contents]:
    """List what a file holds. Values can be loaded until the context ends.

    `read_table` parses delimited text, whose meaning depends on what the caller wants.
    """
    head = file.read(HEAD_BYTES)
    file.seek(0)
    for signature, refusal in _REFUSALS.items():
        if head.startswith(signature):
            raise InputError(refusal)
    if head.startswith(b"\x93NUMPY"):
        return nullcontext(npy_array(partial(io.BytesIO, file.read())))
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return nullcontext(_archive(zipfile.ZipFile(file)))
    if matlab_hdf5.is_matlab_hdf5(head):
        return matlab_hdf5.hdf5_variables(file.read())
    if matlab.is_matlab(head):
        return nullcontext(matlab.matlab_variables(file.read()))
    return nullcontext(_text(file, reading, read_table))


def _text(file: BinaryIO, reading: Reading, read_table: TableReader) -> Contents:
    texts = decoded_lines(file, f"the file is damaged, or binary in an unknown format; {_SAVE_AS}")
    first = list(islice(texts, HEAD))
    start, texts = "".join(text[:HEAD_BYTES] for text in first), chain(first, texts)
    if octave.recognises(start):
        return octave.variables("".join(texts))
    if json_text.is_json(start):
        return json_text.json_contents("".join(texts))
    if matrix_market.recognises(start):
        return loaded(matrix_market.array(start, lines(texts), reading))
    if brackets.is_bracketed(list(lines(first))):
        return brackets.bracketed_contents(lines(texts), reading)
    return loaded(read_table(lines(texts)))


def _archive(archive: zipfile.ZipFile) -> Contents:
    names = archive.namelist()
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise InputError(_SPREADSHEET)
    if not all(name.endswith(".npy") for name in names):
        raise InputError(f"this is a zip archive but not an .npz file; unpack it, or {_SAVE_AS}")
    return variables(archive)
