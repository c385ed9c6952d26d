"""Matrices to test on, and the kernels called on one matrix at a time."""

import numpy as np

from sweep.model.babai.tuned import analyse
from sweep.model.channels.table import ENSEMBLES
from sweep.model.detectors.table import detector_of
from sweep.model.orderings.table import ORDERINGS, Factored, find_orders
from sweep.model.theory.rules import RULE

SIZES = (1, 2, 3, 5, 20, 31, 32, 33, 70)  # on either side of a Vec, and of a block of four levels
STRATEGIES = ("none", "lllp", "sqrd", "lsp", "gsp", "msp", "beam", "optimal")


def rule(M, p, sigma, detector="rb", **penalty):
    return detector_of(detector).rule(M, p, sigma, **penalty)


def draw(name, n, count, **options):
    return ENSEMBLES[name].draw(1, np.arange(count), n, **options)


def rules(*setting, **options):
    return np.array([rule(*setting, **options)], RULE)


def orders(strategy, A, cells, *, delta=1.0, width=256):
    """Orders by matrix and rule, for a stack."""
    given = {"delta": delta, "width": width}
    options = {name: given[name] for name in ORDERINGS[strategy].arguments}
    found = find_orders(strategy, Factored.of(A), cells, **options)
    return np.broadcast_to(found, (len(A), len(cells), A.shape[2])).copy()


def order(strategy, A, cell=None, **options):
    cell = rules(1, 0.5, 1.0) if cell is None else cell
    return orders(strategy, A[None].copy(), cell, **options)[0, 0].tolist()


def log_sp(strategy, A, cells, **options):
    """ln SP by rule and matrix, for a stack."""
    return analyse(A, orders(strategy, A, cells, **options), np.arange(len(cells)), cells)[0]
