import dataclasses
import math

import mpmath
import numpy as np
import pytest

import sweep
from sweep import InputError, limits
from sweep.model.theory.bounds import curvature
from tests.reference.orderings import diagonal
from tests.reference.probability import exact_sp, sp

R = np.array([[2.0, 1.0], [0.0, 0.5]])
PRIOR = {"M": 4, "p": 0.3}


def second_derivative(g, M, p):
    """F'' at ln g, by differences of the printed formula."""
    with mpmath.workdps(80 - int(math.log10(p))):

        def F(zeta):
            return mpmath.log(exact_sp([mpmath.sqrt(2) * mpmath.exp(zeta)], M, p, 1))

        zeta, h = mpmath.log(g), mpmath.mpf(1e-20)
        return (F(zeta + h) - 2 * F(zeta) + F(zeta - h)) / h**2


@pytest.mark.parametrize(
    ("M", "p", "mu1", "mu2"),
    [
        (2, 0.1, 0.7182, 2.0972),
        (2, 0.4, 0.5475, 1.2546),
        (2, 0.5, 0.4982, 1.0429),
        (2, 0.7, 0.3865, 0.6913),
        (4, 0.1, 0.3304, 2.2065),
        (4, 0.3, 0.2840, 0.6518),
        (4, 0.7, 0.4637, 0.6775),
        (32, 0.1, 0.6233, 0.7551),  # printed: 0.4959 and 0.7072
        (32, 0.7, 0.4648, 0.5491),  # printed: 0.4699, where F'' jumps across zero
    ],
)
def test_the_papers_thresholds(M, p, mu1, mu2):
    assert sweep.thresholds(M, p) == pytest.approx((mu1, mu2), abs=5e-5)


PRIORS = [
    (M, p)
    for M in (1, 2, 5, 32, 700, 3000, limits.M)
    for p in (1e-300, 1e-9, 0.1, 0.6, 2 * M / (2 * M + 3), 2 * M / (2 * M + 1))
]


@pytest.mark.parametrize(("M", "p"), PRIORS)
def test_thresholds_are_roots_and_not_jumps(M, p):
    for mu in set(sweep.thresholds(M, p)):
        near, before, after = (second_derivative(mu * (1 + d), M, p) for d in (0, -1e-10, 1e-10))
        assert before > 0 > after
        assert abs(near) < 0.01 * (before - after)


@pytest.mark.parametrize(("M", "p"), PRIORS)
def test_f_is_convex_below_mu1_and_concave_above_mu2_on_every_piece(M, p):
    mu1, mu2 = sweep.thresholds(M, p)
    penalty = max(math.log((1 - p) * 2 * M / p), 0)
    joints = np.sqrt(penalty / (4.0 * np.arange(1, M, 1 + M // 50_000) ** 2 - 1))
    g = np.concatenate(
        [np.geomspace(0.1 / M, 28, 50_000), joints * (1 - 1e-9), joints * (1 + 1e-9)]
    )
    g = g[g > max(math.sqrt(penalty) / (4 * M - 2), 1e-3 / M)]
    found = curvature(g, np.minimum(M, np.sqrt(1 + penalty / g**2) // 2 + 1), M, p)
    assert (found[g < mu1] > 0).all()
    assert (found[g > mu2] < 0).all()


def test_mu2_follows_a_hump_until_it_only_touches_zero():
    """Between these p, a hump of F'' inside the last piece sinks below zero and mu2 jumps."""
    low, high = 1e-3, 0.1
    for _ in range(36):
        p = math.sqrt(low * high)
        low, high = (p, high) if sweep.thresholds(32, p)[1] > 2 else (low, p)
    top = sweep.thresholds(32, low)[1] * np.linspace(0.999, 1.001, 2001)
    assert top[0] > 2
    assert -1e-6 < curvature(top, 1, 32, high).max() <= 0


@pytest.mark.parametrize("M", [1, 3, 4, 7, 1000, limits.M])
def test_the_largest_p_may_be_rounded_to_twelve_digits(M):
    p = 2 * M / (2 * M + 1)
    assert sweep.thresholds(M, float(f"{p:.12g}")) == pytest.approx(sweep.thresholds(M, p), 1e-5)
    with pytest.raises(InputError, match=r"p <= 2M/\(2M\+1\) = 0\.\d+ for M ="):
        sweep.thresholds(M, p + 2e-12)


@pytest.mark.parametrize("sigma", [0.2, 1.0, 6.0])
def test_the_bound_is_the_sp_of_an_even_diagonal_in_any_order(sigma):
    A = np.random.default_rng(0).normal(size=(6, 4))
    omega = np.linalg.det(A.T @ A) ** (1 / 8)
    for columns in (A, A[:, ::-1]):
        found = sweep.bound(columns, sigma=sigma, **PRIOR)
        assert found.value == pytest.approx(sp([omega] * 4, 4, 0.3, sigma), rel=1e-12)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.value = 1


@pytest.mark.parametrize("scale", [1e-90, 1.0, 1e90])
def test_the_kind_changes_at_the_thresholds(scale):
    mu1, mu2 = sweep.thresholds(**PRIOR)
    quiet, noisy = 0.5 / (math.sqrt(2) * mu2), 2 / (math.sqrt(2) * mu1)
    for sigma, kind, guarantee in [
        (quiet, "upper", "raises"),
        (quiet * 1.0001, None, None),
        (noisy * 0.9999, None, None),
        (noisy, "lower", "lowers"),
    ]:
        assert sweep.bound(scale * R, sigma=scale * sigma, **PRIOR).kind == kind
        assert sweep.lllp_guarantee(scale * R, sigma=scale * sigma, **PRIOR) == guarantee


def test_ratio_bounds():
    expected = 1 / sp(diagonal(R), 4, 0.3, 0.7, "ob")
    assert sweep.ratio_bounds(R, sigma=0.7) == pytest.approx((1, expected), rel=1e-12)
    assert sweep.ratio_bounds(np.eye(9), sigma=1e100) == (1, math.inf)


def test_a_complex_matrix_is_its_real_model():
    A = R + 1j * R.T
    real = np.block([[R, -R.T], [R.T, R]])
    assert sweep.ratio_bounds(A, sigma=0.4) == sweep.ratio_bounds(real, sigma=0.4)
    for function in (sweep.bound, sweep.lllp_guarantee):
        assert function(A, sigma=0.4, **PRIOR) == function(real, sigma=0.4, **PRIOR)


@pytest.mark.parametrize("function", [sweep.bound, sweep.lllp_guarantee])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": 0.9}, r"2M/\(2M\+1\) = 0.888888888889"),
        ({"p": 0}, "p must be"),
        ({"p": math.nan}, "p must be"),
        ({"M": 0}, "M must be"),
        ({"M": 1.5}, "M must be"),
        ({"M": limits.M + 1}, "M must be"),
        ({"sigma": 0}, "sigma must be"),
        ({"A": np.ones((2, 2))}, "singular"),
    ],
)
def test_bad_input(function, change, message):
    with pytest.raises(InputError, match=message):
        function(**{"A": R, "sigma": 1, **PRIOR, **change})
