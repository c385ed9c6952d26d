"""Cells from labels, and their counts against a literal detector in the complex model."""

from collections import Counter
from pathlib import Path

import numpy as np

from sweep.evaluation.cells import Cells
from sweep.model.channels.checks import real_model
from sweep.workflow.cell import Setting, Strategy, load_detector
from sweep.workflow.labels import parse_label
from tests.reference import users

KEY = 777


def cell(detector, alphabet, p, sigma, strategy="none", **others):
    method = load_detector(parse_label("detector", detector), Path())
    ordering = Strategy.load(parse_label("strategy", strategy), Path())
    return ordering, Setting(alphabet, p, sigma, method, **others)


def channels(count, rx, tx):
    parts = np.random.default_rng([count, rx, tx]).normal(size=(2, count, rx, tx))
    return (parts[0] + 1j * parts[1]) / np.sqrt(2)


def faded(count, rx, tx, largest):
    """Condition numbers from 1 to `largest`."""
    left, _, right = np.linalg.svd(channels(count, rx, tx), full_matrices=False)
    spectra = [np.geomspace(1, 1 / cond, min(rx, tx)) for cond in np.geomspace(1.5, largest, count)]
    return left * np.array(spectra)[:, None] @ right


def evaluate(pairs, H, trials, first=0, **options):
    A = real_model(H)
    return Cells(pairs).evaluate(A, KEY, first, "test", trials=trials, is_complex=True, **options)


def assert_counts_are_literal(pair, H, trials, detect):
    """`detect` gets the matrix that the receiver knows, a frame y, and the true x."""
    found, setting, errors = evaluate([pair], H, trials, first=5), pair[1], 0
    signal = setting.alphabet, setting.p, setting.slots, setting.active
    for b, matrix in enumerate(H):
        known = matrix + setting.csi_sigma * users.channel_error(KEY, 5 + b, matrix.shape)
        expected = Counter()
        for trial in trials:
            x, v = users.frame(KEY, 5 + b, trial, matrix.shape, *signal)
            answer = detect(known, x @ matrix.T + setting.sigma * v, x)
            counts = users.counts(answer, x, setting.alphabet)
            expected.update({name: float(count) for name, count in counts.items()})
        assert {name: found[name][0, b] for name in expected} == dict(expected)
        errors += expected["symbol_errors"]
    assert errors
