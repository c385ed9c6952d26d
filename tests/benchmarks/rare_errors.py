"""Rare sampling against exact means, closed forms and plain simulation, and what it costs."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import sweep
from sweep.model.rates import MEASURES
from tests.benchmarks.measure import table
from tests.reference.closed_forms import qpsk_rayleigh_ber
from tests.reference.exact import mean_error, sigma_for
from tests.support import workflow

SHAPES = [(20, 20), (12, 8), (32, 16)]
RATES = np.geomspace(1e-2, 1e-12, 11)
RB = {"seed": 1, "strategy": "none", "detector": "rb"}
CURVE = RB | {"matrix_type": "rayleigh", "n": 8, "p": 1, "strategy": "lsp", "sigma": None}
CURVE |= {"snr_db": list(range(10, 131, 5)), "matrices": 16_000, "trials": 4, "sampling": "rare"}


def standard_error(root, name):
    """That of a simulated rate, from its 95 % limits."""
    return (root[f"{name}_high"] - root[f"{name}_low"]) / (2 * 1.96)


def against_exact_mean(run, m, n, rates=RATES, sampling="rare"):
    """The summary of 4,000 unpermuted m x n matrices, and the exact error probabilities."""
    sigmas = [sigma_for(rate, m, n, 2, 0.3) for rate in rates]
    grid = {"matrix_type": f"type1(m={m})", "n": n, "M": 2, "p": 0.3, "sigma": sigmas}
    root = run(workflow(**RB, **grid, matrices=4000, trials=0, sampling=sampling)).squeeze()
    return root, np.array([mean_error(m, n, 2, 0.3, sigma) for sigma in root.sigma.values])


def against_closed_form(run, antennas):
    """The summary of QPSK on 4,000 Rayleigh channels, and the exact bit error rates."""
    decibels = np.arange(0, 1200) / 10
    exact = qpsk_rayleigh_ber(antennas, 10 ** (decibels / 10))
    chosen = [np.argmin(abs(np.log(exact / rate))) for rate in RATES]
    grid = {"matrix_type": f"rayleigh(m={2 * antennas})", "n": 2, "M": 1, "p": 1, "sigma": None}
    keys = {"snr_db": decibels[chosen].tolist(), "matrices": 4000, "trials": 4, "sampling": "rare"}
    return run(workflow(**RB, **grid, **keys)).squeeze(), exact[chosen]


def against_plain(run, matrices):
    """By measure and cell: rare over plain sampling, and their distance in standard errors."""
    grid = {"matrix_type": ["rayleigh", "type1(m=12)"], "n": 8, "p": 0.3, "sigma": [0.25, 0.5]}
    grid |= {"strategy": ["none", "lsp", "gsp"], "detector": ["rb", "bb", "ob", "mmse-sic"]}
    keys = {"matrices": matrices, "trials": 32, "per_matrix": False}
    plain = run(workflow(**grid, **keys, seed=1))
    rare = run(workflow(**grid, **keys, seed=2, sampling="rare"))
    both = (rare, plain)
    values = [root[list(MEASURES)] for root in both]
    errors = [xr.Dataset({name: standard_error(root, name) for name in MEASURES}) for root in both]
    values[0]["error_empirical"] = rare.error_empirical.fillna(rare.error_theory)
    errors[0]["error_empirical"] = errors[0].error_empirical.fillna(rare.sp_theory_se)
    distance = (values[0] - values[1]) / np.hypot(*errors)
    return (values[0] / values[1]).to_dataarray("measure"), distance.to_dataarray("measure")


def span(values, form):
    return f"{float(np.min(values)):{form}} to {float(np.max(values)):{form}}"


def accuracy_row(name, value, se, flags, exact):
    distance = float(np.max(abs(value - exact) / se))
    spans = span(value / exact, ".2f"), span(100 * se / value, ".1f") + " %"
    return name, *spans, f"{distance:.1f}", f"{int(flags.sum())} of {flags.size}"


def accuracy_rows(run):
    for m, n in SHAPES:
        root, exact = against_exact_mean(run, m, n)
        yield accuracy_row(
            f"{m} x {n}", root.error_theory, root.sp_theory_se, root.unreliable, exact
        )
    for antennas in (1, 2, 4):
        root, exact = against_closed_form(run, antennas)
        se = standard_error(root, "ber")
        yield accuracy_row(f"QPSK, {antennas} x 1 Rayleigh", root.ber, se, root.unreliable, exact)


def plain_rows(run):
    for m, n in SHAPES:
        root, exact = against_exact_mean(run, m, n, [1e-2, 1e-4, 1e-6, 1e-9], "plain")
        pairs = zip(root.error_theory.values / exact, root.unreliable.values, strict=True)
        yield f"{m} x {n}", *reversed([f"{ratio:.2g}{'?' * int(flag)}" for ratio, flag in pairs])


def agreement_rows(run):
    ratio, distance = against_plain(run, 20_000)
    for name in MEASURES:
        found, z = (x.sel(measure=name).to_series().dropna() for x in (ratio, distance))
        yield f"`{name}`", len(z), span(found, ".2f"), f"{z.abs().max():.1f}"


def curve_rows(run):
    """Plain sampling needs as many matrices as the variance that the weighted ones show it."""

    def timed(store, **changes):
        run(workflow(**CURVE | changes | {"matrices": 64}))  # to load the kernels
        began = time.process_time()
        return run(workflow(**CURVE | changes), store).squeeze(), time.process_time() - began

    with tempfile.TemporaryDirectory() as folder:
        root, seconds = timed(Path(folder, "rare"))
        each = sweep.open_results(Path(folder, "rare"), per_matrix=True).squeeze().load()
    worst = np.maximum(root.ber_high / root.ber - 1, 1 - root.ber_low / root.ber).max().item()
    assert not root.unreliable.any()
    yield "rare", span(root.ber, ".1e"), f"{100 * worst:.1f} %", CURVE["matrices"], seconds
    error = -np.expm1(each.log_sp)
    spread = (error**2).weighted(each.weight).mean("matrix") / root.error_theory**2 - 1
    one_point = {"snr_db": 130, "matrices": 200_000, "trials": 0, "per_matrix": False}
    cost = timed(None, **one_point, sampling="plain")[1] / one_point["matrices"]
    for rate in (1e-6, 1e-12):
        last = root.isel(snr_db=int(np.argmin(abs(np.log(root.ber.values / rate)))))
        matrices = spread.sel(snr_db=last.snr_db).item() * (1.96 / 0.1) ** 2
        yield "plain, estimated", f"{last.ber.item():.1e}", "10 %", matrices, matrices * cost


def main():
    run = partial(sweep.run, workers=1)
    table(("plain over exact", "1e-2", "1e-4", "1e-6", "1e-9"), plain_rows(run))
    header = "rare", "over exact", "relative standard error", "largest distance", "flagged"
    table(header, accuracy_rows(run))
    table(("measure", "cells", "rare over plain", "largest distance"), agreement_rows(run))
    table(("4 x 4 16-QAM, lsp", "BER", "within", "matrices", "CPU seconds"), curve_rows(run))
