"""Rare sampling of the linear detectors, MMSE-SIC and maximum likelihood, and what it costs."""

import itertools
import time
from functools import partial

import numpy as np
import xarray as xr

import sweep
from sweep.model.rates import MEASURES
from tests.benchmarks.measure import table
from tests.benchmarks.rare_errors import RATES, accuracy_row, span, standard_error
from tests.reference.closed_forms import qpsk_rayleigh_ber
from tests.support import users, workflow

RARE = {"seed": 1, "sampling": "rare", "per_matrix": False}
ALL = ["zf", "mmse", "mmse-sic", "single-user", "map"]
BOTH_WAYS = {
    "6 x 4, sparse 8-PSK": users(tx=4, rx=6, constellation="8psk", p=0.3, snr_db=10, detector=ALL),
    "4 x 3, p = 0.05": users(rx=4, p=0.05, snr_db=5, detector=ALL[1:3]),
    "3 x 3, 16-QAM": users(constellation="16qam", snr_db=20, detector=["rb", "mmse", "map"]),
    "real 4 x 3 on QPSK": users(matrix_type="type1", rx=4, p=0.5, snr_db=14, detector=ALL[2:]),
    "the real model": workflow(
        matrix_type=["type2(cond=5)", "rayleigh(m=8)"], sigma=0.3, strategy="sqrd", detector=ALL
    ),
    "overloaded, 4 x 6": workflow(m=4, M=1, sigma=0.2, strategy="lsp", detector=ALL[1:]),
}
CURVES = {
    "4 x 4 16-QAM": (users(tx=4, constellation="16qam", snr_db=list(range(16, 49, 4))), 7000),
    "2 x 2 QPSK": (users(tx=2, snr_db=list(range(8, 65, 8))), 7000),
    "8 x 8 QPSK": (users(tx=8, snr_db=list(range(7, 26, 3))), 7000),
    "real 6 x 8, M = 1, p = 0.3": (
        workflow(
            n=8, rows=6, M=1, p=0.3, sigma=None, snr_db=list(range(10, 53, 6)), strategy="lsp"
        ),
        7000,
    ),
}


def changed(keys, **changes):
    top = {key: changes.pop(key) for key in list(changes) if key != "detector"}
    return keys | top | {"grid": keys["grid"] | changes}


def against_closed_form(run, detector, rx, tx, rates=RATES, matrices=8000):
    """The summary of QPSK, and the exact bit error rates: ZF leaves rx - tx + 1 branches."""
    decibels = np.arange(-100, 1400) / 10
    exact = qpsk_rayleigh_ber(rx - tx + 1, 10 ** (decibels / 10) / tx)
    chosen = [np.argmin(abs(np.log(np.maximum(exact, 1e-300) / rate))) for rate in rates]
    grid = {"tx": tx, "rx": rx, "snr_db": decibels[chosen].tolist(), "detector": detector}
    return run(users(**RARE, **grid, matrices=matrices, trials=8)).squeeze(), exact[chosen]


def against_bounds(run, size, decibels, matrices):
    """The summary of ML for QPSK on a square channel, its single-user bound and its union bound."""
    root = run(users(**RARE, tx=size, snr_db=decibels, detector="map", matrices=matrices, trials=8))
    snr = 10 ** (np.array(decibels) / 10) / size
    flips = (sum(bits) for bits in itertools.product((0, 1), repeat=2 * size) if any(bits))
    union = sum(count * qpsk_rayleigh_ber(size, count * snr) for count in flips) / (2 * size)
    return root.squeeze(), qpsk_rayleigh_ber(size, snr), union


def against_plain(run, keys, matrices):
    """By measure and cell: rare over plain sampling, and their distance in standard errors."""
    rare = run(changed(keys, **RARE, matrices=matrices, trials=16))
    plain = run(changed(keys, seed=2, per_matrix=False, matrices=4 * matrices, trials=16))
    names = [name for name in MEASURES if plain[name].max() > 0]
    errors = [xr.Dataset({k: standard_error(root, k) for k in names}) for root in (rare, plain)]
    distance = (rare[names] - plain[names]) / np.hypot(*errors)
    ratio = rare[names].where(rare[names] > 0) / plain[names].where(plain[names] > 0)
    return ratio.to_dataarray("measure"), distance.to_dataarray("measure")


def accuracy_rows(run):
    for detector, rx, tx in (("zf", 4, 4), ("zf", 8, 4), ("zf", 128, 16), ("map", 4, 1)):
        root, exact = against_closed_form(run, detector, rx, tx)
        error = standard_error(root, "ber")
        yield accuracy_row(f"`{detector}`, {rx} x {tx}", root.ber, error, root.unreliable, exact)


def bound_rows(run):
    for size, decibels in ((2, [10, 20, 40, 60]), (4, [10, 20, 30, 36])):
        root, lower, upper = against_bounds(run, size, decibels, 8000)
        ber = root.ber.values
        yield (
            f"{size} x {size}",
            span(ber, ".0e"),
            span(ber / lower, ".2f"),
            span(ber / upper, ".2f"),
        )


def agreement_rows(run):
    for name, keys in BOTH_WAYS.items():
        ratio, distance = against_plain(run, keys, 40_000)
        found = ratio.sel(measure="ser").to_series().dropna()
        yield name, int(distance.count()), span(found, ".2f"), f"{abs(distance).max():.1f}"


def curve_rows(run):
    for name, (keys, matrices) in CURVES.items():
        run(changed(keys, **RARE, detector="map", matrices=64, trials=1))  # to load the kernels
        began = time.process_time()
        root = run(changed(keys, **RARE, detector="map", matrices=matrices, trials=16)).squeeze()
        seconds = time.process_time() - began
        worst = np.maximum(root.ser_high / root.ser - 1, 1 - root.ser_low / root.ser).max().item()
        flagged = int(root.unreliable.sum())
        yield name, span(root.ser, ".0e"), f"{100 * worst:.0f} %", flagged, matrices, seconds


def main():
    run = partial(sweep.run, workers=1)
    header = "QPSK", "over exact", "relative standard error", "largest distance", "flagged"
    table(header, accuracy_rows(run))
    table(
        ("ML, QPSK", "BER", "over the single-user bound", "over the union bound"), bound_rows(run)
    )
    table(("system", "rates", "SER, rare over plain", "largest distance"), agreement_rows(run))
    table(("ML", "SER", "within", "flagged", "matrices", "CPU seconds"), curve_rows(run))
