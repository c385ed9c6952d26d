"""The detectors with no formula, the one-matrix calls, and Sionna beside them.

Sionna is optional. Install it apart (`pip install torch==2.13.0 sionna-no-rt`), and name that
environment's interpreter in SIONNA_PYTHON.
"""

import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import sweep
from sweep.evaluation.cells import Cells
from sweep.evaluation.solving import Solver
from sweep.model.alphabets.alphabet import pam
from sweep.model.matrix import real_model
from sweep.model.orderings import find_orders
from sweep.model.rules import RULE, rule
from sweep.model.simulation.transmission import as_tiles
from sweep.model.tuned import analyse, recover
from sweep.numerics.qr import triangles
from sweep.plugins.calls import Origin
from sweep.workflow.labels import parse_label
from sweep.workflow.settings import Setting, Strategy, load_detector
from sweep.workflow.sources import drawn_source
from tests.benchmarks.measure import seconds, table

SIGMAS = {snr: (20 / 10 ** (snr / 10)) ** 0.5 for snr in (10, 20)}  # 4 x 4 16-QAM, by SNR in dB
CHANNELS, TRIALS = 500, 100


def simulation(matrix_type, n, M, p, sigmas, detector, matrices, trials):
    """A function that draws the matrices and the trials, orders by `lsp`, detects and counts."""
    source = drawn_source(parse_label("matrix_type", matrix_type), n, 1, Path())
    method = load_detector(parse_label("detector", detector), Path())
    strategy = Strategy(parse_label("strategy", "lsp"))
    cells = Cells([(strategy, Setting(pam(M), p, sigma, method)) for sigma in sigmas])
    given = source.key, 0, source.label
    return lambda: cells.evaluate(source.draw(range(matrices)), *given, trials=range(trials))


def on_sparse_signals():
    for matrix_type, sigma in (("type1", 1.0), ("type2", 0.5), ("type1(m=14)", 0.3)):
        wide = "m=" in matrix_type
        for detector in ("rb", "zf", "mmse", "mmse-sic", "kbest(k=16)", "map")[2 * wide :]:
            work = partial(simulation, matrix_type, 20, 4, 0.3, [sigma], detector)
            work(1, 1)()
            began, found = time.thread_time(), work(100, 50)()
            each = (time.thread_time() - began) / 5000 * 1e6
            sp, cut = (found[name].mean() / 50 for name in ("successes", "cut_short"))
            yield matrix_type, sigma, detector, sp, 100 * cut, each


def one_matrix_calls():
    """A call's kernels are the QR of A and what follows it."""
    A, setting = sweep.sample_matrix("type1", 20, seed=1, index=0), {"M": 4, "p": 0.3, "sigma": 0.5}
    stack, rules, y = A[None], np.array([rule(**setting)], RULE), np.ones((1, 20))
    uses = np.zeros(1, np.int64)

    def order():
        return find_orders("gsp", stack, triangles(stack), rules)

    calls = {
        "order": (partial(sweep.order, A, "gsp", **setting), order),
        "success_probability": (
            partial(sweep.success_probability, A, strategy="gsp", **setting),
            lambda: analyse(stack, order(), uses, rules),
        ),
        "detect": (
            partial(sweep.detect, A, y, strategy="gsp", **setting),
            lambda: recover(A, order()[0, 0], rules, y),
        ),
    }
    for name, pair in calls.items():
        whole, kernels = (1e4 * seconds(lambda f=f: [f() for _ in range(100)]) for f in pair)
        yield name, whole, kernels, whole / kernels


def mimo_trials(channels, trials, sigma):
    rng = np.random.default_rng(0)
    H = rng.normal(0, 0.5**0.5, (channels, 4, 4, 2)) @ [1, 1j]
    x = rng.choice([-3, -1, 1, 3], (channels, trials, 4, 2)) @ [1, 1j]
    return H, x, x @ H.transpose(0, 2, 1) + rng.normal(0, sigma, (*x.shape, 2)) @ [1, 1j]


