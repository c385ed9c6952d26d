"""The paper's worked examples; where it is off, the right values."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.model.theory.formula import log_rho
from sweep.model.theory.rules import optimal_penalty
from tests.model.cases import STRATEGIES, draw, log_sp, rules
from tests.reference.probability import ensemble_mean


def printed(value, digits=4):
    return pytest.approx(value, abs=0.5 * 10.0**-digits)


@pytest.mark.parametrize(
    ("detector", "expected"), [("bb", 0.9718), ("rb", 0.9805), ("rb(lam=0.2)", 0.9537)]
)
def test_the_two_by_two_example(detector, expected):
    R = [[0.8432, -0.6045], [0, 0.8980]]
    assert sweep.success_probability(R, M=4, p=0.6, sigma=0.2, detector=detector) == printed(
        expected
    )
    assert optimal_penalty(4, 0.6) * 0.2**2 == printed(0.0670)


def test_the_noisy_three_by_three_example():
    R, setting = [[1, -1.5, 2], [0, 0.8, -1], [0, 0, 0.4]], {"M": 2, "p": 0.5, "sigma": 4}
    found = [sweep.success_probability(R, strategy=name, **setting) for name in STRATEGIES[:6]]
    assert found == printed([0.1264, 0.1264, 0.1264, 0.1348, 0.1452, 0.1452])
    assert sweep.lllp_guarantee(R, **setting) == "lowers"


def test_no_order_of_the_quiet_example_gives_the_printed_values():
    R = np.array([[3.5, -4, -3], [0, 0.5, -2], [0, 0, 0.5]])
    setting = {"M": 2, "p": 0.5, "sigma": 0.2}
    assert sweep.lllp_guarantee(R, **setting) == "raises"
    for name in STRATEGIES:
        assert sweep.success_probability(R, strategy=name, **setting) == printed(0.8109)
    for order in itertools.permutations(range(3)):
        found = sweep.success_probability(R[:, order], **setting)
        assert found not in (printed(0.8491), printed(0.6033))


@pytest.mark.parametrize(
    ("detector", "sigma", "expected"),
    [
        ("rb", 0.05, 0.981789),
        ("rb", 0.5, 0.703360),
        ("rb", 2.0, 0.076986),
        ("bb", 0.05, 0.941989),
        ("bb", 0.5, 0.281879),
        ("bb", 2.0, 0.000016),
    ],
)
def test_the_exact_means_of_type1(detector, sigma, expected):
    """Unpermuted, the r_kk are independent chi variables: the mean is a product of integrals."""
    cell, step = rules(4, 0.3, sigma, detector), 4e-4
    r = np.arange(step / 2, 12, step)
    rho = np.exp(log_rho(r, cell))
    mean = math.prod(step * rho @ stats.chi.pdf(r, degrees) for degrees in range(1, 21))
    assert mean == printed(expected, 6)
    assert ensemble_mean(20, 4, 0.3, sigma, detector) == printed(expected, 6)
    sample = np.exp(log_sp("none", draw("type1", 20, 4000), cell)[0])
    assert abs(sample.mean() - mean) < 4 * stats.sem(sample)


@pytest.mark.parametrize(
    ("name", "sigma", "right", "wrong"),
    [("type2", 0.05, 0.932, 0.9395), ("type2", 0.5, 0.090, 0.0809), ("type1", 2.0, 0.089, 0.0843)],
)
def test_msp_as_listed_does_not_give_the_printed_means(name, sigma, right, wrong):
    """`right` is an independent mean over 500 matrices, to three decimals."""
    sample = np.exp(log_sp("msp", draw(name, 20, 2000), rules(4, 0.3, sigma))[0])
    assert abs(sample.mean() - right) < 4 * sample.std() * math.sqrt(1 / 500 + 1 / 2000) + 5e-4
    assert abs(sample.mean() - wrong) > 4 * stats.sem(sample)


@pytest.mark.parametrize("sigma", [0.05, 0.5])
def test_type2_has_the_smaller_sps(sigma):
    one, two = (
        log_sp("none", draw(name, 20, 200), rules(4, 0.3, sigma)) for name in ("type1", "type2")
    )
    assert np.exp(two).mean() < 0.9 * np.exp(one).mean()
