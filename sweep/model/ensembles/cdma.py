"""Random spreading codes of m chips, each +1 or -1."""

import numpy as np

from sweep.model.ensembles.gaussian import gaussian
from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.qr import diagonals


def draw_cdma(key: int, indices: Ints, n: int, *, m: int | None = None) -> Floats:
    """Where full rank is possible, a singular draw gives way to that matrix's next draw."""
    m = m or n
    out = np.copysign(1.0, gaussian(key, 0, indices, m, n))
    waiting, attempt = np.arange(len(indices) if m >= n else 0), 0
    while len(waiting) and len(waiting := waiting[diagonals(out[waiting]).min(axis=1) < 1e-8]):
        attempt += 1
        out[waiting] = np.copysign(1.0, gaussian(key, attempt, indices[waiting], m, n))
    return out


def cdma_gain(m: int, n: int, unit: str | None) -> float | None:
    """The largest r_kk is always the first, sqrt(m). The smallest has no formula."""
    if not unit:
        return n
    return n / m if unit == "max_r" else None
