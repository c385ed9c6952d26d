"""Limits hold the exact rate, no rate passes 1, and advice fits what a flagged cell lacks."""

import math

import pytest
from scipy.stats import beta

from tests.support import workflow

SPARSE = {"n": 2, "M": 1, "p": 0.01, "sigma": 0.3, "strategy": "none", "detector": "rb"}
THRESHOLD = 0.5 + 0.3**2 * math.log(0.99 / 0.005)
MISSED = 0.5 * math.erfc((1 - THRESHOLD) / (0.3 * math.sqrt(2)))  # of SPARSE on awgn


@pytest.mark.parametrize("matrices", [1, 2])
def test_a_trial_with_no_such_symbol_is_no_chance(run, matrices):
    keys = workflow(**SPARSE, matrix_type="awgn", matrices=matrices, trials=10_000 // matrices)
    root = run(keys).squeeze()
    sent = 0.01 * 2 * 10_000
    binomial = beta.ppf(0.975, MISSED * sent + 1, (1 - MISSED) * sent) - MISSED
    assert (root.missed_high - root.missed_low).item() == pytest.approx(2 * binomial, rel=0.15)
    assert root.missed_low < MISSED < root.missed_high


def test_no_miss_among_few_symbols_bounds_little(run):
    keys = SPARSE | {"matrix_type": "type1(m=30)", "sigma": 0.01}
    root = run(workflow(**keys, matrices=500, trials=1)).squeeze()
    assert root.missed == 0
    assert root.missed_high > 0.15  # about ten symbols were sent


def test_no_rate_passes_one(run):
    keys = SPARSE | {"matrix_type": "rayleigh", "n": 4, "sigma": None, "ebn0_db": [-8, -6, -5]}
    root = run(
        workflow(**keys | {"strategy": "lsp"}, seed=0, matrices=1000, trials=4, sampling="rare")
    )
    assert root.missed.max() == root.missed_high.max() == 1
    assert (root.missed_low > 0.98).all()
    assert (root.missed_low < 0.9999).all()


@pytest.mark.parametrize("sampling", ["plain", "rare"])
def test_the_upper_limit_of_a_flagged_cell_allows_for_a_matrix_that_was_not_drawn(run, sampling):
    keys = {"matrix_type": "rayleigh", "n": 4, "p": 1, "sigma": 0.03, "strategy": "none"}
    root = run(workflow(**keys, detector="kbest", matrices=300, trials=200, sampling=sampling))
    assert root.unreliable
    assert root.ser_high > 3.6 / 300


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"matrix_type": "awgn", "sigma": 0.1}, "errors were seen: raise `trials`"),
        ({"matrix_type": "type2", "sigma": 1e-6}, "errors were seen: raise `matrices` or `trials`"),
        ({"sigma": 0.01, "trials": 2000}, "faded matrices decide the mean: raise `matrices`.$"),
        ({"sigma": 0.01, "detector": "rb"}, 'decide the mean: set sampling = "rare"'),
        ({"sigma": [1e-9, 0.01], "trials": 2000}, "seen in 1: .* decide the mean in 1: "),
    ],
)
def test_the_advice_fits_the_cause(run, keys, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        run(workflow(**{"strategy": "none", "detector": "kbest(k=1)", "matrices": 100} | keys))


@pytest.mark.parametrize(("detector", "cause"), [("zf", "faded matrices"), ("kbest", "few errors")])
def test_the_advice_for_a_flagged_cell_fits_its_cause(run, detector, cause):
    keys = workflow(sigma=1e-6, strategy="none", detector=detector, matrices=60, sampling="rare")
    with pytest.warns(RuntimeWarning, match=cause):
        run(keys)
