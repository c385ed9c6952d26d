"""How good the answers are: the intervals' coverage, with and without [stop], and the beam."""

import numpy as np
from distributed import Client, LocalCluster

import sweep
from tests.benchmarks.measure import table
from tests.benchmarks.scale import LOOPBACK
from tests.reference.probability import ensemble_mean
from tests.support import workflow

SEEDS = 200
SIGMAS = [0.005, 0.05, 0.2, 0.5, 2.0]
CELLS = {"n": 20, "M": 4, "p": 0.3, "sigma": SIGMAS, "strategy": "none", "detector": ["rb", "bb"]}


def coverage_rows(client):
    exact = np.array([[ensemble_mean(20, 4, 0.3, s, d) for d in ("rb", "bb")] for s in SIGMAS])
    for name, keys in {
        "100 matrices": {"matrices": 100},
        "500 matrices": {"matrices": 500},
        "`se = 0.005`": {"matrices": 4000, "stop": {"se": 0.005}},
        "`relative_se = 0.1`": {"matrices": 4000, "stop": {"relative_se": 0.1, "floor": 1e-4}},
    }.items():
        covered, used = [], []
        for seed in range(SEEDS):
            root = sweep.run(workflow(**CELLS, **keys, seed=seed, trials=200), client=client)
            root = root.squeeze()
            covered.append((root.sp_low.values <= exact) & (exact <= root.sp_high.values))
            used.append(root.matrices_done.mean().item())
        shares = [*np.mean(covered, axis=(0, 2)), np.mean(covered)]
        yield name, *(f"{100 * share:.1f}" for share in shares), round(np.mean(used))


def beam_rows(client):
    for kind, sigmas in {
        "type1": [0.05, 0.1, 0.5, 0.8, 1.0, 1.5, 2.0],
        "type2": [0.01, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5],
    }.items():
        cells = CELLS | {"matrix_type": kind, "sigma": sigmas, "strategy": ["beam", "optimal"]}
        sp = sweep.run(workflow(**cells, seed=1, matrices=100, trials=0), client=client).sp_theory
        share = sp.sel(strategy="beam") / sp.sel(strategy="optimal")
        yield kind, *(f"{100 * share.sel(detector=d).min().item():.2f} %" for d in ("rb", "bb"))


def main():
    with (
        LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        table(("beam over optimal, worst sigma", "rb", "bb"), beam_rows(client))
        header = *(f"sigma = {sigma:g}" for sigma in SIGMAS), "all", "matrices a cell"
        table((f"coverage, % of {SEEDS} seeds", *header), coverage_rows(client))
