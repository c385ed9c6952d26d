"""Weighted draws of nearly singular matrices."""

import itertools
import math
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy import linalg, stats

from sweep.model.channels.checks import real_model
from sweep.model.channels.table import ENSEMBLES
from sweep.numerics.qr import diagonals, triangles, weakest_directions
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import drawn_source
from tests.model.cases import draw, log_sp, order, rules
from tests.reference import exact, probability
from tests.reference.fading import Mixture

RATES = 10.0 ** -np.arange(2, 13, 2)


def source(label, n, seed=1, rare=True):
    return drawn_source(parse_label("matrix_type", label), n, seed, Path(), rare)


def draw_rare(name, n, count, **options):
    return ENSEMBLES[name].draw_rare(1, np.arange(count), n, **options)


def errors(A, strategy, sigmas):
    cells = np.concatenate([rules(2, 0.3, sigma) for sigma in sigmas])
    return -np.expm1(log_sp(strategy, A, cells))


def weighted(values, weights):
    """Means over the last axis, and their standard errors."""
    mean = values @ weights / weights.sum()
    return mean, np.linalg.norm((values - mean[..., None]) * weights, axis=-1) / weights.sum()


@pytest.mark.parametrize("n", [1, 2, 7, 33])
def test_jacobi_finds_the_singular_values_and_the_weakest_vector(n):
    A = draw("type2", n, 3, cond=1e8)
    squares, v = weakest_directions(triangles(A))
    _, values, Vh = np.linalg.svd(A)
    np.testing.assert_allclose(np.sort(squares)[:, ::-1], values**2, rtol=1e-6)
    np.testing.assert_allclose(abs((v * Vh[:, -1]).sum(axis=1)), 1, rtol=1e-12)


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (4, 1), (3, 3), (3, 2), (9, 6), (65, 3)])
def test_matrices_and_weights_are_those_of_the_literal_sampler(m, n, parts):
    name, mixture, kinds = ("type1", "rayleigh")[parts - 1], Mixture(m, n, parts), set()
    A, weights = draw_rare(name, parts * n, 24, m=parts * m)
    plain = draw(name, parts * n, 24, m=parts * m)
    for index, (G, found) in enumerate(zip(plain * parts**0.5, A * parts**0.5, strict=True)):
        faded, kind = mixture.faded(1, index, G[:m, :n] + 1j * G[m:, :n] if parts == 2 else G)
        np.testing.assert_allclose(found, real_model(faded) if parts == 2 else faded, atol=1e-11)
        digits = 1e-12 / np.linalg.svd(faded, compute_uv=False)[-1]
        assert weights[index] == pytest.approx(mixture.weight(faded), rel=1e-9 + digits, abs=0)
        kinds.add(kind)
    assert kinds == set(np.flatnonzero(mixture.shares))


@pytest.mark.parametrize(("m", "n"), [(1, 1), (20, 20), (12, 8), (32, 16), (100, 6)])
def test_means_are_exact_from_one_in_a_hundred_to_one_in_a_trillion(m, n):
    A, weights = source(f"type1(m={m})", n).sample(range(4000))
    sigmas = [exact.sigma_for(rate, m, n, 2, 0.3) for rate in RATES]
    mean, se = weighted(errors(A, "none", sigmas), weights)
    assert (abs(mean - RATES) < 4 * se).all()
    assert (se < 0.15 * mean).all()


@pytest.mark.parametrize(("m", "sigmas"), [(3, (0.05, 1e-3, 1e-6)), (8, (0.3, 0.05, 0.018))])
def test_ordered_means_are_exact_too(m, sigmas):
    A, weights = source(f"type1(m={m})", 2).sample(range(80_000))
    mean, se = weighted(errors(A, "lsp", sigmas), weights)
    expected = [exact.mean_error_of_two_ordered(m, 2, 0.3, sigma) for sigma in sigmas]
    assert expected[-1] < 2e-12
    assert (abs(mean - expected) < 4 * se).all()
    assert (se < 0.05 * mean).all()


@pytest.mark.parametrize(("m", "n", "sigma"), [(12, 8, 0.014), (32, 16, 0.232)])
def test_tall_ordered_means_near_one_in_a_trillion_rest_on_enough_matrices(m, n, sigma):
    A, weights = source(f"type1(m={m})", n).sample(range(4000))
    terms = errors(A, "lsp", [sigma])[0] * weights
    assert 1e-13 < terms.sum() / weights.sum() < 1e-11
    assert terms.sum() ** 2 / np.square(terms).sum() > 20


@pytest.mark.parametrize(("m", "n"), [(8, 8), (16, 8), (8, 2)])
def test_complex_distances_have_their_chi_tail(m, n):
    A, weights = source(f"rayleigh(m={m})", n).sample(range(10_000))
    edges = stats.chi.ppf(RATES, m - n + 2) * math.sqrt(0.5)
    mean, se = weighted(diagonals(A)[:, -1] < edges[:, None], weights)
    assert (abs(mean - RATES) < 4 * se).all()
    assert (se < 0.15 * mean).all()


@pytest.mark.parametrize(
    ("label", "n", "sigma"),
    [
        ("type1(m=12)", 8, 0.35),
        ("type1(unit=max_r)", 5, 0.02),
        ("correlated(r=0.7, m=6)", 4, 0.155),
        ("rayleigh(m=8, r=0.5)", 6, 0.19),
    ],
)
def test_weighted_and_plain_means_agree_where_both_reach(label, n, sigma):
    samples = (source(label, n, rare, rare).sample(range(20_000)) for rare in (False, True))
    (plain, se), (rare, other) = (weighted(errors(A, "lsp", [sigma]), w) for A, w in samples)
    assert abs(rare - plain) < 4 * np.hypot(se, other) < 0.2 * plain


