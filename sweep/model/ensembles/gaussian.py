"""What the matrix types are made of: Gaussian matrices from the streams."""

from sweep.numerics.arrays import Floats, Ints
from sweep.numerics.streams import MATRIX, normal_matrices


def gaussian(key: int, draw: int, indices: Ints, m: int, n: int) -> Floats:
    """A stack of standard normal matrices. Each matrix number has draws 0, 1, 2, ..."""
    return normal_matrices(key, MATRIX + draw, indices, m, n)
