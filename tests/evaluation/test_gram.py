"""The Gram matrix gives what QR gives, and where it would not, QR is used."""

import itertools

import numpy as np
import pytest

from sweep.model.channels.checks import real_model
from sweep.model.channels.factors import factor_of
from sweep.model.channels.in_lanes import Channels
from sweep.model.signal.alphabets import pam
from tests.evaluation.support import KEY, cell, channels, evaluate, faded
from tests.reference import detectors, orderings, scoring, streams
from tests.reference.probability import detector_lambda

ALL = ["rb", "bb", "ob", "zf", "mmse", "mmse-sic", "kbest(k=3)", "map"]


def diagonals(A, parts):
    stack = Channels(A, parts)
    factor = factor_of(stack, 0.0)
    return stack.by_matrix(factor.r)[:, 0], stack.by_matrix(factor.lost)[:, 0]


@pytest.mark.parametrize("parts", [1, 2])
def test_the_diagonal_loses_the_digits_of_a_and_not_of_its_square(parts):
    H = faded(40, 9, 7, 1e13)
    A = real_model(H)
    r, lost = diagonals(A, parts)
    exact = np.array([orderings.diagonal(one) for one in (H if parts == 2 else A)])
    error = np.abs(r / exact - 1).max(axis=1)
    assert 0 < lost.sum() < 38
    assert (error[~lost] < 1e-11).all()
    assert (error[lost] < 1e-14 * np.geomspace(1.5, 1e13, 40)[lost]).all()


def test_a_bad_condition_is_seen_where_no_pivot_is_small():
    A = np.eye(45) - np.triu(np.ones((45, 45)), 1)
    assert diagonals(A[None], 1)[1].all()


@pytest.mark.parametrize("rx", [2, 4, 6])
@pytest.mark.parametrize("sigma", [0.3, 1e-4, 1e-9])
def test_counts_on_faded_and_wide_channels_are_those_of_a_literal_qr(sigma, rx):
    H, trials, prior = faded(14, rx, 4, 1e13), range(6), (2, 0.8, sigma)
    found = evaluate(
        [cell("kbest(k=1)", pam(2), 0.8, sigma), cell("mmse-sic", pam(2), 0.8, sigma)], H, trials
    )
    lam, a = detector_lambda(*prior), sigma**2 / detectors.energy(2, 0.8)
    for b, A in enumerate(real_model(H)):
        x = streams.symbols(streams.uniforms(KEY, streams.SIGNAL, b, 8, trials).T, 2, 0.8)
        y = x @ A.T + sigma * streams.normals(KEY, streams.NOISE, b, 2 * rx, trials).T
        expected = scoring.counts(detectors.kbest(A, y, 2, lam, a, 1), x, 2)
        for name in ("symbol_errors", "bit_errors", "misses"):
            assert found[name][:, b].tolist() == [expected[name]] * 2


def test_no_bit_depends_on_the_other_channels_or_cells_or_on_any_cut():
    H = np.concatenate([channels(9, 4, 3), faded(10, 4, 3, 1e13)])
    choices = itertools.product(["sqrd", "lsp", "gsp"], ALL, [1e-6, 0.5])
    pairs = [cell(name, pam(2), 0.7, sigma, strategy) for strategy, name, sigma in choices]
    whole = evaluate(pairs, H, range(40), analyse=True)
    for c, first in zip(range(len(pairs)), itertools.cycle([0, 8, 13, 16, 18])):
        parts = [
            evaluate([pairs[c]], H[first:], range(*cut), first=first, analyse=True)
            for cut in itertools.pairwise([0, 1, 19, 40])
        ]
        for name, values in whole.items():
            alone = parts[1][name] if "log" in name else sum(part[name] for part in parts)
            np.testing.assert_array_equal(alone[0], values[c, first:])
