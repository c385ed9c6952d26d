"""The prior and the noise as `sweep analyze` and `sweep detect` are given them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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

_DECIBELS = values.Real(-4000, 4000)


class Conditions(NamedTuple):
    """M and p are None if nothing needed them, and then so are the levels in decibels."""

    M: int | None
    constellation: str | None
    p: float | None
    sigma: float
    snr_db: float | None
    ebn0_db: float | None


class Given(NamedTuple):
    """The options, as they were typed."""

    M: str | None
    constellation: str | None
    p: str | None
    sigma: str | None
    snr_db: str | None
    ebn0_db: str | None

    def read(
        self,
        A: Floats,
        strategies: Sequence[Strategy],
        detectors: Sequence[LoadedDetector],
        tell: Callable[[str], None],
    ) -> tuple[Alphabet, Conditions]:
        """Check them for these methods. An SNR is that of the whole real stack A, as in a sweep."""
        keys = [key for key in NOISE_KEYS if getattr(self, key) is not None]
        if len(keys) != 1:
            raise InputError(f"give exactly one of {', '.join(map(_flag, NOISE_KEYS))}")
        loaded = read_alphabet(self.M, self.constellation)
        for line in loaded.notices:
            tell(line)
        alphabet, p = loaded.alphabet, None
        if self.p is not None or alphabet.is_complex:
            p = values.read_p.exact(self.p or 1, "p")
        if not alphabet.is_complex:
            self._check_prior(keys[0], strategies, detectors)
        for detector in detectors:
            detector.check(alphabet, 1)
        for notice in filter(None, dict.fromkeys(one.row.notice(p) for one in detectors if p)):
            tell(notice)
        M, name = (None, alphabet.label) if alphabet.is_complex else (self.M and alphabet.M, None)
        return alphabet, Conditions(M or None, name, p, *self._noise(keys[0], A, alphabet, p))

    def _noise(
        self, key: str, A: Floats, alphabet: Alphabet, p: float | None
    ) -> tuple[float, float | None, float | None]:
        """Each of NOISE_KEYS."""
        read = values.read_sigma if key == "sigma" else _DECIBELS
        level = read.exact(getattr(self, key), "sigma" if key == "sigma" else _flag(key))
        (_, m, n), gain = A.shape, float(np.square(A).mean()) * A.shape[2]
        if p is None or not (self.M or self.constellation) or gain == 0:
            if key != "sigma":
                raise InputError("a matrix of zeros has no SNR: give --sigma")
            return level, None, None
        ensemble = Ensemble(matrix_type="", n=n, matrices=len(A), gain=gain, rows=m)
        axes = signal_axes(alphabet, p) | {key: (level,)}
        with np.errstate(all="ignore"):
            found = CellGrid(ensemble, axes, listed={alphabet.label: alphabet}).levels
        sigma, *decibels = (float(found[name][0]) for name in NOISE_KEYS)
        values.read_sigma.exact(sigma, f"the sigma that {_flag(key)} {level:g} gives")
        snr_db, ebn0_db = (one if math.isfinite(one) else None for one in decibels)
        return sigma, snr_db, ebn0_db

    def _check_prior(
        self, key: str, strategies: Sequence[Strategy], detectors: Sequence[LoadedDetector]
    ) -> None:
        missing = [name for name in ("M", "p") if getattr(self, name) is None]
        users = [one.label.text for one in detectors if one.row.has_box]
        users += [one.label.text for one in strategies if one.plugin and {*one.needs} & {*missing}]
        users += [_flag(key)] * (self.sigma is None)
        if missing and users:
            otherwise = ", or --constellation" * ("M" in missing)
            raise InputError(f"{users[0]} needs {' and '.join(map(_flag, missing))}{otherwise}")


def signal_axes(alphabet: Alphabet, p: float | None) -> dict[str, tuple[Any, ...]]:
    """As a grid of one cell has them."""
    named = {"constellation": (alphabet.label,)} if alphabet.is_complex else {"M": (alphabet.M,)}
    return {**named, "p": (p or 1.0,)}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