@pytest.mark.parametrize(("name", "parts"), [("correlated", 1), ("rayleigh", 2)])
def test_correlation_comes_after_the_fade(name, parts):
    (G, expected), (A, weights) = (draw_rare(name, 4, 50, m=8, r=r) for r in (0.0, 0.8))
    roots = (np.linalg.cholesky(linalg.toeplitz(0.8 ** np.arange(k // parts))) for k in (8, 4))
    left, right = (np.kron(np.eye(parts), root) for root in roots)
    np.testing.assert_allclose(A, left @ G @ right.T, atol=1e-13)
    np.testing.assert_array_equal(weights, expected)


@pytest.mark.parametrize(
    "label", ["type1", "type1(m=9, unit=min_r)", "rayleigh(m=10, r=0.3)", "correlated(r=0.5, m=70)"]
)
def test_bits_depend_on_no_cut(label):
    whole = (one := source(label, 6)).sample(range(10**7, 10**7 + 60))
    cuts = [0, 1, 2, 3, 4, 5, 6, 9, 9, 42, 60]
    parts = [one.sample(range(10**7 + a, 10**7 + b)) for a, b in itertools.pairwise(cuts)]
    for found, expected in zip(zip(*parts, strict=True), whole, strict=True):
        np.testing.assert_array_equal(np.concatenate(found), expected)
    assert whole[0].flags.c_contiguous
    np.testing.assert_array_equal(one.draw(range(10**7, 10**7 + 60)), whole[0])


def test_faded_complex_matrices_are_still_complex():
    A = source("rayleigh(m=10, r=0.3)", 6).draw(range(200))
    np.testing.assert_array_equal(A, real_model(A[:, :5, :3] + 1j * A[:, 5:, :3]))


@pytest.mark.parametrize("label", ["type1(m=3)", "rayleigh(m=2)", "type2", "cdma", "awgn"])
def test_wide_matrices_and_other_types_are_drawn_plainly(label):
    A, weights = source(label, 4).sample(range(5))
    assert not source(label, 4).is_weighted
    assert (weights == 1).all()
    np.testing.assert_array_equal(A, source(label, 4, rare=False).draw(range(5)))


@pytest.mark.parametrize(
    ("label", "n", "count"),
    [
        ("type1(m=8192)", 2, 40),
        ("rayleigh(m=8192)", 2, 20),
        ("type1(m=64)", 63, 40),
        ("type1", 300, 6),
        ("type1(unit=min_r)", 3, 20_000),
        ("correlated(r=0.999999)", 4, 20_000),
    ],
)
def test_nothing_overflows_or_vanishes(label, n, count):
    A, weights = source(label, n).sample(range(count))
    assert ((weights > 0) & (weights <= 4)).all()
    assert weights.min() < 0.1
    assert np.isfinite(A).all()
    assert (diagonals(A) > 0).all()
    assert np.isfinite(log_sp("lsp", A, rules(2, 0.3, 1e-3))).all()


@pytest.mark.parametrize("strategy", ["none", "lllp", "sqrd", "lsp", "gsp", "optimal"])
def test_deep_fades_keep_their_digits_through_an_ordering(strategy):
    A, cell = source("type1", 6).draw(range(400)), rules(2, 0.3, sigma := 1e-12)
    weakest = diagonals(A).min(axis=1)
    deep = A[(weakest > 1e-12) & (weakest < 1e-11)][:4]
    assert len(deep) == 4
    for matrix, found in zip(deep, log_sp(strategy, deep, cell)[0], strict=True):
        with mpmath.workdps(60):
            G = mpmath.matrix(matrix[:, order(strategy, matrix, cell)].tolist())
            L = mpmath.cholesky(G.T * G)
            r = [float(L[k, k]) for k in range(6)]
        assert math.exp(found) == pytest.approx(probability.sp(r, 2, 0.3, sigma), abs=1e-3)
        if strategy == "lsp":  # the last column is the one that is farthest from the others
            with mpmath.workdps(60):
                inverse = (G.T * G) ** -1
            assert inverse[5, 5] <= 1.001 * min(inverse[k, k] for k in range(6))


PINNED = {  # over 200 matrices, the sums of the entries, of the weights and of their logarithms
    ("type1", 1): (1.1469766534, 206.74598579, -1972.37),
    ("type1", 20): (-315.12463194, 207.08512244, -1803.02),
    ("type1(m=12)", 8): (-149.5769331, 222.19742964, -2063.86),
    ("type1(m=80)", 4): (-424.83264228, 198.15262479, -1750.34),
    ("rayleigh", 8): (-50.406967883, 233.14522886, -1638.55),
    ("rayleigh(m=12, r=0.5)", 8): (-290.3359482, 215.61382179, -1921.58),
    ("correlated(r=0.9)", 5): (-477.71431438, 187.77406549, -1827.91),
}


@pytest.mark.parametrize(("label", "n"), PINNED)
def test_the_draws_are_those_that_stores_hold(label, n):
    """A change to any of these needs a new store format."""
    A, weights = source(label, n).sample(range(200))
    np.testing.assert_allclose([A.sum(), weights.sum()], PINNED[label, n][:2], rtol=1e-9)
    assert np.log(weights).sum() == pytest.approx(PINNED[label, n][2], abs=0.1)
