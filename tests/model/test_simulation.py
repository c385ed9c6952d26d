import itertools

import numpy as np
import pytest
from scipy import stats

from sweep import limits
from sweep.model.babai.tuned import FEW_TRIALS, analyse, simulate
from sweep.model.theory.rules import RULE
from sweep.numerics.simd import LANES
from tests.model.cases import SIZES, STRATEGIES, draw, orders, rule
from tests.reference import detectors, scoring, streams
from tests.reference.probability import detector_lambda

KEY, ALPHA = 12345, 1e-4
SETTINGS = [
    ((4, 0.3, 0.3, "rb"), {}),
    ((4, 0.3, 0.6, "bb"), {}),
    ((4, 0.3, 0.3, "ob"), {}),
    ((4, 0.7, 0.3, "rb"), {"scale": 2.0}),
    ((1, 0.7, 0.8, "rb"), {}),
    ((32, 1.0, 0.5, "rb"), {}),
    ((4, 0.3, 0.3, "rb"), {"lam": 0.2}),
]
CELLS = np.array([rule(*setting, **options) for setting, options in SETTINGS], RULE)
USES = np.array([0, 2, 1, 0, 1, 2, 0])


def three_orders(count, n):
    """The first and the last are equal, so they share a factorisation."""
    found = np.random.default_rng(n).permuted(np.tile(np.arange(n), (count, 3, 1)), axis=2)
    found[:, 2] = found[:, 0]
    return found


def trials_on(A, matrix, trials):
    """The uniforms of x, and v: a row for each trial."""
    u = streams.uniforms(KEY, streams.SIGNAL, matrix, A.shape[1], trials)
    return u.T, streams.normals(KEY, streams.NOISE, matrix, len(A), trials).T


def score(found, x, M):
    return list(scoring.counts(found, x, M).values())


def agrees(successes, trials, sp):
    """Each count is binomial: two-sided tests, with Bonferroni's correction."""
    tails = stats.binom.cdf(successes, trials, sp), stats.binom.sf(successes - 1, trials, sp)
    return 2 * np.min(tails) * successes.size > ALPHA


@pytest.mark.parametrize("extra_rows", [0, 5])
@pytest.mark.parametrize("n", SIZES)
def test_counts_are_those_of_the_reference_detector_on_the_same_streams(n, extra_rows):
    A, order, trials = draw("type1", n, 2, m=n + extra_rows), three_orders(2, n), range(9, 80)
    counts = simulate(A, order, USES, CELLS, KEY, 40, trials.start, trials.stop)
    for b in range(2):
        u, v = trials_on(A[b], 40 + b, trials)
        for c, (setting, options) in enumerate(SETTINGS):
            (M, p, sigma, _), columns = setting, order[b, USES[c]]
            x, lam = streams.symbols(u, M, p), detector_lambda(*setting, **options)
            found = detectors.babai(A[b][:, columns], x @ A[b].T + sigma * v, M, lam)
            assert counts[:, c, b].tolist() == score(found[:, np.argsort(columns)], x, M)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 2), (8, 8), (12, 7), (16, 16)])
def test_few_trials_on_many_matrices_add_up_to_the_counts_of_many(m, n):
    count = LANES + 3
    work = draw("type1", n, count, m=m), three_orders(count, n), USES, CELLS, KEY, 7
    cuts = [10**11 + k for k in (0, 1, 1, 1 + FEW_TRIALS, 4 + FEW_TRIALS)]
    parts = [simulate(*work, first, last) for first, last in itertools.pairwise(cuts)]
    np.testing.assert_array_equal(sum(parts), simulate(*work, cuts[0], cuts[-1]))


@pytest.mark.parametrize("cuts", [(0, 1, 5000), (0, 33, 33, 2049, 4100, 5000)])
def test_counts_do_not_depend_on_how_trials_are_split(cuts):
    work = draw("type1", 5, 2), three_orders(2, 5), USES, CELLS, KEY, 0
    parts = [simulate(*work, first, last) for first, last in itertools.pairwise(cuts)]
    np.testing.assert_array_equal(sum(parts), simulate(*work, 0, 5000))


def test_counts_do_not_depend_on_the_other_cells_or_matrices():
    A, order = draw("type1", 6, 3), three_orders(3, 6)
    together = simulate(A, order, USES, CELLS, KEY, 10, 0, 300)
    for c, b in np.ndindex(len(CELLS), 3):
        one = A[b : b + 1], order[b : b + 1], USES[c : c + 1], CELLS[c : c + 1]
        assert simulate(*one, KEY, 10 + b, 0, 300).ravel().tolist() == together[:, c, b].tolist()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("name", ["type1", "type2"])
def test_simulation_agrees_with_the_formula_matrix_by_matrix(name, strategy):
    options = [{}, {"scale": 0.3}, {"scale": 4.0}, {"lam": 0.2}, {"detector": "bb"}]
    grid = itertools.product(
        (1, 2, 4, 32), (0.1, 0.6, 0.9, 0.995, 1.0), (0.1, 0.8), [*options, {"detector": "ob"}]
    )
    cells = np.array([rule(M, p, sigma, **more) for M, p, sigma, more in grid], RULE)
    A, uses, trials = draw(name, 5, 3), np.arange(len(cells)), 20_000
    order = orders(strategy, A, cells)
    sp = np.exp(analyse(A, order, uses, cells)[0])
    successes = simulate(A, order, uses, cells, KEY, 0, 0, trials)[0]
    assert agrees(successes, trials, sp)
    assert not agrees(successes, trials, 0.98 * sp)


def test_simulation_agrees_with_the_formula_at_the_limits():
    for scale, cond in itertools.product((1e-100, 1.0, 1e94), (1e3, limits.CONDITION)):
        A = scale * draw("type2", 3, 2, cond=cond)
        grid = itertools.product(
            (1, limits.M if cond == 1e3 else 4),
            (1e-300, 0.5, 1.0),
            (1e-100, scale, 1e100),
            ("rb", "bb", "ob"),
        )
        cells = np.array([rule(*setting) for setting in grid], RULE)
        order, uses = orders("none", A, cells), np.arange(len(cells))
        sp = np.exp(analyse(A, order, uses, cells)[0])
        assert agrees(simulate(A, order, uses, cells, KEY, 0, 0, 2000)[0], 2000, sp)
