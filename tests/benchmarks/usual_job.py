"""The field's usual job: 16-QAM on a new Rayleigh channel for every vector, at ten SNRs.

Ours is a whole `sweep.run` on one worker, with its store, by the CPU time of all its threads.
Sionna is optional. Install it apart (`pip install torch==2.13.0 sionna-no-rt`), and name that
environment's interpreter in SIONNA_PYTHON.
"""

import os
import subprocess
import time
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import sweep
from sweep.model.channels.checks import real_model
from sweep.model.channels.in_lanes import Channels
from sweep.numerics.cholesky import cholesky, inverse_diagonals
from sweep.numerics.lanes import gram
from sweep.numerics.simd import LANES
from tests.benchmarks import scripts
from tests.benchmarks.measure import dgemm_flops, process, seconds, table
from tests.support import write_workflow

SIZES = (4, 4), (16, 16), (128, 16), (64, 32), (128, 64)
METHODS = ("mmse", "none"), ("zf", "none"), ("mmse-sic", "sqrd"), ("mmse-sic", "lsp"), ("rb", "lsp")
SECONDS = 3  # that a timed sweep lasts, about


def snrs(rx, tx, count=10):
    """From a symbol error rate near 1/2 on. A single one is from the middle."""
    first = 8 if rx == tx else round(4 + 10 * np.log10(tx / rx))
    return [first + 2 * step for step in (range(count) if count > 1 else [5])]


def keys(rx, tx, detector, strategy="lsp", *, model="complex", levels=10, trials=1, **top):
    sizes = {"tx": tx, "rx": rx, "constellation": "16qam"}
    if model == "real":
        sizes = {"n": 2 * tx, "rows": 2 * rx, "M": 2, "p": 1}
    grid = {"matrix_type": "rayleigh", "snr_db": snrs(rx, tx, levels), **sizes}
    return {"trials": trials, "grid": grid | {"strategy": strategy, "detector": detector}, **top}


def whole_sweep(workflow, between=lambda: None, length=SECONDS):
    """Seconds a channel, with a sweep's fixed costs, and the results. As for the scripts, the
    best of some runs counts. `between` is called after each.
    """
    matrices, each = 64, []
    while len(each) < 2:
        with TemporaryDirectory() as folder:
            began = time.process_time()
            results = sweep.run(workflow | {"matrices": matrices}, f"{folder}/a.zarr", workers=1)
            spent = time.process_time() - began
        each += [spent / matrices] * (spent > 0.7 * length and matrices > 64)
        between()
        matrices = max(65, int(matrices * min(30, length / spent)))
    return min(each), results


@cache
def _script(name, rx, tx, trials, levels):
    """A call that takes about 0.4 s, and its channels."""
    run = partial(scripts.symbol_error_rates, getattr(scripts, name))
    given = rx, tx, trials, snrs(rx, tx, levels)
    channels = max(8, int(0.4 * 8 / seconds(partial(run, 8, *given), 0.01)))
    return partial(run, channels, *given), channels


def script(name, rx, tx, trials=1, levels=10):
    """Seconds a channel, and the symbol error rates."""
    run, channels = _script(name, rx, tx, trials, levels)
    return seconds(run, 1) / channels, run()


def in_turns(workflow, run, channels, length=SECONDS):
    """The script's seconds a channel, and ours. They take turns, as the machine's speed drifts."""
    times = []

    def time_script():
        began = time.process_time()
        run()
        times.append((time.process_time() - began) / channels)

    ours = whole_sweep(workflow, time_script, length)[0]
    return min(times[-2:]), ours


def against_mmse(sizes=SIZES, methods=METHODS, model="complex", trials=1, levels=10, **top):
    for rx, tx in sizes:
        given = {"model": model, "trials": trials, "levels": levels, **top}
        rival = _script("mmse", rx, tx, trials, levels)
        pairs = np.array([in_turns(keys(rx, tx, *method, **given), *rival) for method in methods])
        theirs = 1e6 * np.median(pairs[:, 0]) / levels / trials
        yield f"{rx} x {tx}", theirs, *(f"{a / b:.1f}x" for a, b in pairs)


