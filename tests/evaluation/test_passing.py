"""Message passing, and the references that are told something of x."""

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.errors import InputError
from sweep.evaluation.cells import Cells
from sweep.model.alphabets.alphabet import constellation, pam
from sweep.model.matrix import real_model
from tests.evaluation.support import KEY, assert_counts_are_literal, cell, channels, evaluate
from tests.evaluation.test_whole_users import SIGNALS
from tests.reference import closed_forms, passing, scoring, streams

QPSK = constellation("qpsk")
LITERAL = {
    "single-user": passing.single_user,
    "known-activity": lambda H, y, x, points, p, sigma: passing.known_activity(
        H, y, x, points, sigma
    ),
}


@pytest.mark.parametrize(("alphabet", "p", "others"), SIGNALS)
@pytest.mark.parametrize("detector", LITERAL)
def test_whole_users_are_detected_as_by_the_literal_reference(detector, alphabet, p, others):
    def detect(H, y, x):
        return LITERAL[detector](H, y, x, alphabet.points, p, 0.9)

    others = others | ({"active": 3} if "active" in others else {})
    pair = cell(detector, alphabet, p, 0.9, **others)
    assert_counts_are_literal(pair, channels(2, 5, 6), range(2, 7), detect)


@pytest.mark.parametrize("p", [0.4, 1.0])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("detector", LITERAL)
def test_and_so_are_real_symbols(detector, is_complex, p):
    H, trials = channels(2, 8, 7), range(6)
    stack = real_model(H[:, :4, :5]) if is_complex else H.real.copy()
    cells = Cells([cell(detector, pam(2), p, 1.2)])
    found = cells.evaluate(stack, KEY, 0, "", trials=trials, is_complex=is_complex)
    for b, A in enumerate(stack):
        x = streams.symbols(streams.uniforms(KEY, streams.SIGNAL, b, A.shape[1], trials).T, 2, p)
        y = x @ A.T + 1.2 * streams.normals(KEY, streams.NOISE, b, len(A), trials).T
        frames = zip(y[:, None], x[:, None], strict=True)
        answers = [LITERAL[detector](A, *frame, pam(2).points, p, 1.2)[0] for frame in frames]
        for name, count in scoring.counts(np.array(answers), x, 2).items():
            assert found[name][0, b] == count
    assert found["symbol_errors"].any()


@pytest.mark.parametrize(("rx", "tx", "snr"), [(1, 3, 10.0), (2, 2, 5.0), (4, 6, 1.5)])
def test_single_user_is_maximum_ratio_combining(rx, tx, snr):
    pair = cell("single-user", QPSK, 1.0, (2 * snr) ** -0.5)
    rates = evaluate([pair], channels(8000, rx, tx), range(4))["bit_errors"][0] / (8 * tx)
    exact = closed_forms.qpsk_rayleigh_ber(rx, snr)
    assert abs(rates.mean() - exact) < 4 * stats.sem(rates) < 0.15 * exact


def test_known_activity_keeps_its_digits_on_nearly_equal_columns():
    H = channels(9, 6, 6)
    H[:, :, 1] = H[:, :, 0] + 1e-9 * H[:, :, 1]
    found = evaluate([cell("known-activity", QPSK, 0.7, 1e-12)], H, range(5))
    assert not found["symbol_errors"].any()


@pytest.mark.parametrize("p", [0.5, 1])
@pytest.mark.parametrize("detector", ["single-user", "known-activity"])
def test_a_reference_cannot_detect_without_the_true_x(detector, p):
    with pytest.raises(InputError, match="told the true x"):
        sweep.detect(np.eye(2), [1, 1], M=1, p=p, sigma=1, detector=detector)
