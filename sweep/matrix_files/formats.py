"""Recognise a file's format by its content, whatever its extension says, and list what it holds.

Each format has a reader that describes the file as `Contents`: one item, such as an array, or a
dict of items by name. The readers of .npy and .npz are here too. They never load pickled objects.
"""

import io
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
from sweep.matrix_files.contents import Contents, Item, Numbers, Other, Reading, as_item, check_size
from sweep.matrix_files.text import brackets, matrix_market, octave
from sweep.matrix_files.text.fields import (
    HEAD_BYTES,
    HEAD_LINES,
    Line,
    content_lines,
    decoded_lines,
)

# A function that parses the lines of delimited text, such as CSV.
TableReader: TypeAlias = Callable[[Iterator[Line]], np.ndarray]

# The first bytes of an .npy file, and of a zip archive (such as an .npz file) that may be empty.
_NPY_SIGNATURE = b"\x93NUMPY"
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
# Members that mark a zip archive as Microsoft Office's or OpenDocument's, and as SciPy's save_npz.
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}
_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}

# Advice that several refusals give.
_SAVE_AS = "save the numbers as CSV, .npy, .npz or .mat"
_SPREADSHEET = "this is a spreadsheet or an office document; save the sheet as CSV"
# The first bytes of formats that are not read, and what to tell the user.
_REFUSALS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,  # .xls
    # gzip, bzip2, xz and zstd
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
    """Return a context that gives what a file holds. Values can be loaded until the context ends.

    `read_table` parses delimited text, which means one thing for a matrix and another for a
    constellation.
    """
    head = file.read(HEAD_BYTES)
    file.seek(0)
    for signature, refusal in _REFUSALS.items():
        if head.startswith(signature):
            raise InputError(refusal)
    if head.startswith(_NPY_SIGNATURE):
        return nullcontext(_npy_item(partial(io.BytesIO, file.read())))
    if head.startswith(_ZIP_SIGNATURES):
        return nullcontext(_npz_variables(ZipFile(file)))
    if matlab.is_v73(head):
        return matlab.open_v73_variables(file.read())
    if matlab.is_v4_to_v7(head):
        return nullcontext(matlab.list_variables(file.read()))
    return nullcontext(_text_contents(file, reading, read_table))


def _text_contents(file: BinaryIO, reading: Reading, read_table: TableReader) -> Contents:
    """Decode a file as text, and parse it in the format that its first lines show."""
    texts = decoded_lines(file, f"the file is damaged, or binary in an unknown format; {_SAVE_AS}")
    first_texts = list(islice(texts, HEAD_LINES))
    start = "".join(text[:HEAD_BYTES] for text in first_texts)
    texts = chain(first_texts, texts)
    if octave.is_octave(start):
        return octave.list_variables("".join(texts))
    if brackets.is_json(start):
        return brackets.json_contents("".join(texts))
    if matrix_market.is_matrix_market(start):
        return as_item(matrix_market.read_array(start, content_lines(texts), reading))
    if brackets.is_bracketed(list(content_lines(first_texts))):
        return brackets.bracketed_contents(content_lines(texts), reading)
    return as_item(read_table(content_lines(texts)))


def _npz_variables(archive: ZipFile) -> dict[str, Item]:
    """Describe the arrays of an .npz file, and refuse any other zip archive."""
    names = archive.namelist()
    if _OFFICE_MEMBERS.intersection(names):
        raise InputError(_SPREADSHEET)
    if not all(name.endswith(".npy") for name in names):
        raise InputError(f"this is a zip archive but not an .npz file; unpack it, or {_SAVE_AS}")
    if _SPARSE_MEMBERS.issubset(names):
        raise InputError("this is a SciPy sparse matrix; save A.toarray() with numpy.save")
    return {name.removesuffix(".npy"): _npy_item(partial(archive.open, name)) for name in names}


def _npy_item(open_stream: Callable[[], IO[bytes]]) -> Item:
    """Describe an .npy stream from its header. Loading the item opens the stream again."""
    with open_stream() as stream:
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)

    def load() -> np.ndarray:
        with open_stream() as stream:
            return npy_format.read_array(stream, allow_pickle=False)

    def load_texts() -> list[str]:
        check_size(shape, dtype.itemsize)
        return list(map(str, load().astype(str).ravel()))

    if dtype.hasobject:
        return Other("pickled objects, which are never loaded")
    if dtype.kind in "SU":
        return Other("text", load_texts)
    if dtype.kind in "biufc":
        return Numbers(shape, load)
    return Other(f"dtype {dtype}")