def sionna(detector, rx, tx):
    """Seconds a channel for the detector's calls alone, and the symbol error rates."""
    H, x, noise = scripts.draw(np.random.default_rng(0), max(60, 6400 // tx**2), rx, tx, 1)
    sigmas = np.array([scripts.sigma_at(snr_db, tx) for snr_db in snrs(rx, tx)])
    y = (H @ x + sigmas[:, None, None, None] * noise)[..., 0]
    with TemporaryDirectory() as folder:
        files = Path(folder, "trials.npz"), Path(folder, "answers.npz")
        np.savez(files[0], H=H, y=y, sigmas=sigmas)
        side = Path(__file__).with_name("sionna_side.py")
        subprocess.run([os.environ["SIONNA_PYTHON"], "-P", side, detector, *files], check=True)
        found = dict(np.load(files[1]))
    return found["seconds"] / len(H), (found["x"] != x[..., 0]).mean(axis=(1, 2))


def against_peers():
    rivals = [("NumPy", name, size) for name in ("ep", "amp") for size in ((8, 8), *SIZES[1::2])]
    if "SIONNA_PYTHON" in os.environ:
        rivals += [("Sionna", "ep", size) for size in ((8, 8), *SIZES[1::2])]
        rivals += [("Sionna", "kbest", size) for size in (SIZES[0], *SIZES[1::2])]
    ours = cache(lambda name, size: whole_sweep(keys(*size, name, "sqrd")))
    for rival, name, (rx, tx) in rivals:
        theirs, rates = (script if rival == "NumPy" else sionna)(name, rx, tx)
        spent, results = ours(name, (rx, tx))
        errors = results.ser.values.ravel()[3], rates[3]
        yield f"`{name}`", rival, f"{rx} x {tx}", 1e5 * spent, f"{theirs / spent:.1f}x", *errors


def with_many_trials():
    """Each detector against the script of the same detector, at 100 trials a channel."""
    for rx, tx in (8, 8), (64, 32):
        for name in ("ep", "amp"):
            ours = whole_sweep(keys(rx, tx, name, trials=100))[0]
            yield f"`{name}`", f"{rx} x {tx}", f"{script(name, rx, tx, 100)[0] / ours:.1f}x"


def shares(flops):
    """A complex product and sum count as 8 flops, and each Hermitian half as half of them."""
    for rx, tx in SIZES:
        A = real_model(scripts.draw(np.random.default_rng(0), LANES, rx, tx, 1)[0])
        channels, count = Channels(A, parts=2), max(1, 2048 // tx**2)
        H, G = (np.repeat(x, count, axis=0) for x in (channels.H, channels.G))
        a = np.ones((count, LANES))
        work = {
            partial(gram, H): 4 * rx * tx**2,
            lambda G=G, a=a: inverse_diagonals(cholesky(G, a)[0]): 8 * tx**3 / 3,
        }
        reached = (count * LANES * each / seconds(f, 0.2) for f, each in work.items())
        yield f"{rx} x {tx}", *(f"{100 * rate / flops:.0f} %" for rate in reached)


def linear_tables():
    size = ["rx x tx", "script, µs a vector"]
    names = [f"`{d}`" + f", `{s}`" * (s != "none") for d, s in METHODS]
    for title, options in {
        "complex model": {},
        "real model": {"model": "real"},
        "per_matrix = false": {"sizes": SIZES[:1], "per_matrix": False},
    }.items():
        table([f"{title}: {size[0]}", size[1], *names], against_mmse(**options))
    for title, options in {
        "one SNR": {"levels": 1},
        "10 trials": {"trials": 10},
        "100 trials": {"trials": 100},
    }.items():
        rows = against_mmse((SIZES[0], SIZES[1], SIZES[3]), METHODS[::3], **options)
        table([f"{title}: {size[0]}", size[1], *names[::3]], rows)


def main():
    linear_tables()
    size = "rx x tx"
    header = ["detector", "against", size, "ours, µs a vector", "ratio", "our SER", "theirs"]
    table(header, against_peers())
    table(["100 trials", size, "over its NumPy script"], with_many_trials())
    table([size, "Gram matrix, % of dgemm", "factor and inverse"], shares(dgemm_flops()))
    with TemporaryDirectory() as folder:
        large = keys(512, 256, ["zf", "mmse", "mmse-sic"], matrices=64)
        path = write_workflow(Path(folder, "large.toml"), large)
        usage = process("run", path, "--workers", 1, cwd=folder)
        print(f"\nThe whole process at 512 x 256, with one worker: {usage.megabytes:.0f} MB")
