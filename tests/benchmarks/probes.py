"""How small a change of a detector's weights its probes notice, and what the probes cost."""

import json
from functools import partial

import numpy as np

import sweep
from sweep.engine.events import Observer
from sweep.engine.probing import Prober
from sweep.store.union import Union
from sweep.workflow.preparation import prepare
from tests.benchmarks.measure import seconds, table

SYSTEMS = (4, 4, "qpsk"), (4, 4, "16qam"), (16, 16, "16qam"), (64, 32, "16qam")
CHANGES = 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2
DIRECTIONS = 20


def linear(A, y, sigma, constellation, weights, dtype=complex):
    """MMSE, and then a matrix of weights."""
    A, y, weights = (array.astype(dtype) for array in (A, y, weights))
    gram = A.conj().mT @ A + 2 * sigma**2 * np.eye(A.shape[-1], dtype=dtype)
    estimates = np.linalg.solve(gram, (y @ A.conj()).mT).mT @ weights
    return constellation[abs(estimates[..., None] - constellation).argmin(axis=-1)]


def prober(system, weights, stored=(), **options):
    """Return the `stored` probes, or else new ones for a sweep of ten SNRs, ready to be asked."""
    rx, tx, constellation = system
    detector = sweep.detector(partial(linear, weights=weights, **options), batched=True)
    grid = {"matrix_type": "rayleigh", "tx": tx, "rx": rx, "constellation": constellation}
    study = prepare({"grid": grid | {"snr_db": list(range(0, 30, 3)), "detector": detector}})
    union = Union(None, request=study.request)
    union.probes = list(stored)
    return Prober(study, union, Observer(), adds_probes=not stored)


def is_refused(changed):
    try:
        changed.ask_here()
    except sweep.InputError:
        return True
    return False


def sensitivity(system):
    rx, tx, constellation = system
    stored = prober(system, np.eye(tx)).ask_here().new
    in_single = is_refused(prober(system, np.eye(tx), stored, dtype=np.complex64))
    steps = np.random.default_rng(0).normal(size=(DIRECTIONS, tx, tx)) / np.sqrt(tx)
    counts = [
        sum(is_refused(prober(system, np.eye(tx) + change * step, stored)) for step in steps)
        for change in CHANGES
    ]
    return f"{rx} x {tx}, {constellation}", "refused" if in_single else "accepted", *counts


def cost(system):
    rx, tx, constellation = system
    first = prober(system, np.eye(tx))
    stored = first.ask_here().new
    later = prober(system, np.eye(tx), stored)
    kilobytes = len(json.dumps(stored)) / 1000
    times = [1000 * seconds(each.ask_here) for each in (first, later)]
    return f"{rx} x {tx}, {constellation}", *times, kilobytes


def main():
    changes = [f"{100 * change:g} %" for change in CHANGES]
    table(["system", "single precision", *changes], map(sensitivity, SYSTEMS))
    table(["system", "first run, ms", "later runs, ms", "stored, kB"], map(cost, SYSTEMS))
