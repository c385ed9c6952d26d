"""The table of built-in matrix types. Each is one file, and one row here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep import limits
from sweep.model.channels import complex_types, real_types
from sweep.model.channels.in_lanes import LazyStack
from sweep.model.channels.power import normalise, read_unit, spread
from sweep.numerics.arrays import Floats, Ints
from sweep.values import Arguments, Real, Whole

# Every random type takes these. They scale the matrices of the label without them, in this order.
SCALINGS: Arguments = {"spread_db": (Real(0, 100), 0.0), "unit": (read_unit, None)}


@dataclass(frozen=True)
class MatrixType:
    """A family of matrices, with the arguments of its label.

    `draw` takes a stream key, matrix numbers, n and the arguments but SCALINGS, and gives a stack.
    `draw_rare` takes the same with m >= n, and gives a stack that favours nearly singular
    matrices, and their weights. `gain` takes m, n, the unit and the other arguments, and gives
    E |A|_F^2 / m, or None where it has no formula.
    """

    title: str  # in figures
    draw: Callable[..., Floats]
    gain: Callable[..., float | None]
    arguments: Arguments = field(default_factory=dict)
    draw_rare: Callable[..., tuple[Floats, Floats]] | None = None
    unmade: Callable[..., LazyStack | None] | None = None  # like `draw`, but it can wait
    deviation: float = 0.0  # of each real part, if without arguments they are independent normals
    is_complex: bool = False  # whether it is the real model of a complex matrix, at even sizes
    is_real: bool = True  # whether it exists at odd sizes too
    is_fixed: bool = False  # whether every matrix is the same

    def sample(
        self,
        key: int,
        indices: Ints,
        n: int,
        *,
        rare: bool = False,
        spread_db: float = 0.0,
        unit: str | None = None,
        **options: Any,
    ) -> tuple[Floats, Floats]:
        """The matrices of a label with these arguments, and their weights in a mean."""
        options = _given(options)
        if rare and self.draw_rare:
            A, weights = self.draw_rare(key, indices, n, **options)
        else:
            A, weights = self.draw(key, indices, n, **options), np.ones(len(indices))
        if spread_db:
            A = spread(key, indices, A, spread_db, self._parts)
        return normalise(A, unit) if unit else A, weights

    def deferred(
        self,
        key: int,
        indices: Ints,
        n: int,
        *,
        spread_db: float = 0.0,
        unit: str | None = None,
        **options: Any,
    ) -> LazyStack | None:
        """The matrices of `sample`, if they can wait until it is known how they are needed."""
        if not self.unmade or spread_db or unit:
            return None
        return self.unmade(key, indices, n, **_given(options))

    def exact_gain(
        self,
        n: int,
        *,
        m: int | None = None,
        spread_db: float = 0.0,
        unit: str | None = None,
        **options: Any,
    ) -> float | None:
        """E |A|_F^2 / m for a label with these arguments, or None where it has no formula.

        A spread keeps the mean power. Under a unit it keeps an infinite one, and a single user's.
        """
        gain = self.gain(m or n, n, unit, **_given(options))
        if spread_db and unit and n > self._parts and gain != math.inf:
            return None
        return gain

    @property
    def _parts(self) -> int:
        return 2 if self.is_complex else 1


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _correlations(default: float | None) -> Arguments:
    return dict.fromkeys(real_types.CORRELATION_ARGUMENTS, (Real(0, 0.999999), default))


_M: Arguments = {"m": (Whole(1, limits.ROWS), None)}

ENSEMBLES = {
    "type1": MatrixType(
        "Type 1",
        real_types.draw_type1,
        real_types.type1_gain,
        {**_M, **SCALINGS},
        real_types.draw_rare_type1,
        deviation=1.0,
    ),
    "type2": MatrixType(
        "Type 2",
        real_types.draw_type2,
        real_types.type2_gain,
        {"cond": (Real(1, limits.CONDITION), 1000.0), **SCALINGS},
    ),
    "rayleigh": MatrixType(
        "Rayleigh",
        complex_types.draw_rayleigh,
        complex_types.rayleigh_gain,
        {**_M, **_correlations(0.0), **SCALINGS},
        complex_types.draw_rare_rayleigh,
        complex_types.lazy_rayleigh,
        deviation=math.sqrt(0.5),
        is_complex=True,
        is_real=False,
    ),
    "rician": MatrixType(
        "Rician",
        complex_types.draw_rician,
        complex_types.rician_gain,
        {"k_db": (Real(-100, 100), ...), **_M, **_correlations(0.0), **SCALINGS},
        is_complex=True,
        is_real=False,
    ),
    "correlated": MatrixType(
        "correlated",
        real_types.draw_correlated,
        real_types.correlated_gain,
        {**_correlations(None), **_M, **SCALINGS},
        real_types.draw_rare_correlated,
    ),
    "cdma": MatrixType("CDMA", real_types.draw_cdma, real_types.cdma_gain, {**_M, **SCALINGS}),
    "awgn": MatrixType(
        "AWGN", real_types.draw_awgn, real_types.awgn_gain, is_complex=True, is_fixed=True
    ),
}
