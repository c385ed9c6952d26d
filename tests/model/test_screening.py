"""Screening changes no count. The kernel for few trials, which detects them all, is the judge."""

import itertools

import numpy as np
import pytest

from sweep import limits
from sweep.model.babai.tuned import FEW_TRIALS, simulate
from sweep.model.counts import SUCCESSES
from sweep.model.theory.rules import RULE
from tests.model.cases import draw, rule
from tests.reference import streams

KEY, TRIALS = 99, 30 * FEW_TRIALS
PRIORS = [(1, 1.0), (2, 1.0), (4, 0.3), (1, 0.01), (1, 0.9), (3, 0.97), (limits.M, 0.5)]
DETECTORS = [
    {},
    {"scale": 0.2},
    {"scale": 9.0},
    {"lam": 0.2},
    {"detector": "bb"},
    {"detector": "ob"},
]


def successes(A, cells):
    """By cell and matrix, once all counts are seen to be those without screening."""
    orders = np.tile(np.arange(A.shape[2]), (len(A), 1, 1))
    work = A, orders, np.zeros(len(cells), np.int64), np.array(cells, RULE), KEY, 0
    unscreened = sum(simulate(*work, t, t + FEW_TRIALS) for t in range(0, TRIALS, FEW_TRIALS))
    np.testing.assert_array_equal(simulate(*work, 0, TRIALS), unscreened)
    return unscreened[SUCCESSES]


@pytest.mark.parametrize(("M", "p"), PRIORS)
@pytest.mark.parametrize("n", [1, 2, 7])
def test_each_detector_alone_and_all_together(n, M, p):
    A, sigmas = draw("type1", n, 16), np.geomspace(1e-4, 30, 25)
    for some in [*([one] for one in DETECTORS), DETECTORS[:3], DETECTORS]:
        found = successes(A, [rule(M, p, sigma, **one) for sigma in sigmas for one in some])
        assert found.min() < found.max() == TRIALS


@pytest.mark.parametrize("M", [1, 4, limits.M])
def test_where_rounding_alone_makes_trials_fail(M):
    """The first level of each matrix is faded further, until U x has lost all its digits."""
    fades = np.geomspace(1, 1e-18, 37)
    A = np.triu(draw("type1", 5, len(fades)))
    A[:, 0, 0] *= fades
    found = successes(A, [rule(M, 0.7, 1e-100, name) for name in ("rb", "bb", "ob")])
    assert (found[:, 0] == TRIALS).all()
    assert (found[:, -1] < TRIALS).all()


@pytest.mark.parametrize("scale", [1e-150, 1e-100, 1e100])
def test_at_the_limits(scale):
    sigmas = [1e-100, 1e-99, 1e-50, 1.0, 1e50, 1e99, 1e100]
    for prior, one in itertools.product([*PRIORS, (2, 1e-300)], DETECTORS):
        successes(scale * draw("type1", 3, 4), [rule(*prior, sigma, **one) for sigma in sigmas])


@pytest.mark.parametrize(
    ("p", "name", "margin"), [(1.0, "rb", 1.0), (0.5, "bb", 0.5), (0.5, "ob", 0.5)]
)
def test_trials_that_lie_on_a_boundary(p, name, margin):
    """Each sigma takes one trial to a boundary, to within a few units in the last place."""
    v = np.abs(streams.normals(KEY, streams.NOISE, 0, 1, range(TRIALS))[0])
    sigmas = np.outer(margin / v, 1 + np.arange(-3, 4) * 2.0**-52).ravel()
    found = successes(np.ones((1, 1, 1)), [rule(1, p, sigma, name) for sigma in sigmas])
    assert (np.ptp(found.reshape(TRIALS, -1), axis=1) > 0).sum() > TRIALS / 4
