"""The analytic values of the general path, from the diagonals of its factors."""

import math

from sweep.model.probability import level_losses
from sweep.model.rho_tables import tabulated
from sweep.numerics.arrays import Array, Floats
from sweep.numerics.jit import kernel
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES, load, splat, store


def log_sps(diagonals: Floats, rules: Array) -> Floats:
    """ln SP by bundle, rule and lane. A bundle's diagonals are a row, with a Vec for each level."""
    with tabulated(rules) as ready:
        return _log_sps(diagonals, ready)


@kernel
def _log_sps(diagonals: Floats, rules: Array) -> Floats:
    bundles, length = diagonals.shape
    out, losses = zeros((bundles, len(rules), LANES)), zeros((length,))
    for b in range(bundles):
        for c in range(len(rules)):
            level_losses(diagonals[b], length, rules[c], losses)
            log_sp = splat(0.0)
            for first in range(0, length, LANES):
                log_sp -= load(losses, first)
            store(out, (b, c), log_sp)
    return out


@kernel
def logs(values: Floats) -> Floats:
    """Unlike NumPy's logarithm, this has the same bits wherever a value stands."""
    out = zeros((len(values),))
    for i in range(len(values)):
        out[i] = math.log(values[i])
    return out
