"""Other libraries' Babai points, from the optional dependency group `peers`."""

import numpy as np


def commpy_detector(A, M):
    """K-best with K = 1, on our alphabet."""
    from commpy.modulation import kbest

    alphabet = np.array([0.0, *range(1 - 2 * M, 2 * M, 2)])
    return lambda y: kbest(y, A, alphabet, 1)


def fpylll_detector(A):
    """Babai's nearest plane for a matrix of integers, orthogonalised once."""
    from fpylll import GSO, IntegerMatrix

    basis = GSO.Mat(IntegerMatrix.from_matrix(A.T.astype(int).tolist()), update=True)
    return basis.babai
