"""Paired sums are exact, and so the same in any order and any grouping."""

from fractions import Fraction
from functools import reduce

import numpy as np
import pytest

from sweep.numerics.paired_sums import add_pairs, add_terms


def paired_sum(terms):
    pair = np.zeros((2, *terms.shape[:-1]))
    add_terms(terms.reshape(-1, terms.shape[-1]), *pair.reshape(2, -1))
    return tuple(pair)


@pytest.mark.parametrize("seed", range(20))
def test_any_order_and_grouping_gives_the_exact_sum(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 300)
    terms = rng.normal(size=count) * 10 ** (rng.uniform(-8, 8, count) + rng.uniform(-80, 80))
    rounded = [float(paired_sum(np.array([term]))[0]) for term in terms]
    np.testing.assert_allclose(rounded, terms, rtol=2.0**-32)
    whole = paired_sum(terms)
    assert sum(Fraction(float(part)) for part in whole) == sum(map(Fraction, rounded))
    groups = np.array_split(rng.permutation(terms), rng.integers(1, count + 1))
    assert reduce(add_pairs, map(paired_sum, groups)) == whole


def test_whole_numbers_stay_as_they_are():
    sums, remainders = paired_sum(np.array([[2.0**32 - 1, 1, 5], [0, -0.0, 0]]))
    assert (sums.tolist(), remainders.tolist()) == ([2**32 + 5, 0], [0, 0])
