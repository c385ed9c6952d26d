"""zf, mmse, mmse-sic, kbest and map on given observations, against literal references."""

import os
import signal
import threading
import warnings

import numpy as np
import pytest

import sweep
from sweep import limits
from tests.model.cases import draw
from tests.reference import detectors
from tests.reference.probability import detector_lambda

PRIORS = [(4, 0.3, 0.5), (1, 0.1, 0.8), (2, 0.95, 0.8), (2, 1.0, 0.4), (3, 0.6, 3.0)]
SHAPES = [(1, 1), (3, 2), (5, 5), (9, 7), (33, 33)]
WIDE = [(1, 3), (4, 6), (12, 17)]
ALL = ["zf", "mmse", "mmse-sic", "kbest", "map"]


def case(m, n, M, p, sigma, trials=37):
    rng = np.random.default_rng([m, n, M])
    A = rng.normal(size=(m, n))
    x = rng.choice(detectors.alphabet(M)[1:], (trials, n)) * (rng.random((trials, n)) < p)
    return A, x, x @ A.T + sigma * rng.normal(size=(trials, m))


def detect(A, y, M, p, sigma, detector, strategy="none"):
    return sweep.detect(A, y, M=M, p=p, sigma=sigma, detector=detector, strategy=strategy)


def objective(A, y, x, lam):
    return np.square(y - x @ A.T).sum(axis=1) / 2 + lam * (x != 0).sum(axis=1)


@pytest.mark.parametrize(("m", "n"), SHAPES + WIDE)
@pytest.mark.parametrize("prior", PRIORS)
def test_the_filters_are_those_of_the_textbook(prior, m, n):
    (M, p, sigma), (A, _, y) = prior, case(m, n, *prior)
    lam, a = detector_lambda(*prior), sigma**2 / detectors.energy(M, p)
    assert (detect(A, y, *prior, "mmse") == detectors.linear(A, y, M, lam, a)).all()
    assert (detect(A, y, *prior, "mmse-sic") == detectors.mmse_sic(A, y, M, lam, a)).all()
    if m >= n:
        assert (detect(A, y, *prior, "zf") == detectors.linear(A, y, M, lam, 0)).all()


@pytest.mark.parametrize(("m", "n"), SHAPES[:4] + WIDE)
@pytest.mark.parametrize("prior", PRIORS)
def test_kbest_keeps_the_k_cheapest_paths(prior, m, n):
    (M, p, sigma), (A, _, y) = prior, case(m, n, *prior)
    lam, a = detector_lambda(*prior), sigma**2 / detectors.energy(M, p)
    for k in (2, 5, 16):
        assert (detect(A, y, *prior, f"kbest(k={k})") == detectors.kbest(A, y, M, lam, a, k)).all()
    assert (detect(A, y, *prior, "kbest(k=1)") == detect(A, y, *prior, "mmse-sic")).all()


@pytest.mark.parametrize("detector", ["mmse-sic", "kbest(k=2)"])
@pytest.mark.parametrize("strategy", ["sqrd", "lsp", "gsp"])
def test_strategies_order_the_augmented_matrix(strategy, detector):
    prior, (A, _, y) = {"M": 2, "p": 0.5, "sigma": 1.5}, case(6, 8, 2, 0.5, 1.5)
    B = detectors.augmented(A, 1.5**2 / detectors.energy(2, 0.5))
    order = sweep.order(A, strategy, detector=detector, **prior)
    assert order.tolist() == sweep.order(B, strategy, **prior).tolist() != list(range(8))
    x = sweep.detect(A, y, detector=detector, strategy=strategy, **prior)
    assert (x[:, order] == sweep.detect(A[:, order], y, detector=detector, **prior)).all()


@pytest.mark.parametrize(
    ("m", "n", "M"), [(1, 1, 4), (2, 2, 8), (4, 3, 4), (5, 5, 2), (7, 7, 1), (3, 5, 2), (2, 7, 1)]
)
@pytest.mark.parametrize("p", [0.05, 0.3, 0.99, 1.0])
def test_map_and_a_wide_kbest_are_the_exhaustive_search(p, m, n, M):
    for sigma in (0.02, 0.3, 3.0):
        A, _, y = case(m, n, M, p, sigma, trials=20)
        best = detectors.exhaustive(A, y, M, detector_lambda(M, p, sigma))
        assert (detect(A, y, M, p, sigma, "map") == best).all()
        assert (detect(A, y, M, p, sigma, f"kbest(k={(2 * M + 1) ** (n - 1)})") == best).all()
    for lam in (0, 0.01, 50):
        best = detectors.exhaustive(A, y, M, lam)
        assert (detect(A, y, M, p, sigma, f"map(lam={lam})") == best).all()


