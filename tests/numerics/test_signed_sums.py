from fractions import Fraction

import numpy as np
import pytest

from sweep.numerics.signed_sums import sum_by_bin, value


@pytest.mark.parametrize("decades", [0, 20, 250])
def test_the_bins_hold_the_exact_sum(decades):
    rng = np.random.default_rng(decades)
    terms = rng.normal(size=(3, 200)) * 10 ** rng.uniform(-decades, decades / 3, (3, 200))
    bins = sum_by_bin(terms)
    for row, row_terms in enumerate(terms.tolist()):
        exact = sum(map(Fraction, row_terms))
        assert sum(int(bins[b][row]) * Fraction(2) ** (32 * b) for b in bins) == exact
        assert value(bins)[row] == pytest.approx(float(exact), rel=1e-15)


def test_a_huge_term_that_is_taken_out_leaves_no_trace():
    small, huge = np.array([0.1, -0.7, 3e-20]), np.array([-1e90 / 3])
    with_huge, alone = sum_by_bin(np.append(small, huge)), sum_by_bin(huge)
    left = {b: with_huge[b] - alone.get(b, 0) for b in with_huge}
    assert value(left) == value(sum_by_bin(small)) == pytest.approx(-0.6)
