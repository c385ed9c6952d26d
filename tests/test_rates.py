"""Every rate is a probability inside its own limits, and levels off as the noise vanishes."""

import numpy as np
import pytest
import xarray as xr

from sweep.model.rates import MEASURES
from tests.support import plain, users, workflow

LIMITS = {name: (f"{name}_low", f"{name}_high") for name in MEASURES}
LIMITS["sp_empirical"] = "sp_low", "sp_high"
OVERLOADED = {"tx": 4, "rx": 3, "snr_db": 20, "detector": "mmse"}


def random_workflow(rng, model, sampling):
    columns, rows = 2 * rng.integers(1, 3, size=2)
    keys = {
        "seed": rng.integers(2**32),
        "matrices": rng.choice([1, 2, 7, 60, 400]),
        "trials": rng.choice([1, 2, 9]),
        "sampling": sampling,
        "per_matrix": False,
        "matrix_type": rng.choice(["rayleigh", "cdma", "rician(k_db=3)"]),
        "p": [rng.choice([0.01, 0.2, 0.7]), 1],
        "sigma": 10 ** rng.uniform([-6, -2, -1, 0], [-2, -1, 0, 2]),
        "strategy": "lsp",
        "detector": ["rb", "zf", "mmse", "mmse-sic", "map", "single-user", "kbest(k=2)"],
    }
    if model == "real":
        return workflow(**keys, n=columns, rows=rows, M=rng.choice([1, 2, 3]))
    constellation = rng.choice(["bpsk", "qpsk", "8psk", "16qam"])
    sizes = {"tx": rng.integers(1, columns + 1), "rx": rng.integers(1, rows + 1)}
    return users(**keys, **sizes, constellation=constellation, snr_db=None)


def assert_consistent(root):
    for name, ends in LIMITS.items():
        rate = root[name].values
        low, high = (root[end].values[~np.isnan(rate)] for end in ends)
        rate = rate[~np.isnan(rate)]
        assert ((low >= 0) & (low <= rate) & (rate <= high) & (high <= 1)).all(), name
        rounds_to_one = (name == "sp_empirical") & (rate > 1 - 1e-12)  # the error has its digits
        assert ((low < high) | rounds_to_one).all(), name
    for sp, error in (("sp_empirical", "error_empirical"), ("sp_theory", "error_theory")):
        np.testing.assert_allclose(root[sp], 1 - root[error], rtol=0, atol=1e-12)


@pytest.mark.parametrize("sampling", ["plain", "rare"])
@pytest.mark.parametrize("model", ["real", "complex"])
@pytest.mark.parametrize("seed", range(8))
def test_random_cells_have_rates_inside_their_limits(run, seed, model, sampling):
    root = run(random_workflow(np.random.default_rng(seed), model, sampling))
    assert root.ser.count() >= 32
    assert_consistent(root)


@pytest.mark.parametrize(
    ("grid", "name"),
    [
        (OVERLOADED, "sp_empirical"),
        (
            OVERLOADED | {"matrix_type": "cdma", "tx": 3, "rx": 2, "constellation": "bpsk"},
            "error_empirical",
        ),
        (
            {"tx": 1, "constellation": "16qam", "p": 0.2, "snr_db": -10, "detector": "map"},
            "missed",
        ),
    ],
)
def test_aimed_trials_agree_with_plain_ones_where_errors_are_common(run, grid, name):
    truth = run(users(**grid, matrices=50_000, trials=4, per_matrix=False))[name].item()
    aimed = [
        run(users(**grid, seed=seed, matrices=1500, trials=2, sampling="rare")).squeeze()
        for seed in range(10)
    ]
    root, (low, high) = xr.concat(aimed, "seed"), LIMITS[name]
    assert_consistent(root)
    assert ((root[low] < truth) & (truth < root[high])).sum() >= 8


def test_the_successes_on_each_matrix_average_to_the_sp(run, tmp_path):
    keys = users(**OVERLOADED, matrices=2000, trials=1, sampling="rare")
    root, values = run(keys, tmp_path), plain(tmp_path, "per_matrix")
    assert values.successes.min() < 0
    assert values.successes.mean().item() == pytest.approx(root.sp_empirical.item(), rel=1e-12)


@pytest.mark.parametrize(
    "keys",
    [
        users(tx=12, rx=8, p=0.25),
        users(tx=6, rx=4, constellation="16qam"),
        users(tx=8, rx=8, p=0.5),
        workflow(n=12, rows=8, M=2, p=0.5, strategy="sqrd", sigma=None),
    ],
    ids=["sparse", "dense", "square", "real"],
)
def test_rates_level_off_as_the_noise_vanishes(run, keys):
    detectors = ["mmse", "mmse-sic", "ep", "oamp", "amp", "kbest(k=4)", "known-activity"]
    grid = keys["grid"] | {"snr_db": [90, 120, 160, 300, 1000], "detector": detectors}
    root = run(keys | {"grid": grid, "matrices": 200, "trials": 5})
    level = root.sel(snr_db=90, drop=True)
    assert ((level.ser_low <= root.ser) & (root.ser <= level.ser_high)).all()
