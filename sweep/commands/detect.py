"""Find the symbols for `sweep detect`, and write them with one observation a row."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from sweep.commands.setting import Given
from sweep.errors import InputError
from sweep.evaluation.one_matrix import Cell, Method, rank_refusal
from sweep.functions import detect_with
from sweep.model.channels.checks import checked_stack, rank_fault
from sweep.numerics.arrays import Array

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def detection(
    stack: Array,
    index: int,
    file: Path,
    given: Given,
    strategy: str,
    detector: str,
    tell: Callable[[str], None],
) -> Callable[[Array], Array]:
    """Check the options for one matrix of a file's stack. The result takes y and gives x."""
    method = Method(Cell(strategy, detector))
    stack = stack if given.constellation is None else stack + 0j
    name = f"matrix {index} of {file}" if len(stack) > 1 else str(file)
    A = checked_stack(stack[index : index + 1], name)
    if method.row.needs_full_rank and (fault := rank_fault(A, name, np.iscomplexobj(stack))):
        raise InputError(rank_refusal(fault, method.detector.label.text, A, "give --transpose"))
    measured = checked_stack(stack, str(file)) if given.sigma is None else A
    alphabet, conditions = given.read(measured, [method.strategy], [method.detector], tell)
    if given.sigma is None:
        tell(f"On {file}, that noise level is sigma = {conditions.sigma:.6g}.")
    M = None if alphabet.is_complex else alphabet.M
    cell = Cell(strategy, detector, M, conditions.p or 1.0, conditions.sigma, given.constellation)
    return partial(detect_with, Method(cell), stack[index])


def as_text(x: Array, delimiter: str = ",") -> str:
    """Whole numbers, or complex numbers that NumPy and MATLAB both read.

    >>> as_text(np.array([[1 - 3j, 0j]]))
    '1-3j,0+0j\\n'
    """
    form = "{0.real:.17g}{0.imag:+.17g}j" if np.iscomplexobj(x) else "{}"
    return "".join(delimiter.join(map(form.format, row)) + "\n" for row in x.tolist())


def check_output(path: Path, inputs: list[Path]) -> None:
    """Refuse a file of no known kind, or one that is being read."""
    if path.suffix.lower() not in (*_DELIMITERS, ".npy", ".mat"):
        raise InputError(f"cannot write {path}: end its name in .csv, .tsv, .txt, .npy or .mat")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is one of the inputs: choose another name for the output")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: it must be a file in a folder that exists")


def save(x: Array, path: Path) -> None:
    """Write x as the suffix says; in a MAT-file, as the variable `x`."""
    buffer, suffix = io.BytesIO(), path.suffix.lower()
    if suffix == ".npy":
        np.save(buffer, x)
    elif suffix == ".mat":
        from scipy.io import savemat

        savemat(buffer, {"x": x + 0.0})
    else:
        buffer.write(as_text(x, _DELIMITERS[suffix]).encode())
    path.write_bytes(buffer.getvalue())
