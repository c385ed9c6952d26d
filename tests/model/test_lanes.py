"""A value does not depend on what fills the lanes, nor on how many there are."""

import subprocess
import sys

import numpy as np
import pytest

from sweep.model.babai.tuned import analyse
from sweep.model.orderings.classic import lsp
from sweep.numerics import qr_in_lanes
from sweep.numerics.qr import triangles
from sweep.numerics.simd import LANES
from sweep.numerics.streams import MATRIX, normal_matrices
from tests.model.cases import draw
from tests.model.test_simulation import CELLS, USES, three_orders
from tests.reference import streams


def awkward(m, n):
    """More than a bundle of matrices: with ties, faded, and at either end of the scale."""
    A = draw("type1", n, LANES + 5, m=m)
    A[0], A[1] = np.eye(m, n), draw("cdma", n, 1, m=m)[0]
    A[2, :, -1] = A[2, :, 0] + 1e-14 * A[2, :, -1]
    A[3], A[4] = 1e-100 * A[3], 1e99 * A[4]
    return A


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 2), (8, 8), (25, 9), (16, 16)])
def test_bundles_give_the_bits_of_one_matrix_at_a_time(m, n, monkeypatch):
    A, found = awkward(m, n), []
    for small in (True, False):
        monkeypatch.setattr(qr_in_lanes, "is_small", lambda m, n, small=small: small)
        R = triangles(A)
        found.append([R, lsp(R, 1), *analyse(A, three_orders(len(A), n), USES, CELLS)])
    for together, alone in zip(*found, strict=True):
        np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (4, 4), (5, 2 * LANES - 1), (3, 2 * LANES + 1)])
def test_a_matrix_is_drawn_alike_alone_and_among_others(m, n):
    indices = np.random.default_rng(0).integers(0, 10**8, LANES + 2)
    for index, A in zip(indices, normal_matrices(5, MATRIX, indices, m, n), strict=True):
        assert (normal_matrices(5, MATRIX, np.array([index]), m, n)[0] == A).all()
        np.testing.assert_allclose(A, streams.normals(5, MATRIX, int(index), m, range(n)), 0, 1e-14)


@pytest.mark.parametrize("m", [2, 11, 12, 16, 17, 128, 129, 999])
@pytest.mark.parametrize("n", [2, 11, 12, 16, 17, 99])
def test_a_stand_in_gets_the_kernels_of_its_shape(m, n):
    def choices(m, n):
        return [qr_in_lanes.is_small(rows, n) for rows in (m, n, m + n)]

    assert choices(*qr_in_lanes.stand_in_shape(max(m, n), n)) == choices(max(m, n), n)


def test_the_other_number_of_lanes_gives_the_same_counts(pytestconfig):
    """32 lanes are AVX-512's, but any processor can run them."""
    code = f"""
from sweep.numerics import compiling
compiling.CPU_FEATURES = {"+avx512f" if LANES == 8 else ""!r}
from sweep.numerics.simd import LANES
from tests.model import test_pinned_streams, test_screening
assert LANES != {LANES}
test_pinned_streams.test_simulated_counts()
test_screening.test_each_detector_alone_and_all_together(7, 4, 0.3)
"""
    subprocess.run([sys.executable, "-c", code], cwd=pytestconfig.rootpath, check=True)
