"""Each theorem of the paper, as a property of the kernels."""

import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sweep
from sweep.model.theory.formula import log_rho
from sweep.model.theory.rules import RULE
from sweep.numerics.qr import diagonals
from tests.model.cases import draw, log_sp, rule, rules

ROUNDING = 1e-9  # relative, on ln SP

examples = settings(
    suppress_health_check=[HealthCheck.too_slow],
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
)
priors = st.sampled_from([1, 2, 4, 32, 1000]).flatmap(
    lambda M: st.tuples(st.just(M), st.floats(1e-3, 2 * M / (2 * M + 1)))
)
sigmas = st.floats(-2, 1).map(lambda exponent: 10.0**exponent)
stacks = st.builds(draw, st.sampled_from(["type1", "type2", "cdma"]), st.integers(1, 9), st.just(8))


def at_least(ours, theirs):
    return np.all(ours >= theirs * (1 + ROUNDING) - 1e-300)


@examples
@given(priors, sigmas, st.floats(0, 10))
def test_lambda_star_is_optimal(prior, sigma, scale):
    r = sigma * np.geomspace(0.01, 30, 50)
    assert at_least(log_rho(r, rules(*prior, sigma)), log_rho(r, rules(*prior, sigma, scale=scale)))


@pytest.mark.parametrize(("M", "p"), [(1, 0.3), (4, 0.3), (2, 0.85)])
def test_lambda_star_is_the_only_optimum_also_when_negative(M, p):
    r = np.array([1.0, 2.0, 5.0])
    for scale in (0.0, 0.99, 1.01, 3.0):
        assert (log_rho(r, rules(M, p, 1.0)) > log_rho(r, rules(M, p, 1.0, scale=scale))).all()


@examples
@given(priors, sigmas, st.sampled_from(["rb", "bb", "ob"]))
def test_sp_rises_with_each_r(prior, sigma, detector):
    found = log_rho(sigma * np.geomspace(1e-3, 50, 400), rules(*prior, sigma, detector))
    assert at_least(found[1:], found[:-1])
    assert (np.diff(found[-100:]) > 0).all()


@examples
@given(priors, sigmas, st.floats(0.01, 10))
def test_the_limits_of_rho(prior, sigma, lam):
    (M, p), r = prior, np.array([1e-14, 1e4]) * sigma
    assert np.exp(log_rho(r, rules(M, p, sigma, lam=lam))) == pytest.approx([1 - p, 1])
    assert np.exp(log_rho(r, rules(M, p, sigma, "bb"))) == pytest.approx([p / (2 * M), 1])


@examples
@given(stacks, st.sampled_from([1, 2, 4, 32]), st.floats(0.5, 3))
def test_the_ratio_to_bb_falls_with_p_from_one_bound_to_the_other(A, M, noise):
    sigma = noise * diagonals(A)[0].min()
    grid = [1e-14, *np.linspace(0.02, 2 * M / (2 * M + 1), 30)]
    rb, bb = (
        log_sp("none", A[:1], np.array([rule(M, p, sigma, detector) for p in grid], RULE))[:, 0]
        for detector in ("rb", "bb")
    )
    ratio, (low, high) = np.exp(rb - bb), sweep.ratio_bounds(A[0], sigma=sigma)
    assert (np.diff(ratio) < 0).all()
    assert [ratio[-1], ratio[0]] == pytest.approx([low, high], rel=1e-9)


@examples
@given(stacks, priors, st.floats(1, 3), st.booleans())
def test_the_bound_and_lllps_guarantee(stack, prior, slack, quiet):
    (M, p), (mu1, mu2) = prior, sweep.thresholds(*prior)
    for A, r in zip(stack[:3], diagonals(stack), strict=False):
        sigma = (r.min() / mu2 / slack if quiet else r.max() / mu1 * slack) / math.sqrt(2)
        setting = {"M": M, "p": p, "sigma": sigma}
        bound, guarantee = sweep.bound(A, **setting), sweep.lllp_guarantee(A, **setting)
        plain, *reduced = (
            sweep.success_probability(A, strategy=strategy, **setting)
            for strategy in ("none", "lllp", "lllp(delta=0.6)")
        )
        if np.ptp(r) > 1e-6 or quiet:  # an even diagonal can meet both conditions
            assert (bound.kind, guarantee) == (
                ("upper", "raises") if quiet else ("lower", "lowers")
            )
        for after in reduced:
            steps = np.diff([plain, after, bound.value]) * (1 if quiet else -1)
            assert (steps >= -1e-12 * plain).all()


@examples
@given(stacks, priors, sigmas, st.sampled_from(["rb", "bb", "ob"]), st.sampled_from([1.0, 5.0]))
def test_gsp_and_msp_never_lower_the_sp(A, prior, sigma, detector, scale):
    cell = rules(*prior, sigma, detector, scale=scale)
    for strategy in ("gsp", "msp"):
        assert at_least(log_sp(strategy, A, cell), log_sp("none", A, cell))
