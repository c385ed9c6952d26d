import itertools
import math

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtri_exp

from sweep import limits
from sweep.model.babai.tuned import analyse, simulate
from sweep.model.counts import SCORED
from sweep.model.rare.failing_trials import simulate_failing
from sweep.model.theory.rules import RULE
from sweep.numerics.compiling import kernel
from sweep.numerics.simd import LANES, load, store
from sweep.numerics.special import normal_beyond
from tests.model.cases import draw, rule
from tests.reference import scoring
from tests.reference.failing import ERRORS, exact_means, failing_trials
from tests.reference.probability import detector_lambda

KEY = 12345
ROWS = [list(SCORED).index(name) for name in ERRORS]
# M, p, the detector and its options. Lambda is positive, negative, -inf, and so large that
# symbols are skipped.
SETTINGS = [
    (4, 0.3, "rb", {}),
    (4, 0.3, "bb", {}),
    (2, 0.3, "ob", {}),
    (2, 1.0, "ob", {}),
    (1, 0.9, "rb", {}),
    (2, 1.0, "rb", {}),
    (1, 1.0, "bb", {}),
    (4, 0.7, "rb", {"scale": 30.0}),
    (4, 0.05, "rb", {"lam": 6.0}),
    (2, 0.5, "rb", {"lam": 1e9}),
]
PINNED = {
    0: [
        [2345, 1523, 1724, 1228, 812],
        [2934, 452, 2017, 2052, 203],
        [1973, 1978, 1304, 0, 0],
        [1685, 1603.5, 1437, 608, 1043],
    ],
    10**11: [
        [2345, 1501.5, 1740, 1237, 787],
        [2987, 446, 2069, 2054, 169],
        [2017, 2021, 1342, 0, 0],
        [1670, 1612.5, 1448, 584, 1043],
    ],
}


def cells_at(*sigmas):
    grid = itertools.product(sigmas, SETTINGS)
    return np.array([rule(M, p, sigma, name, **more) for sigma, (M, p, name, more) in grid], RULE)


def shuffled(count, cells, n):
    return np.random.default_rng(n).permuted(np.tile(np.arange(n), (count, cells, 1)), axis=2)


