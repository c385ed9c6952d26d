"""Recognise a file by its content, whatever its extension says."""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import chain, islice
from typing import BinaryIO, TypeAlias

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import (
    brackets,
    json_text,
    matlab,
    matlab_hdf5,
    matrix_market,
    npy,
    octave,
)
from sweep.matrix_files.contents import Contents, Reading, loaded
from sweep.matrix_files.fields import HEAD, Line, lines
from sweep.matrix_files.text import HEAD_BYTES, decoded_lines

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
        return nullcontext(npy.npy_array(partial(io.BytesIO, file.read())))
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
    return npy.variables(archive)