def detection(H, y, sigma, detector):
    """A function that orders, factors and detects as a sweep does, on given channels and trials."""
    method = load_detector(parse_label("detector", detector), Path())
    solver = Solver(Strategy(parse_label("strategy", "lsp")), Setting(pam(2), 1.0, sigma, method))
    A, tiles = real_model(H), np.array([as_tiles(np.hstack([z.real, z.imag])) for z in y])
    given = Origin(), slice(0, len(A)), range(TRIALS), tiles
    return lambda: solver.answer(A, solver.orders(A, Origin()), *given)


def ask_sionna(**trials):
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "trials.npz"), Path(folder, "answers.npz")
        np.savez(files[0], **trials)
        script = Path(__file__).with_name("sionna_side.py")
        subprocess.run([os.environ["SIONNA_PYTHON"], "-P", script, *files], check=True)
        return dict(np.load(files[1]))


def bit_error_rates(found, x):
    """By channel, under the Gray code 00, 01, 11, 10 of -3, -1, 1, 3."""
    found, x = (np.stack([z.real, z.imag], axis=-1) for z in (found, x))
    return (((found > 0) != (x > 0)) / 2 + ((abs(found) > 2) != (abs(x) > 2)) / 2).mean((1, 2, 3))


def against_sionna():
    """Both detect the same trials. A simulation also draws them and their channels, and counts."""
    for snr, sigma in SIGMAS.items():
        H, x, y = mimo_trials(CHANNELS, TRIALS, sigma)
        theirs = ask_sionna(H=H, y=y, sigma=sigma, detectors=["zf", "mmse", "kbest"])
        for name in ("zf", "mmse", "kbest"):
            given = {"M": 2, "p": 1, "sigma": sigma, "strategy": "lsp", "detector": name}
            ours = np.array([sweep.detect(*pair, **given) for pair in zip(H, y, strict=True)])
            rates = bit_error_rates(ours, x), bit_error_rates(theirs[name], x)
            spread = np.std(rates[0] - rates[1], ddof=1) / CHANNELS**0.5
            whole = simulation("rayleigh", 8, 2, 1.0, [sigma], name, CHANNELS, TRIALS)
            times = seconds(detection(H, y, sigma, name)), seconds(whole), theirs[f"{name} seconds"]
            alone, simulated, sionna = (CHANNELS * TRIALS / float(one) / 1e6 for one in times)
            speeds = sionna, alone, alone / sionna, simulated, simulated / sionna
            yield name, snr, *map(np.mean, rates), spread, *speeds


def one_trial_a_channel():
    """A whole `sweep.run` on one worker, by the clock, against Sionna's faster linear detector."""
    H, _, y = mimo_trials(50_000, 1, SIGMAS[20])
    theirs = ask_sionna(H=H, y=y, sigma=SIGMAS[20], detectors=["zf", "mmse"])
    sionna = len(H) / min(theirs["zf seconds"], theirs["mmse seconds"]) / 1e6
    grid = {"matrix_type": "rayleigh", "n": 8, "M": 2, "p": 1, "sigma": list(SIGMAS.values())}
    for detector in ("rb", "mmse"):
        work = simulation("rayleigh", 8, 2, 1.0, SIGMAS.values(), detector, 4000, 1)
        kernels, matrices = 2 * 4000 / seconds(work) / 1e6, 4_000_000
        cells = grid | {"strategy": "lsp", "detector": detector}
        began = time.perf_counter()
        sweep.run({"matrices": matrices, "trials": 1, "grid": cells}, workers=1)
        whole = 2 * matrices / (time.perf_counter() - began) / 1e6
        yield detector, kernels, whole, sionna, whole / sionna


def main():
    header = ["n = 20, M = 4, p = 0.3", "sigma", "detector", "SP", "% cut short", "us a trial"]
    table(header, on_sparse_signals())
    table(["n = 20, gsp", "whole call, us", "its kernels, us", "ratio"], one_matrix_calls())
    if "SIONNA_PYTHON" not in os.environ:
        print("\nSet SIONNA_PYTHON to compare with Sionna: see tests/benchmarks/detectors.py.")
        return
    header = ["4 x 4 16-QAM", "SNR, dB", "BER", "Sionna's", "standard error of the difference"]
    header += ["Sionna, M vectors/s", "detection", "ratio", "simulation", "ratio"]
    table(header, against_sionna())
    header = ["one trial a channel", "kernels, M vectors/s", "whole sweep", "Sionna", "ratio"]
    table(header, one_trial_a_channel())