def means(simulation, A, order, cells, trials, batches=40):
    """Each count of errors in one trial, by count and cell, and its standard error."""
    stack, order = np.repeat(A[None], batches, 0), np.tile(order, (batches, 1, 1))
    counts = simulation(
        stack, order, np.zeros(len(cells), int), cells, KEY, 0, 0, trials // batches
    )
    rates = counts[ROWS] / (trials // batches)
    return rates.mean(axis=2), rates.std(axis=2, ddof=1) / math.sqrt(batches)


def failure(A, order, cells):
    return -np.expm1(analyse(A[None], order[None, None], np.zeros(len(cells), int), cells)[0][:, 0])


@kernel
def _beyond(starts, uniforms, out):
    for i in range(0, len(out), LANES):
        store(out, i, normal_beyond(load(starts, i), load(uniforms, i)))


def test_draws_from_the_tail_invert_its_law():
    steps = np.append(np.linspace(0, 1, 60)[1:-1], [0, 2.0**-52, 1e-9, 1 - 1e-9, 0.5, 1 - 2.0**-52])
    starts, u = np.meshgrid([-1e300, *np.linspace(-4, 26.4, 99)], np.round(steps * 2**52) / 2**52)
    found = np.empty(u.size)
    _beyond(starts.ravel(), u.ravel(), found)
    logs = np.log1p(-u - 2.0**-53) + log_ndtr(-starts * math.sqrt(2))
    np.testing.assert_allclose(found, -ndtri_exp(logs).ravel() / math.sqrt(2), 1e-9, 1e-9)


@pytest.mark.parametrize("n", [1, 2, 5, 33])
def test_counts_are_those_of_the_reference_detector_on_the_same_streams(n):
    A, order, trials = draw("type1", n, 1, m=n + 2), shuffled(1, 2, n), range(9, 30)
    for sigma in (0.05, 1.0):
        uses = np.arange(len(SETTINGS)) % 2
        counts = simulate_failing(A, order, uses, cells_at(sigma), KEY, 40, 9, 30)[ROWS, :, 0]
        for c, (M, p, name, more) in enumerate(SETTINGS):
            columns, lam = order[0, uses[c]], detector_lambda(M, p, sigma, name, **more)
            if failure(A[0], columns, cells_at(sigma))[c] == 0:
                assert not counts[:, c].any()
                continue
            pair = failing_trials(A[0][:, columns], M, p, sigma, lam, KEY, 40, trials)
            expected = scoring.counts(*(x[:, np.argsort(columns)] for x in pair), M)
            assert expected["successes"] == 0
            assert counts[:, c].tolist() == [expected[name] for name in ERRORS]


@pytest.mark.parametrize("sigma", [1.0, 0.2, 0.05, 0.0137])
@pytest.mark.parametrize("A", [[[1.0]], [[1.3, -0.8], [0.0, 1.0]], [[1.0, 2.2], [0.0, 1.02]]])
def test_means_are_exact_on_one_and_two_columns_far_into_the_tail(A, sigma):
    A, order, cells, trials = np.array(A), np.arange(len(A)), cells_at(sigma), 100_000
    chance, (found, se) = failure(A, order, cells), means(simulate_failing, A, order, cells, trials)
    for c, (M, p, name, more) in enumerate(SETTINGS):
        failures, errors = exact_means(A, M, p, sigma, detector_lambda(M, p, sigma, name, **more))
        assert chance[c] == pytest.approx(failures, rel=1e-9, abs=1e-306)
        if chance[c]:
            given = errors / failures
            assert (abs(found[:, c] - given) <= 5 * se[:, c] + 5 / trials).all()
    assert sigma > 0.02 or 0 < chance[2] < 1e-280


@pytest.mark.parametrize(("name", "options"), [("type1", {"m": 8}), ("type2", {"cond": 1e6})])
def test_means_are_those_of_plain_trials(name, options):
    """Plain trials also show that the symbols above the first error enter no count."""
    A, order = draw(name, 6, 1, **options)[0], np.array([3, 0, 5, 1, 4, 2])
    cells = cells_at(*np.abs(np.linalg.qr(A[:, order])[1].diagonal()).min() * np.array([0.4, 3.0]))
    chance = failure(A, order, cells)
    plain, plain_se = means(simulate, A, order, cells, 200_000)
    found, se = chance * np.array(means(simulate_failing, A, order, cells, 100_000))
    assert (abs(found - plain) <= 5 * np.hypot(se, plain_se) + 2e-5).all()
    assert (abs(1.03 * found - plain) > 5 * np.hypot(se, plain_se) + 2e-5).mean() > 0.5


def test_every_trial_fails_at_the_limits():
    options = [{"detector": "bb"}, {"detector": "ob"}, {}, {"scale": 1e6}, {"lam": limits.LARGEST}]
    for scale, cond in itertools.product((1e-100, 1.0, 1e94), (1e3, 1e15)):
        A = scale * draw("type2", 3, 20, cond=cond)
        sigmas = (1e-100, 1e100, *np.clip(scale * np.geomspace(1e-10, 1, 40), 1e-100, None))
        grid = itertools.product((1, 3, limits.M), (1e-300, 0.5, 1.0), sigmas, options)
        cells = np.array([rule(M, p, sigma, **more) for M, p, sigma, more in grid], RULE)
        work = A, shuffled(20, 1, 3), np.zeros(len(cells), int), cells
        can_fail = analyse(*work)[0] < 0
        counts = dict(zip(SCORED, simulate_failing(*work, KEY, 0, 0, 8), strict=True))
        assert all(np.isfinite(count).all() for count in counts.values())
        assert not counts["successes"].any()
        assert (counts["symbol_errors"][can_fail] >= 8).all()
        assert not counts["symbol_errors"][~can_fail].any()


def test_counts_depend_on_no_cut_and_no_other_cell():
    A, order, cells = draw("type1", 40, 3), shuffled(3, 3, 40), cells_at(0.3)
    order[:, 2], uses = order[:, 1], np.arange(len(cells)) % 3
    whole = simulate_failing(A, order, uses, cells, KEY, 10, 0, 2000)
    cuts = itertools.pairwise((0, 1, 33, 33, 900, 2000))
    parts = [simulate_failing(A, order, uses, cells, KEY, 10, *cut) for cut in cuts]
    np.testing.assert_array_equal(sum(parts), whole)
    for c, b in np.ndindex(len(cells), 3):
        one = A[b : b + 1], order[b : b + 1], uses[c : c + 1], cells[c : c + 1]
        alone = simulate_failing(*one, KEY, 10 + b, 0, 2000)
        assert alone.ravel().tolist() == whole[:, c, b].tolist()


def test_pinned_counts():
    """Stores resume on these numbers. A change to any of them needs a new store format."""
    A, cells = draw("type1", 6, 1), cells_at(0.3)[[0, 2, 5, 8]]
    work = A, np.array([[[3, 0, 5, 1, 4, 2]]]), np.zeros(4, int), cells, KEY, 7
    for first, counts in PINNED.items():
        assert simulate_failing(*work, first, first + 1000)[ROWS, :, 0].T.tolist() == counts
