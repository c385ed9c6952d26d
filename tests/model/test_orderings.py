"""The paper's five orderings choose what its listings choose."""

from functools import partial

import mpmath
import numpy as np
import pytest

from sweep import limits
from sweep.model.theory.rules import RULE
from tests.model.cases import SIZES, STRATEGIES, draw, log_sp, order, orders, rule, rules
from tests.reference import orderings as listing
from tests.reference.probability import exact_sp, sp

TIE = 1e-10
PAPERS = ("lllp", "sqrd", "lsp", "gsp", "msp")


def listed(strategy, A, score, tie=0.0):
    if strategy in ("gsp", "msp"):
        return getattr(listing, strategy)(A, score, tie)
    return {"lllp": listing.lllp, "sqrd": listing.sqrd, "lsp": listing.vblast}[strategy](A, tie=tie)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("strategy", PAPERS)
def test_every_size(strategy, n):
    count = 6 if n < 20 else 1
    for A in [*draw("type2", n, count), *draw("type1", n, count, m=n + 2)]:
        expected = listed(strategy, A, partial(sp, M=4, p=0.3, sigma=1.0), TIE)
        assert order(strategy, A, rules(4, 0.3, 1.0)) == expected


@pytest.mark.parametrize("delta", [0.26, 0.75, 0.99])
def test_lllp_with_other_deltas(delta):
    for A in draw("type2", 12, 5):
        assert order("lllp", A, delta=delta) == listing.lllp(A, delta)


@pytest.mark.parametrize(
    ("setting", "options"),
    [
        ((1, 0.3, 0.5, "rb"), {}),
        ((32, 0.9, 0.3, "rb"), {}),
        ((2, 0.95, 0.5, "rb"), {}),
        ((4, 1.0, 0.5, "rb"), {}),
        ((4, 0.3, 0.5, "rb"), {"lam": 3.0}),
        ((4, 0.3, 2.0, "rb"), {"scale": 0.5}),
        ((4, 0.3, 0.5, "bb"), {}),
        ((4, 0.3, 0.5, "ob"), {}),
    ],
)
@pytest.mark.parametrize("strategy", ["gsp", "msp"])
def test_every_detector(strategy, setting, options):
    for A in draw("type1", 8, 10):
        expected = listed(strategy, A, lambda r: sp(r, *setting, **options), TIE)
        assert order(strategy, A, rules(*setting, **options)) == expected


@pytest.mark.parametrize("strategy", PAPERS)
@pytest.mark.parametrize(
    ("name", "n"), [("cdma", 5), ("cdma", 8), ("rayleigh", 4), ("rayleigh", 8)]
)
def test_ties_go_as_in_the_listings_at_any_scale(strategy, name, n):
    for A in draw(name, n, 15):
        expected = listed(strategy, A, partial(sp, M=4, p=0.3, sigma=0.5), TIE)
        for scale in (1e-12, 1, 1e12):
            assert order(strategy, scale * A, rules(4, 0.3, scale * 0.5)) == expected


@pytest.mark.parametrize("strategy", PAPERS)
@pytest.mark.parametrize("name", ["type1", "type2", "cdma", "rayleigh"])
def test_scale_changes_no_order(strategy, name):
    A = draw(name, 20, 100)

    def at(scale):
        cells = [rule(4, 0.3, scale * sigma) for sigma in (1e-4, 0.01, 0.05, 0.5, 5.0, 100.0)]
        return orders(strategy, scale * A, np.array(cells, RULE))

    for scale in (1e-95, 1e-12, 1e12, 1e95):
        np.testing.assert_array_equal(at(scale), at(1.0))


@pytest.mark.parametrize("strategy", ["gsp", "msp"])
@pytest.mark.parametrize(("margin", "digits"), [(20, 400), (90, 1500)])
def test_where_the_sp_rounds_to_one(strategy, margin, digits):
    """At the larger margin the error probability is below the smallest float as well."""
    moved = 0
    for A in draw("type1", 4, 4, m=8):
        sigma = listing.diagonal(A).min() / margin
        assert sp(listing.diagonal(A), 4, 0.3, sigma) == pytest.approx(1, abs=1e-15)
        with mpmath.workdps(digits):
            expected = listed(strategy, A, partial(exact_sp, M=4, p=0.3, sigma=sigma))
        assert order(strategy, A, rules(4, 0.3, sigma)) == expected
        moved += expected != sorted(expected)
    assert moved


@pytest.mark.parametrize("strategy", ["gsp", "msp"])
def test_where_the_sp_underflows(strategy):
    moved = 0
    for A in draw("type1", 5, 4):
        assert sp(listing.diagonal(A), 1, 1.0, 1.0, lam=30.0) < 1e-320
        with mpmath.workdps(30):

            def score(r):  # at p = 1 and M = 1, rho is the chance that noise beats the toll
                return mpmath.fprod(mpmath.ncdf(one / 2 - 30 / one) for one in r)

            expected = listed(strategy, A, score)
        assert order(strategy, A, rules(1, 1.0, 1.0, lam=30.0)) == expected
        moved += expected != sorted(expected)
    assert moved


@pytest.mark.parametrize("strategy", STRATEGIES[:6])
def test_equal_orthogonal_columns_keep_their_order(strategy):
    A = draw("type2", 9, 1, cond=1.0)[0]
    if strategy in ("lsp", "msp"):  # they send the first of equal columns to the last place
        assert order(strategy, A) == [*range(1, 9), 0]
    else:
        assert order(strategy, A) == list(range(9))


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e94])
def test_the_corners_of_the_limits_give_permutations(strategy, scale):
    A = scale * draw("type2", 7, 3, cond=limits.CONDITION)
    cells = [
        rule(M, p, sigma, **options)
        for M in (1, limits.M)
        for p in (1e-300, 0.5, 1.0)
        for sigma in (1e-100, scale, 1e100)
        for options in ({}, {"lam": 1e100}, {"detector": "ob"})
    ]
    assert (np.sort(orders(strategy, A, np.array(cells, RULE))) == np.arange(7)).all()
    assert (log_sp(strategy, A, np.array(cells, RULE)) <= 0).all()
