"""What `sweep detect` does around the detection: it reads its options, and writes the symbols.

The symbols x are written with a row for each observation, and a column for each column of A.
"""

import io
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from sweep.commands.setting import read_prior_and_noise
from sweep.errors import InputError
from sweep.evaluation.one_matrix import Method, rank_refusal
from sweep.model.channels.checks import checked_stack, rank_fault
from sweep.numerics.arrays import Array
from sweep.workflow.cell import Setting, Strategy, load_detector
from sweep.workflow.labels import parse_label

# The suffixes of the text files that can be written, and what separates the numbers in each.
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def read_method(
    stack: Array,
    index: int,
    file: Path,
    *,
    M: str | None,
    constellation: str | None,
    p: str | None,
    noise: Mapping[str, str | None],
    strategy_label: str,
    detector_label: str,
    tell: Callable[[str], None],
) -> Method:
    """Return the ordering, the detector, the prior and the noise that the options ask for.

    The matrix is stack[index], and the stack was read from `file`. With a constellation, the stack
    must be complex. The options come as they were typed, or as None if they were left out. `noise`
    has the options "sigma", "snr_db" and "ebn0_db", of which exactly one must be given. A level in
    decibels is that of the whole stack. `tell` is given each notice for the user.

    Raise InputError if an option is bad or missing, or if the detector cannot take the matrix.
    """
    strategy = Strategy.load(parse_label("strategy", strategy_label), Path.cwd())
    detector = load_detector(parse_label("detector", detector_label), Path.cwd())

    name = f"matrix {index} of {file}" if len(stack) > 1 else str(file)
    A = checked_stack(stack[index : index + 1], name)
    if detector.row.needs_full_rank:
        fault = rank_fault(A, name, np.iscomplexobj(stack))
        if fault:
            raise InputError(rank_refusal(fault, detector.label.text, A, "give --transpose"))

    # Only a level in decibels depends on the other matrices, so only then must they be sound.
    is_in_decibels = noise.get("sigma") is None
    measured = checked_stack(stack, str(file)) if is_in_decibels else A
    alphabet, activity, levels = read_prior_and_noise(
        measured,
        [strategy],
        [detector],
        M=M,
        constellation=constellation,
        p=p,
        noise=noise,
        tell=tell,
    )
    if is_in_decibels:
        tell(f"On {file}, that noise level is sigma = {levels['sigma']:.6g}.")
    return Method(strategy, Setting(alphabet, activity, levels["sigma"], detector))


def as_text(x: Array, delimiter: str = ",") -> str:
    r"""Return a table of symbols as text that NumPy and MATLAB both read.

    >>> as_text(np.array([[1 - 3j, 0j]]))
    '1-3j,0+0j\n'
    """
    template = "{0.real:.17g}{0.imag:+.17g}j" if np.iscomplexobj(x) else "{}"
    return "".join(delimiter.join(map(template.format, row)) + "\n" for row in x.tolist())


def check_output(path: Path, inputs: list[Path]) -> None:
    """Raise InputError unless `save` can write to a path without doing harm.

    The path needs a known suffix and a folder that exists, and must not be one of the `inputs`.
    """
    if path.suffix.lower() not in (*_DELIMITERS, ".npy", ".mat"):
        raise InputError(f"cannot write {path}: end its name in .csv, .tsv, .txt, .npy or .mat")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is one of the inputs: choose another name for the output")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: it must be a file in a folder that exists")


def save(x: Array, path: Path) -> None:
    """Write a table of symbols in the format that the path's suffix names.

    The path must have passed `check_output`. A MAT-file gets the floating-point variable `x`.
    """
    buffer = io.BytesIO()
    suffix = path.suffix.lower()
    if suffix == ".npy":
        np.save(buffer, x)
    elif suffix == ".mat":
        from scipy.io import savemat

        savemat(buffer, {"x": x + 0.0})
    else:
        buffer.write(as_text(x, _DELIMITERS[suffix]).encode())
    path.write_bytes(buffer.getvalue())
