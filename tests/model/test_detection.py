"""The Babai detectors and the exact search, on given observations."""

import numpy as np
import pytest

from sweep import limits
from sweep.model.evaluation import recover
from tests.model.cases import SIZES, draw, rules
from tests.reference import detectors
from tests.reference.probability import detector_lambda

SETTINGS = [
    ((4, 0.3, 0.5, "rb"), {}),
    ((1, 0.5, 0.8, "rb"), {}),
    ((32, 0.1, 2.0, "rb"), {}),
    ((2, 0.95, 0.8, "rb"), {}),
    ((2, 1.0, 0.8, "rb"), {}),
    ((4, 0.3, 0.5, "rb"), {"scale": 3.0}),
    ((4, 0.3, 0.5, "rb"), {"lam": 0.2}),
    ((4, 0.3, 0.5, "bb"), {}),
    ((4, 0.3, 0.5, "ob"), {}),
]


def observe(A, M, sigma, trials):
    rng = np.random.default_rng(A.shape)
    x = rng.choice(detectors.alphabet(M), (trials, A.shape[1])) * rng.integers(0, 2, (trials, 1))
    return x @ A.T + sigma * rng.normal(size=(trials, len(A)))


def detect(A, y, *setting, **options):
    A, y = np.array(A, float), np.array(y, float)
    return recover(A, np.arange(A.shape[1]), rules(*setting, **options), y)


def objective(A, y, x, lam):
    return np.square(y - x @ A.T).sum(axis=1) / 2 + lam * (x != 0).sum(axis=1)


@pytest.mark.parametrize("extra_rows", [0, 7])
@pytest.mark.parametrize("n", SIZES)
def test_babai_is_the_reference_detector_in_the_original_columns(n, extra_rows):
    A, order = draw("type1", n, 1, m=n + extra_rows)[0], np.random.default_rng(n).permutation(n)
    for setting, options in SETTINGS:
        M, _, sigma, _ = setting
        y = observe(A, M, sigma, 37)
        x, cut_short = recover(A, order, rules(*setting, **options), y)
        expected = detectors.babai(A[:, order], y, M, detector_lambda(*setting, **options))
        np.testing.assert_array_equal(x[:, order], expected)
        assert cut_short == 0


@pytest.mark.parametrize(
    ("detector", "p", "lam", "answers"),
    [
        ("ob", 0.5, None, {0.5: 0, 0.75: 1, 1.5: 1, 2.5: 2, 9.5: 9}),
        ("bb", 0.5, None, {0.5: 0, 0.75: 1, 2: 1, 2.25: 3, 4: 3, 6: 5, 99: 5}),
        ("map", 0.5, 0.0, {0.5: 0, 0.75: 1, 2: 1, 2.25: 3, 4: 3, 6: 5, 99: 5}),
        *((name, 0.5, 1.0, {1.5: 0, 1.75: 1, 2: 1, 4: 3}) for name in ("rb", "map")),
        *((name, 0.5, 4.5, {2: 0, 3: 0, 3.25: 3, 4: 3}) for name in ("rb", "map")),
        *((name, 1.0, None, {0.25: 1, 2: 1, 4: 3}) for name in ("rb", "map")),
    ],
)
def test_ties_go_to_the_smaller_magnitude(detector, p, lam, answers):
    for scale in (1.0, 2.0, 0.25, -4.0):
        for sign in (1, -1):
            y = sign * scale * np.array([list(answers)]).T
            fixed = None if lam is None else lam * scale**2
            x, _ = detect([[scale]], y, 3, p, 1.0, detector, lam=fixed, nodes=99)
            assert (sign * x.ravel()).tolist() == list(answers.values())


@pytest.mark.parametrize("detector", ["rb", "map"])
def test_with_no_zeros_in_the_prior_an_observation_of_zero_gives_plus_one(detector):
    assert detect(np.eye(2), [[0.0, -0.0]], 2, 1.0, 1.0, detector)[0].tolist() == [[1, 1]]


@pytest.mark.parametrize(("n", "M"), [(1, 4), (2, 8), (3, 4), (5, 2), (7, 1)])
@pytest.mark.parametrize(("p", "options"), [(0.3, {}), (0.99, {}), (1.0, {}), (0.3, {"lam": 0.0})])
@pytest.mark.parametrize("name", ["type1", "type2"])
def test_map_is_the_exhaustive_search(name, p, options, n, M):
    A = draw(name, n, 1)[0]
    for sigma in (0.3, 3.0):
        y, lam = observe(A, M, sigma, 35), detector_lambda(M, p, sigma, **options)
        x, cut_short = detect(A, y, M, p, sigma, "map", nodes=10**6, **options)
        np.testing.assert_array_equal(x, detectors.exhaustive(A, y, M, lam))
        assert cut_short == 0


@pytest.mark.parametrize("n", SIZES)
def test_the_first_leaf_is_the_babai_point(n):
    A = draw("type1", n, 1)[0]
    for (M, p, sigma, _), options in SETTINGS[:7]:
        y = observe(A, M, sigma, 37)
        first, _ = detect(A, y, M, p, sigma, "map", nodes=0, **options)
        np.testing.assert_array_equal(first, detect(A, y, M, p, sigma, "rb", **options)[0])


@pytest.mark.parametrize(("p", "lam"), [(0.3, None), (0.3, 0.0), (1.0, None)])
@pytest.mark.parametrize(("size", "sigma"), [(1.0, 1e20), (1e-100, 1e100), (1e100, 1e-100)])
@pytest.mark.parametrize("M", [1, limits.M])
def test_the_first_leaf_is_the_babai_point_at_the_limits(M, size, sigma, p, lam):
    A = size * draw("type1", 3, 1)[0]
    y = observe(A, 1, sigma, 37)
    first, _ = detect(A, y, M, p, sigma, "map", nodes=0, lam=lam)
    np.testing.assert_array_equal(first, detect(A, y, M, p, sigma, "rb", lam=lam)[0])


def test_a_search_is_exact_or_counted_and_more_nodes_never_hurt():
    A, lam = draw("type2", 6, 1)[0], detector_lambda(2, 0.5, 0.5)
    y = observe(A, 2, 0.5, 70)
    exact, costs, counts = detectors.exhaustive(A, y, 2, lam), [], []
    for nodes in (0, 3, 10, 30, 100, 10**5):
        x, cut_short = detect(A, y, 2, 0.5, 0.5, "map", nodes=nodes)
        cut = np.array([detect(A, [one], 2, 0.5, 0.5, "map", nodes=nodes)[1] for one in y])
        assert cut_short == cut.sum()
        np.testing.assert_array_equal(x[cut == 0], exact[cut == 0])
        costs.append(objective(A, y, x, lam))
        counts.append(cut_short)
    assert (np.diff(costs, axis=0) <= 0).all()
    assert counts == sorted(counts, reverse=True)
    assert counts[0] > counts[2] > counts[-1] == 0
