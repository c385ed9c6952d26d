"""Read the prior and the noise from the options of `sweep analyze` and `sweep detect`.

The prior of x is an alphabet, from --M or --constellation, and the chance p that a symbol is not
zero. The noise comes from one of --sigma, --snr-db and --ebn0-db. With a detector, these values
make a `Setting`.

The ordinary Babai detector `ob` has no box: it may answer any integer. So it needs no prior, and M
and p may be left out. M = 1 and p = 1 then stand in for them, and no result depends on that.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sweep import values
from sweep.errors import InputError
from sweep.evaluation.one_matrix import read_alphabet
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Floats
from sweep.workflow.cell import LoadedDetector, Strategy
from sweep.workflow.grid import CellGrid
from sweep.workflow.request import Ensemble

# The reader of --snr-db and --ebn0-db. It is lenient, as the sigma that results is checked too.
_read_decibels = values.Real(-4000, 4000)


def read_prior_and_noise(
    A: Floats,
    strategies: Sequence[Strategy],
    detectors: Sequence[LoadedDetector],
    *,
    M: str | None,
    constellation: str | None,
    p: str | None,
    noise: Mapping[str, str | None],
    tell: Callable[[str], None],
) -> tuple[Alphabet, float, dict[str, float]]:
    """Return the alphabet, p and the noise levels, checked against the strategies and detectors.

    The options come as they were typed, or as None if they were left out. `noise` has the options
    "sigma", "snr_db" and "ebn0_db", of which exactly one must be given. The levels come back under
    the same keys, wherever they are defined. A level in decibels is that of the whole real stack A,
    whose axes are (matrix, row, column). `tell` is given each notice for the user.

    Raise InputError if an option is bad, or if one is missing that a strategy or a detector needs.

    >>> options = dict(M="1", constellation=None, p="1", noise={"snr_db": "20"}, tell=print)
    >>> alphabet, p, levels = read_prior_and_noise(np.eye(2)[None], [], [], **options)
    >>> alphabet.M, p, round(levels["sigma"], 6)
    (1, 1.0, 0.1)
    """
    noise_keys = [key for key in NOISE_KEYS if noise.get(key) is not None]
    if len(noise_keys) != 1:
        raise InputError(f"give exactly one of {', '.join(map(_flag, NOISE_KEYS))}")
    (noise_key,) = noise_keys

    loaded = read_alphabet(M, constellation)
    for notice in loaded.notices:
        tell(notice)
    alphabet = loaded.alphabet
    activity = values.read_p.exact(1 if p is None else p, "p")
    missing = []
    if not alphabet.is_complex:  # The complex model has no M, and its p is 1 by default.
        missing = [name for name, text in (("M", M), ("p", p)) if text is None]
    if missing:
        _refuse_if_needed(missing, noise_key, strategies, detectors)

    for detector in detectors:
        detector.check(alphabet, 1)  # with one slot, that is, without frames
    if "p" not in missing:
        for caveat in dict.fromkeys(detector.row.notice(activity) for detector in detectors):
            if caveat:
                tell(caveat)

    if noise_key == "sigma":
        level = values.read_sigma.exact(noise[noise_key], "sigma")
    else:
        level = _read_decibels.exact(noise[noise_key], _flag(noise_key))
    if missing:  # With no prior there is no SNR. The level is a sigma, or it was refused above.
        return alphabet, activity, {"sigma": level}
    return alphabet, activity, _noise_levels(noise_key, level, A, alphabet, activity)


def prior_axes(alphabet: Alphabet, p: float) -> dict[str, tuple[Any, ...]]:
    """Return the axes that give a grid of cells this one alphabet and this one p."""
    if alphabet.is_complex:
        return {"constellation": (alphabet.label,), "p": (p,)}
    return {"M": (alphabet.M,), "p": (p,)}


def _refuse_if_needed(
    missing: list[str],
    noise_key: str,
    strategies: Sequence[Strategy],
    detectors: Sequence[LoadedDetector],
) -> None:
    """Raise InputError if a detector, a user's strategy or the noise needs a missing M or p."""
    needed_by = [detector.label.text for detector in detectors if detector.row.has_box]
    for strategy in strategies:
        if strategy.plugin and any(name in missing for name in strategy.needs):
            needed_by.append(strategy.label.text)
    if noise_key != "sigma":
        needed_by.append(_flag(noise_key))
    if not needed_by:
        return
    message = f"{needed_by[0]} needs {' and '.join(map(_flag, missing))}"
    if "M" in missing:
        message += ", or --constellation"
    raise InputError(message)


def _noise_levels(
    key: str, level: float, A: Floats, alphabet: Alphabet, p: float
) -> dict[str, float]:
    """Convert the `level` under one of NOISE_KEYS to all of them that are finite on the stack A."""
    count, m, n = A.shape
    gain = float(np.square(A).mean()) * n  # the mean energy of a row
    if gain == 0:
        if key != "sigma":
            raise InputError("a matrix of zeros has no SNR: give --sigma")
        return {"sigma": level}
    # A grid of one cell converts the level exactly as a sweep does.
    ensemble = Ensemble(matrix_type="", n=n, matrices=count, gain=gain, rows=m)
    axes = prior_axes(alphabet, p) | {key: (level,)}
    with np.errstate(all="ignore"):
        by_cell = CellGrid(ensemble, axes, listed={alphabet.label: alphabet}).levels
    levels = {name: float(by_cell[name][0]) for name in NOISE_KEYS}
    values.read_sigma.exact(levels["sigma"], f"the sigma that {_flag(key)} {level:g} gives")
    return {name: value for name, value in levels.items() if math.isfinite(value)}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
