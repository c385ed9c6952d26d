"""The table of the built-in matrix types, whose functions are in `real_types` and `complex_types`.

A workflow names a type by a *label*, such as "rayleigh(r=0.5, unit=max_r)". Matrices come as a real
*stack* with the axes (matrix, row, column), and a complex type gives its real models. A matrix is
a function of a random stream's `key` and of its own number, and `indices` holds those numbers. The
*gain* of a type is E |A|_F^2 / m, on which an SNR rests.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep import limits
from sweep.model.channels import complex_types, real_types
from sweep.model.channels.in_lanes import LazyStack
from sweep.model.channels.power import normalise, read_unit, spread_powers
from sweep.numerics.arrays import Floats, Ints
from sweep.values import Arguments, Real, Whole

# Every random type takes these arguments. They scale the matrices of the label without them, in
# this order: `spread_db` gives each user a random power, and `unit` makes the smallest or the
# largest r_kk of each matrix 1.
SCALINGS: Arguments = {"spread_db": (Real(0, 100), 0.0), "unit": (read_unit, None)}

# The argument of the types whose matrices need not be square.
_ROWS: Arguments = {"m": (Whole(1, limits.ROWS), None)}


@dataclass(frozen=True)
class MatrixType:
    """One family of matrices: a row of the table ENSEMBLES.

    Attributes
    ----------
    title
        The type's name in figures.
    draw
        Takes a key, indices, n and the arguments other than SCALINGS, and returns a stack.
    gain
        Takes m, n, the unit and the type's other arguments but SCALINGS. Returns the gain, or None
        where it has no formula.
    arguments
        The reader and the default of each argument of a label. A default of `...` means that the
        argument is required.
    draw_rare
        Takes what `draw` takes, with m >= n. Returns a stack that favours nearly singular matrices,
        and the weights of those matrices. It is None if the type has no such draw.
    draw_lazily
        Takes what `draw` takes, and returns the same matrices as a LazyStack, or None if the
        arguments do not allow that. It is None if the type has no such draw.
    deviation
        The standard deviation of each real part of an entry, if the parts are independent normals
        when the label has no arguments. Otherwise it is 0.
    is_complex
        Whether a matrix of even sizes is the real model of a complex matrix.
    is_real
        Whether the type exists at odd sizes too.
    is_fixed
        Whether every matrix is the same.
    """

    title: str
    draw: Callable[..., Floats]
    gain: Callable[..., float | None]
    arguments: Arguments = field(default_factory=dict)
    draw_rare: Callable[..., tuple[Floats, Floats]] | None = None
    draw_lazily: Callable[..., LazyStack | None] | None = None
    deviation: float = 0.0
    is_complex: bool = False
    is_real: bool = True
    is_fixed: bool = False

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
        """Return the matrices of a label with these arguments, and their weights in a mean.

        The weights are all 1, unless `rare` is set and the type has a `draw_rare`.
        """
        options = _without_none(options)
        if rare and self.draw_rare:
            A, weights = self.draw_rare(key, indices, n, **options)
        else:
            A = self.draw(key, indices, n, **options)
            weights = np.ones(len(indices))
        if spread_db:
            A = spread_powers(key, indices, A, spread_db, self._columns_per_user)
        if unit:
            A = normalise(A, unit)
        return A, weights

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
        """Return the matrices of `sample` as a LazyStack, or None if they must be drawn at once.

        A LazyStack draws its matrices only when it is known in which layout they are needed.
        """
        if not self.draw_lazily or spread_db or unit:
            return None
        return self.draw_lazily(key, indices, n, **_without_none(options))

    def exact_gain(
        self,
        n: int,
        *,
        m: int | None = None,
        spread_db: float = 0.0,
        unit: str | None = None,
        **options: Any,
    ) -> float | None:
        """Return the gain of a label with these arguments, or None where it has no formula.

        A spread of the users' powers keeps the gain. Together with a unit it leaves no formula,
        unless the gain is infinite or there is a single user.
        """
        gain = self.gain(m or n, n, unit, **_without_none(options))
        has_several_users = n > self._columns_per_user
        if spread_db and unit and has_several_users and gain != math.inf:
            return None
        return gain

    @property
    def _columns_per_user(self) -> int:
        return 2 if self.is_complex else 1


def _without_none(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _correlations(default: float | None) -> Arguments:
    """Return the arguments r, r_rx and r_tx. With a default of None, a label must give one."""
    return dict.fromkeys(real_types.CORRELATION_ARGUMENTS, (Real(0, 0.999999), default))


ENSEMBLES = {
    "type1": MatrixType(
        "Type 1",
        draw=real_types.draw_type1,
        gain=real_types.type1_gain,
        arguments={**_ROWS, **SCALINGS},
        draw_rare=real_types.draw_rare_type1,
        deviation=1.0,
    ),
    "type2": MatrixType(
        "Type 2",
        draw=real_types.draw_type2,
        gain=real_types.type2_gain,
        arguments={"cond": (Real(1, limits.CONDITION), 1000.0), **SCALINGS},
    ),
    "rayleigh": MatrixType(
        "Rayleigh",
        draw=complex_types.draw_rayleigh,
        gain=complex_types.rayleigh_gain,
        arguments={**_ROWS, **_correlations(0.0), **SCALINGS},
        draw_rare=complex_types.draw_rare_rayleigh,
        draw_lazily=complex_types.lazy_rayleigh,
        deviation=math.sqrt(0.5),
        is_complex=True,
        is_real=False,
    ),
    "rician": MatrixType(
        "Rician",
        draw=complex_types.draw_rician,
        gain=complex_types.rician_gain,
        arguments={"k_db": (Real(-100, 100), ...), **_ROWS, **_correlations(0.0), **SCALINGS},
        is_complex=True,
        is_real=False,
    ),
    "correlated": MatrixType(
        "correlated",
        draw=real_types.draw_correlated,
        gain=real_types.correlated_gain,
        arguments={**_correlations(None), **_ROWS, **SCALINGS},
        draw_rare=real_types.draw_rare_correlated,
    ),
    "cdma": MatrixType(
        "CDMA",
        draw=real_types.draw_cdma,
        gain=real_types.cdma_gain,
        arguments={**_ROWS, **SCALINGS},
    ),
    "awgn": MatrixType(
        "AWGN",
        draw=real_types.draw_awgn,
        gain=real_types.awgn_gain,
        is_complex=True,
        is_fixed=True,
    ),
}
