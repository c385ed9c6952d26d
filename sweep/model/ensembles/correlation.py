"""Kronecker's model: rows have the correlation r_rx^|i - j|, and columns r_tx^|i - j|."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.numerics.arrays import Floats

CORRELATION_ARGUMENTS = "r", "r_rx", "r_tx"


def check_correlation(given: Mapping[str, Any], what: str, *, needed: bool) -> None:
    """Refuse a label that gives a side's correlation twice, or none where it is `needed`."""
    named = [name for name in CORRELATION_ARGUMENTS if name in given]
    if "r" in named and len(named) > 1:
        raise InputError(f"{what}: r is for both sides, so give either r, or r_rx and r_tx")
    if needed and not named:
        raise InputError(f"{what} needs the argument r=..., or r_rx=... or r_tx=... for one side")


def sides(r: float = 0.0, r_rx: float = 0.0, r_tx: float = 0.0) -> tuple[float, float]:
    """The correlation of rows and that of columns, from a label's arguments."""
    return r or r_rx, r or r_tx


def correlate(G: Floats, rs: tuple[float, float], axes: tuple[int, int] = (1, 2)) -> Floats:
    """Correlate the `sides` in place, by the recursion of an AR(1) process."""
    for r, axis in zip(rs, axes, strict=True):
        lines = np.moveaxis(G, axis, 0)
        for i in range(1, len(lines) if r else 0):
            lines[i] = r * lines[i - 1] + np.sqrt(1 - r * r) * lines[i]
    return G
