import math

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.report.paper import experiments
from sweep.report.paper.verdicts import Comparison, count_se
from sweep.workflow.preparation import prepare


@pytest.mark.parametrize(
    ("computed", "se", "reason", "verdict"),
    [
        (0.50004, 0, None, "agrees"),
        (0.50006, 0, None, "DISAGREES"),
        (0.504, 0.001, None, "agrees"),
        (0.4959, 0.001, None, "DISAGREES"),
        (0.504, 0.001, "why", "agrees"),
        (0.51, 0.001, "why", "known difference"),
        (math.nan, 0.001, "why", "DISAGREES"),
        (math.nan, 0, None, "DISAGREES"),
    ],
)
def test_verdicts(computed, se, reason, verdict):
    assert Comparison({}, 0.5, computed, se, reason=reason).verdict == verdict


@pytest.mark.parametrize(
    ("published", "computed", "verdict"),
    [(0, 0, "agrees"), (1000, 997, "agrees"), (0, 30, "DISAGREES"), (1000, 970, "DISAGREES")],
)
def test_counts_at_the_ends(published, computed, verdict):
    se = count_se(published, 1000, computed, 1000)
    assert Comparison({}, published, computed, se, decimals=0).verdict == verdict


def test_the_error_of_a_count_is_the_spread_of_differences():
    first, second = np.random.default_rng(0).binomial([[1000], [4000]], 0.2, (2, 2000))
    z = [(a - b / 4) / count_se(a, 1000, b / 4, 4000) for a, b in zip(first, second, strict=True)]
    assert np.std(z) == pytest.approx(1, abs=0.06)


def test_the_error_of_a_mean_is_the_spread_of_differences():
    rng, sigmas = np.random.default_rng(0), list(range(400))
    ours, theirs = rng.binomial(50, rng.beta(4, 1, (2, len(sigmas), 200)))
    axes = {"matrix_type": "type1", "n": 20, "M": 4, "p": 0.3, "strategy": "lsp", "detector": "rb"}
    per_matrix = xr.Dataset({"successes": (("sigma", "matrix"), ours)}, {"sigma": sigmas})
    per_matrix = per_matrix.expand_dims({dim: [x] for dim, x in axes.items()}).assign(trials=50)
    table = {"sigma": sigmas, "bb": {}, "rb": {"lsp": (theirs.mean(axis=1) / 50).round(4)}}
    section = experiments.mean_sp(
        "type1", per_matrix, {"matrices": 200, "trials": 50, "type1": table}
    )
    assert np.std([one.z for one in section.comparisons]) == pytest.approx(1, abs=0.12)


def test_the_lllp_workflows_hold_sigma1_and_sigma2():
    first, second = (prepare(f"paper-lllp-sigma{k}").request.grid for k in (1, 2))
    mu1, mu2 = np.transpose([sweep.thresholds(4, p) for p in first["p"]])
    assert first["sigma"] == pytest.approx(sorted(1 / (2 * math.sqrt(2) * mu2)), rel=1e-8)
    assert second["sigma"] == pytest.approx(sorted(math.sqrt(2) / mu1), rel=1e-8)
    for grid, promise in ((first, "raises"), (second, "lowers")):
        A = sweep.sample_matrix(grid["matrix_type"][0], 20, seed=1, index=0)
        assert sweep.lllp_guarantee(A, M=4, p=0.3, sigma=grid["sigma"][1]) == promise
