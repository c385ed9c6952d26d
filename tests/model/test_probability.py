import itertools
import math

import mpmath
import numpy as np
import pytest

from sweep import limits
from sweep.model.babai.tuned import analyse
from sweep.model.theory.formula import log_rho
from sweep.model.theory.rules import RULE
from tests.model.cases import SIZES, draw, rule, rules
from tests.reference.orderings import diagonal
from tests.reference.probability import exact_sp, sp

DETECTORS = [
    ("rb", {}),
    ("rb", {"scale": 0.4}),
    ("rb", {"scale": 3.0}),
    ("rb", {"lam": 0.2}),
    ("bb", {}),
    ("ob", {}),
]


def exact_log_rho(r, *setting, **options):
    with mpmath.workdps(340):
        return [float(mpmath.log(exact_sp([one], *setting, **options))) for one in r]


@pytest.mark.parametrize(("detector", "options"), DETECTORS)
@pytest.mark.parametrize(("M", "p"), [(1, 0.3), (2, 0.95), (4, 0.3), (4, 1.0), (32, 1e-6)])
def test_ln_rho_has_a_small_relative_error_from_hopeless_to_sure(M, p, detector, options):
    r, setting = np.geomspace(0.02, 18, 23), (M, p, 0.25, detector)
    expected = exact_log_rho(r, *setting, **options)
    assert -1e-250 < expected[-1] <= 0
    np.testing.assert_allclose(log_rho(r, rules(*setting, **options)), expected, 1e-11, 1e-300)


@pytest.mark.parametrize(
    ("M", "p", "detector"),
    [
        (limits.M, 1e-250, "rb"),
        (limits.M, 1e-250, "bb"),
        (limits.M, 0.5, "rb"),
        (limits.M, 1 - 1e-12, "rb"),
        (limits.M, 1.0, "rb"),
        (1, 1e-250, "rb"),
        (1, 0.5, "ob"),
    ],
)
@pytest.mark.parametrize("sigma", [limits.SMALLEST, limits.LARGEST])
def test_ln_rho_at_the_limits(M, p, detector, sigma):
    r = sigma * np.array([1e-12, 1e-7, 1e-4, 0.01, 1, 10, 30, 40, 1e12])
    expected = exact_log_rho(r, M, p, sigma, detector)
    np.testing.assert_allclose(log_rho(r, rules(M, p, sigma, detector)), expected, 1e-10, 1e-300)


@pytest.mark.parametrize("lam", [10, 36, 38, 45, 1e4])
def test_ln_rho_where_rho_underflows(lam):
    with mpmath.workdps(30):  # at p = 1 and M = 1, rho is the chance that noise beats the toll
        expected = float(mpmath.log(mpmath.ncdf(0.5 - lam)))
    assert log_rho(np.ones(1), rules(1, 1.0, 1.0, lam=lam))[0] == pytest.approx(expected, 1e-10)


def test_no_corner_of_the_limits_gives_nan_or_a_probability_above_one():
    r = np.geomspace(1e-113, 1e102, 87)
    detectors = [
        *DETECTORS,
        ("rb", {"scale": 1e6}),
        ("rb", {"lam": 1e100}),
        ("rb", {"lam": 1e-300}),
    ]
    for M, p, sigma, (detector, options) in itertools.product(
        (1, 2, limits.M), (5e-324, 1e-300, 0.5, 1 - 1e-16, 1.0), (1e-100, 1.0, 1e100), detectors
    ):
        found = log_rho(r, rules(M, p, sigma, detector, **options))
        assert (found <= 0).all()
        assert np.isfinite(found).all() or (p == 1 and "lam" in options)


@pytest.mark.parametrize("n", SIZES)
def test_analyse_follows_each_cell_to_its_order(n):
    A, rng = draw("type1", n, 2, m=n + 2), np.random.default_rng(n)
    orders = rng.permuted(np.tile(np.arange(n), (2, 4, 1)), axis=2)
    orders[:, 2] = orders[:, 0]
    uses = np.array([2, 1, 0, 1, 2, 0])
    cells = np.array([rule(4, 0.3, 0.7, name, **options) for name, options in DETECTORS], RULE)
    found, weakest = analyse(A, orders, uses, cells)
    for (c, (name, options)), b in itertools.product(enumerate(DETECTORS), range(2)):
        r = diagonal(A[b][:, orders[b, uses[c]]])
        assert math.exp(found[c, b]) == pytest.approx(sp(r, 4, 0.3, 0.7, name, **options), 1e-11)
        assert math.exp(weakest[c, b]) == pytest.approx(r.min(), 1e-11)
