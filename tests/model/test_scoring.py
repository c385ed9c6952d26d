import numba
import numpy as np
import pytest

from sweep.model import counts as scoring
from sweep.model.counts import COUNTS, SCORED, TALLIED
from sweep.numerics.simd import LANES
from tests.reference import scoring as reference
from tests.reference.detectors import alphabet


@numba.njit
def score_tile(x, sent, order, trials, M, tally):
    levels = np.empty_like(order)
    scoring.set_levels(order, levels)
    scoring.score(x, sent, levels, trials, M, tally)


def counts(found, sent, M, order):
    """Lanes past the trials hold rubbish, which must not be counted."""
    tally, tiles = np.zeros(len(SCORED)), np.full((2, len(order), LANES), np.nan)
    tiles[:, :, : len(found)] = np.transpose([found, sent], (0, 2, 1))[:, order]
    score_tile(*tiles, np.array(order), len(found), float(M), tally)
    return dict(zip(SCORED, tally, strict=True))


def test_every_count_of_the_table_is_tallied():
    assert sorted(TALLIED) == sorted(COUNTS)


@pytest.mark.parametrize("M", [1, 2, 4, 64])
@pytest.mark.parametrize("n", [1, 2, 7, 12])
def test_counts_are_those_of_the_reference_for_any_answer(n, M):
    rng = np.random.default_rng([n, M])
    answers = [*alphabet(M), *range(-2 * M - 2, 2 * M + 3), -0.0, 0.25, -2.5, 1e300, -np.inf]
    for trials in (1, 3, LANES - 1, LANES) * 5:
        sent = rng.choice(alphabet(M), (trials, n)) * (rng.random((trials, n)) < 0.7)
        found = np.where(rng.random((trials, n)) < 0.4, rng.choice(answers, (trials, n)), sent)
        assert counts(found, sent, M, rng.permutation(n)) == reference.counts(found, sent, M)


@pytest.mark.parametrize(
    ("answer", "bits"), [(-3, 0), (-1, 1), (1, 2), (3, 1), (0, 1), (-2, 1), (2, 2), (-4, 0), (9, 1)]
)
def test_the_bits_of_four_symbols(answer, bits):
    """-3, -1, 1 and 3 carry 00, 01, 11 and 10."""
    assert counts([[answer]], [[-3]], 2, [0])["bit_errors"] == bits


def test_bits_at_the_largest_alphabet():
    M = 2**20
    assert counts([[2 * M - 1, 1]], [[1 - 2 * M, -1]], M, [0, 1])["bit_errors"] == 2
