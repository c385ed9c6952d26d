"""What the benchmarks time beside the product computes the same thing."""

import numpy as np
import pytest

import sweep
from tests.benchmarks import baseline, peers
from tests.reference.orderings import qr
from tests.reference.probability import optimal_lambda

RNG = np.random.default_rng(0)
A = np.round(100 * RNG.standard_normal((12, 12)))
Y = np.round(RNG.choice([0, 0, 1, -3, 7], (200, 12)) @ A.T + RNG.normal(0, 60, (200, 12)))
CELL = {"M": 4, "p": 0.3, "sigma": 60}


def test_commpys_kbest_with_one_survivor_is_bb():
    pytest.importorskip("commpy")
    theirs = [peers.commpy_detector(A, 4)(y) for y in Y]
    np.testing.assert_array_equal(theirs, sweep.detect(A, Y, **CELL, detector="bb"))


def test_fpyllls_babai_is_ob():
    pytest.importorskip("fpylll")
    theirs = list(map(peers.fpylll_detector(A), Y.astype(int).tolist()))
    np.testing.assert_array_equal(theirs, sweep.detect(A, Y, **CELL, detector="ob"))


def test_the_numpy_baseline_is_rb():
    (Q, R), lam = qr(A), optimal_lambda(**CELL)
    np.testing.assert_array_equal(
        baseline.babai(R, Q.T @ Y.T, 4, lam).T, sweep.detect(A, Y, **CELL)
    )
    assert baseline.sp(np.diag(R), **CELL, lam=lam) == pytest.approx(
        sweep.success_probability(A, **CELL), rel=1e-12
    )
