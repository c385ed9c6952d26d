"""The depths of a fade: the scales s_l = exp(-l / sqrt(k)) of a chi variable with k degrees."""

import math

import numpy as np

from sweep.numerics.arrays import Floats
from sweep.numerics.jit import inline

_RAREST = math.log(1e-13)
_NEGLIGIBLE = -40.0  # the log of a density ratio that no weight can notice


def ladder(k: int, least: float) -> Floats:
    """Scales down to `least`, or to where plain draws get once in 1e13 by Chernoff's bound."""
    scales = [math.exp(-1 / math.sqrt(k))]
    while scales[-1] > least and k * (math.log(s := scales[-1]) + (1 - s * s) / 2) > _RAREST:
        scales.append(math.exp(-(len(scales) + 1) / math.sqrt(k)))
    return np.array(scales)


@inline
def log_ratio(square: float, k: int, scales: Floats, rung: int) -> float:
    """ln of the density of a scaled chi variable over that of a plain one, at sqrt(square)."""
    return (rung + 1) * math.sqrt(k) - 0.5 * square * (1 / scales[rung] ** 2 - 1)  # type: ignore[no-any-return]


@inline
def mean_ratio(square: float, k: int, scales: Floats) -> float:
    """That ratio, averaged over the ladder. Once it is below 1, it only falls."""
    ratios = 0.0
    for rung in range(len(scales)):
        exponent = log_ratio(square, k, scales, rung)
        if exponent < _NEGLIGIBLE:
            break
        ratios += math.exp(exponent)
    return ratios / len(scales)
