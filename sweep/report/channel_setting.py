"""The prior and the noise as `sweep analyze` and `sweep detect` are given them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sweep import values
from sweep.errors import InputError
from sweep.model.alphabets.alphabet import pam
from sweep.model.noise import NOISE_KEYS, noise_levels
from sweep.numerics.arrays import Floats
from sweep.workflow.settings import LoadedDetector, Setting, Strategy

_DECIBELS = values.Real(-4000, 4000)


class Prior(NamedTuple):
    """M and p are None if nothing needed them, and then so are the levels in decibels."""

    M: int | None
    p: float | None
    sigma: float
    snr_db: float | None
    ebn0_db: float | None

    def setting(self, detector: LoadedDetector) -> Setting:
        """With any values in place of those that do not matter."""
        return Setting(pam(self.M or 1), self.p or 1.0, self.sigma, detector)


class Given(NamedTuple):
    """The options, as they were typed."""

    M: str | None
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
    ) -> Prior:
        """Check them for these methods. An SNR is that of the whole real stack A, as in a sweep."""
        keys = [key for key in NOISE_KEYS if getattr(self, key) is not None]
        if len(keys) != 1:
            raise InputError(f"give exactly one of {', '.join(map(_flag, NOISE_KEYS))}")
        self._check_prior(keys[0], strategies, detectors)
        M = None if self.M is None else values.read_M(self.M, "M")
        p = None if self.p is None else values.read_p.exact(self.p, "p")
        for notice in dict.fromkeys(one.row.notice(p) for one in detectors if p):
            if notice:
                tell(notice)
        if self.sigma is not None:
            level = values.read_sigma.exact(self.sigma, "sigma")
        else:
            level = _DECIBELS.exact(getattr(self, keys[0]), _flag(keys[0]))
        _, m, n = A.shape
        gain = float(np.square(A).mean()) * n
        if M is None or p is None or gain == 0:
            if self.sigma is None:
                raise InputError("a matrix of zeros has no SNR: give --sigma")
            return Prior(M, p, level, None, None)
        with np.errstate(all="ignore"):
            found = noise_levels(keys[0], level, gain=gain, rows=m, n=n, M=M, p=p)
        sigma, *decibels = (float(found[key]) for key in NOISE_KEYS)
        values.read_sigma.exact(sigma, f"the sigma that {_flag(keys[0])} {level:g} gives")
        snr_db, ebn0_db = (one if math.isfinite(one) else None for one in decibels)
        return Prior(M, p, sigma, snr_db, ebn0_db)

    def _check_prior(
        self, key: str, strategies: Sequence[Strategy], detectors: Sequence[LoadedDetector]
    ) -> None:
        missing = [name for name in ("M", "p") if getattr(self, name) is None]
        users = [one.label.text for one in detectors if one.row.has_box]
        users += [one.label.text for one in strategies if one.plugin and {*one.needs} & {*missing}]
        users += [_flag(key)] * (self.sigma is None)
        if missing and users:
            raise InputError(f"{users[0]} needs {' and '.join(map(_flag, missing))}")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