def test_equal_and_zero_columns():
    A, _, y = case(4, 5, 2, 0.4, 0.3)
    A[:, 1], A[:, 3] = A[:, 4], 0
    lam = detector_lambda(2, 0.4, 0.3)
    least = objective(A, y, detectors.exhaustive(A, y, 2, lam), lam)
    for detector in ("map", "kbest(k=625)"):
        x = detect(A, y, 2, 0.4, 0.3, detector)
        np.testing.assert_allclose(objective(A, y, x, lam), least, 1e-12)
    for detector in ALL[1:]:
        assert not detect(A, y, 2, 0.4, 0.3, detector, "lsp")[:, 3].any()
        assert not detect(0 * A, y, 2, 0.4, 0.3, detector, "lsp").any()
    x = detect(A, y, 2, 0.4, 0.3, "map")
    assert (abs(x[:, 4]) <= abs(x[:, 1])).all()


def test_a_large_alphabet_in_strong_noise_is_searched_to_the_end():
    """The box is too far to matter, so a shift of the costs would admit millions of nodes."""
    A, _, noise = case(8, 8, 1, 0.0, 300.0)
    x = detect(A, noise, limits.M, 1.0, 300.0, "map(nodes=10000)")
    assert (x == detect(A, noise, limits.M // 2, 1.0, 300.0, "map(nodes=10000)")).all()
    assert (x != detect(A, noise, limits.M, 1.0, 300.0, "rb")).any()


def test_a_long_search_is_exact_through_its_pauses():
    """Some of these pass the first pause, and the reference tries all 3^12 points."""
    A, _, y = case(2, 12, 1, 0.6, 0.05, trials=10)
    with pytest.warns(RuntimeWarning, match="ran out of nodes"):
        detect(A, y, 1, 0.6, 0.05, "map(lam=0, nodes=2000)")
    best = detectors.exhaustive(A, y, 1, 0.0)
    assert (detect(A, y, 1, 0.6, 0.05, "map(lam=0)") == best).all()


def test_a_search_is_exact_or_counted_and_more_nodes_never_hurt():
    A, lam = draw("type2", 6, 1)[0], detector_lambda(2, 0.5, 0.5)
    y = case(6, 6, 2, 0.5, 0.5, 70)[1] @ A.T + case(6, 6, 2, 0.0, 0.5, 70)[2]
    exact, costs, counts = detectors.exhaustive(A, y, 2, lam), [], []
    for nodes in (0, 3, 10, 30, 10**5):
        x, cut = np.empty((70, 6)), np.empty(70, bool)
        for t, one in enumerate(y):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                x[t] = detect(A, one, 2, 0.5, 0.5, f"map(nodes={nodes})")
            cut[t] = bool(caught)
        np.testing.assert_array_equal(x[~cut], exact[~cut])
        costs.append(objective(A, y, x, lam))
        counts.append(cut.sum())
    assert (np.diff(costs, axis=0) <= 0).all()
    assert counts == sorted(counts, reverse=True)
    assert counts[0] > counts[2] > counts[-1] == 0


@pytest.mark.parametrize("detector", ALL)
@pytest.mark.parametrize("p", [0.4, 1.0])
def test_a_heavily_faded_matrix_keeps_its_digits(p, detector):
    """Through A^T A, or through an inverse that is only good from the right, all are lost."""
    A, x, _ = case(8, 6, 2, p, 0.0, trials=200)
    left, _, right = np.linalg.svd(A, full_matrices=False)
    for spectrum in ([1, 1, 1, 1, 1, 2e-13], np.geomspace(1, 2e-13, 6)):
        faded = left * spectrum @ right
        assert (detect(faded, x @ faded.T, 2, p, 1e-15, detector, "lsp") == x).all()


@pytest.mark.parametrize("detector", ALL)
@pytest.mark.parametrize("M", [1, limits.M])
@pytest.mark.parametrize("p", [1e-300, 0.3, 1.0])
@pytest.mark.filterwarnings("ignore:.*ran out of nodes")
def test_at_the_limits(p, M, detector):
    A, x, noise = case(4, 3, 1, round(p), 0.0)[0], *case(4, 3, 1, p, 1.0)[1:]
    detector = detector.replace("map", "map(nodes=1000)")
    for size in (1e-99, 1.0, 1e99):
        if size > 1e-90:
            assert (detect(size * A, size * x @ A.T, M, p, 1e-100, detector) == x).all()
        drowned = detect(size * A, size * noise, M, p, 1e100, detector)
        assert (abs(drowned) <= 2 * M - 1).all()
        assert (drowned % 2 == 1).all() if p == 1 else not drowned.any()


@pytest.mark.parametrize("detector", ["map(nodes=1e9)", "kbest(k=65536)"])
@pytest.mark.timeout(120)
def test_ctrl_c_ends_a_search_that_would_take_hours(detector):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # importing dask-jobqueue takes it
    A, _, y = case(30, 60, 4, 0.9, 3.0, trials=20_000)
    detect(A[:2, :2], y[0, :2], 4, 0.9, 3.0, detector)
    before = set(threading.enumerate())
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        detect(A, y, 4, 0.9, 3.0, detector)
    for thread in set(threading.enumerate()) - before:
        thread.join()
