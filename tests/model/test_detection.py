"""The Babai detectors, on given observations."""

import numpy as np
import pytest

import sweep
from sweep.model.babai.tuned import recover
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


@pytest.mark.parametrize("extra_rows", [0, 7])
@pytest.mark.parametrize("n", SIZES)
def test_babai_is_the_reference_detector_in_the_original_columns(n, extra_rows):
    A, order = draw("type1", n, 1, m=n + extra_rows)[0], np.random.default_rng(n).permutation(n)
    for setting, options in SETTINGS:
        M, _, sigma, _ = setting
        y = observe(A, M, sigma, 37)
        x = recover(A, order, rules(*setting, **options), y)
        expected = detectors.babai(A[:, order], y, M, detector_lambda(*setting, **options))
        np.testing.assert_array_equal(x[:, order], expected)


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
            label = detector if lam is None else f"{detector}(lam={lam * scale**2})"
            x = sweep.detect([[scale]], y, M=3, p=p, sigma=1.0, detector=label)
            assert (sign * x.ravel()).tolist() == list(answers.values())


@pytest.mark.parametrize("detector", ["rb", "map"])
def test_with_no_zeros_in_the_prior_an_observation_of_zero_gives_plus_one(detector):
    x = sweep.detect(np.eye(2), [0.0, -0.0], M=2, p=1, sigma=1, detector=detector)
    assert x.tolist() == [1, 1]
