"""How close the beam comes to the best order, and what GSP and MSP gain for whole users."""

import sweep
from tests.benchmarks.measure import table
from tests.support import users, workflow

CELLS = {"n": 20, "M": 4, "p": 0.3, "strategy": ["beam", "optimal"], "detector": ["rb", "bb"]}


def beam_rows():
    for kind, sigmas in {
        "type1": [0.05, 0.1, 0.5, 0.8, 1.0, 1.5, 2.0],
        "type2": [0.01, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5],
    }.items():
        keys = workflow(**CELLS, matrix_type=kind, sigma=sigmas, seed=1, matrices=100, trials=0)
        sp = sweep.run(keys).sp_theory
        share = sp.sel(strategy="beam") / sp.sel(strategy="optimal")
        yield kind, *(f"{100 * share.sel(detector=d).min().item():.2f} %" for d in ("rb", "bb"))


def whole_user_rows():
    """The mean SP of `rb`, over that under `lsp`, on 2,000 channels of 10 x 10."""
    strategies, grid = (
        ["lsp", "gsp", "msp", "optimal"],
        {"tx": 10, "snr_db": [0, 5, 10, 15, 20, 30]},
    )
    for constellation, p in (("qpsk", 0.3), ("16qam", 0.3), ("qpsk", 1)):
        keys = users(**grid, constellation=constellation, p=p, strategy=strategies, detector="rb")
        sp = sweep.run(keys | {"matrices": 2000, "trials": 0}).sp_theory.squeeze()
        for snr_db, (lsp, *others) in zip(grid["snr_db"], sp.values, strict=True):
            yield constellation, p, snr_db, lsp, *(f"{100 * (x / lsp - 1):+.1f} %" for x in others)


def main():
    table(("symbols", "p", "SNR, dB", "SP, lsp", "gsp", "msp", "optimal"), whole_user_rows())
    table(("beam over optimal, worst sigma", "rb", "bb"), beam_rows())
