"""The detectors with no formula on sparse signals, and the calls on one matrix."""

import time
from functools import partial
from pathlib import Path

import numpy as np

import sweep
from sweep.evaluation.cells import Cells
from sweep.model.babai.tuned import analyse, recover
from sweep.model.orderings.table import Factored, find_orders
from sweep.model.signal.alphabets import pam
from sweep.model.theory.rules import RULE
from sweep.workflow.cell import Setting, Strategy, load_detector
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import drawn_source
from tests.benchmarks.measure import seconds, table
from tests.model.cases import rule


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
    stack, rules, y = A[None], np.array([rule(*setting.values())], RULE), np.ones((1, 20))
    uses = np.zeros(1, np.int64)

    def order():
        return find_orders("gsp", Factored.of(stack), rules)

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


def main():
    header = ["n = 20, M = 4, p = 0.3", "sigma", "detector", "SP", "% cut short", "us a trial"]
    table(header, on_sparse_signals())
    table(["n = 20, gsp", "whole call, us", "its kernels, us", "ratio"], one_matrix_calls())
