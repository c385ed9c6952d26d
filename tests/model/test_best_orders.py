"""`optimal` and `beam`."""

import math

import mpmath
import numpy as np
import pytest

from sweep.model.babai.tuned import analyse
from sweep.model.orderings.best import beams, optimal
from sweep.model.theory.rules import RULE
from sweep.numerics.qr import triangles
from tests.model.cases import draw, log_sp, order, rule, rules
from tests.reference.orderings import brute_force, diagonal, every_order
from tests.reference.probability import exact_sp, sp

CELLS = np.array(
    [
        *(rule(4, 0.3, sigma) for sigma in (1e-5, 1e-3, 0.03, 0.5, 2.0)),
        rule(1, 1.0, 0.5),
        rule(32, 0.7, 0.2, "bb"),
        rule(2, 0.5, 0.3, lam=1.0),
    ],
    RULE,
)
TYPES = [("type1", {}), ("type2", {}), ("type2", {"cond": 1e8}), ("cdma", {"m": 8})]


def of_orders(A, orders):
    return analyse(A, orders, np.arange(len(CELLS)), CELLS)[0]


@pytest.mark.parametrize("n", [1, 2, 3, 5, 6])
def test_optimal_is_the_order_that_brute_force_finds(n):
    for A in draw("type1", n, 4, m=n + 1):
        expected = brute_force(A, lambda r: sp(r, 4, 0.3, 0.8))
        assert order("optimal", A, rules(4, 0.3, 0.8)) == expected


@pytest.mark.parametrize(("name", "options"), TYPES)
@pytest.mark.parametrize("n", [2, 4, 7])
def test_no_order_beats_the_subsets_or_a_beam_that_holds_them_all(n, name, options):
    A = draw(name, n, 2, **options)
    R = triangles(A)
    best = np.empty((len(CELLS), len(A)))
    for b, matrix in enumerate(A):
        every = every_order(matrix)[0][:, None].copy()
        copies = np.repeat(matrix[None], len(every), axis=0)
        best[:, b] = analyse(copies, every, np.zeros(len(CELLS), int), CELLS)[0].max(axis=1)
    # Rounding moves r_kk by cond eps, and a loss by up to 1400 times that.
    rounding = 1400 * np.linalg.cond(A).max() * 2.0**-52 + 1e-12
    for found in (optimal(R, 1, CELLS), *beams(R, 1, CELLS, math.comb(n, n // 2))):
        np.testing.assert_allclose(of_orders(A, found), best, rtol=rounding, atol=1e-300)


@pytest.mark.parametrize(("margin", "digits"), [(30, 250), (80, 800)])
def test_optimal_at_very_small_sigma(margin, digits):
    for A in draw("type1", 4, 3):
        sigma = every_order(A)[1].min(axis=1).max() / margin
        found = order("optimal", A, rules(4, 0.3, sigma))
        with mpmath.workdps(digits):
            best = brute_force(A, lambda r, sigma=sigma: exact_sp(r, 4, 0.3, sigma))
            ours, least = (1 - exact_sp(diagonal(A[:, o]), 4, 0.3, sigma) for o in (found, best))
            assert 0 < least < 1e-40
            assert abs(ours / least - 1) < 1e-9


@pytest.mark.parametrize(("n", "width"), [(1, 4), (2, 1), (12, 1), (12, 7), (33, 16), (70, 3)])
@pytest.mark.parametrize("name", ["type1", "type2"])
def test_beam_is_never_below_the_greedy_orders(name, n, width):
    A = draw(name, n, 6)
    found = log_sp("beam", A, CELLS, width=width)
    for rival in ("lsp", "gsp", "msp"):
        assert (found >= log_sp(rival, A, CELLS)).all()
    assert (np.sort(beams(triangles(A), 1, CELLS, width)) == np.arange(n)).all()


@pytest.mark.parametrize("name", ["type1", "type2"])
def test_the_default_beam_is_within_one_percent_of_optimal(name):
    A = draw(name, 14, 6)
    found, best = (np.exp(log_sp(strategy, A, CELLS)) for strategy in ("beam", "optimal"))
    assert (found <= best * (1 + 1e-10)).all()
    assert (found[:5].mean(axis=1) >= 0.99 * best[:5].mean(axis=1)).all()


@pytest.mark.parametrize("strategy", ["beam", "optimal"])
@pytest.mark.parametrize("name", ["type2", "cdma", "rayleigh"])
def test_scale_changes_no_sp(name, strategy):
    A = draw(name, 12, 8)

    def at(scale):
        cells = np.array([rule(4, 0.3, scale * sigma) for sigma in (0.02, 0.2, 2.0)], RULE)
        return log_sp(strategy, scale * A, cells)

    for scale in (1e-95, 1e-12, 1e12, 1e95):
        np.testing.assert_allclose(at(scale), at(1.0), rtol=1e-9, atol=1e-300)
