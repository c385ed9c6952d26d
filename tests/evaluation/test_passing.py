"""Message passing, and the references that are told something of x."""

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.errors import InputError
from sweep.evaluation.cells import Cells
from sweep.model.channels.checks import real_model
from sweep.model.signal.alphabets import constellation, pam
from tests.evaluation.support import KEY, assert_counts_are_literal, cell, channels, evaluate
from tests.evaluation.test_whole_users import SIGNALS
from tests.reference import closed_forms, passing, scoring, streams
from tests.support import users, workflow

QPSK = constellation("qpsk")
LITERAL = {
    "ep": lambda H, y, x, *cell: passing.ep(H, y, *cell),
    "ep(iterations=3, damping=0.2)": lambda H, y, x, *cell: passing.ep(H, y, *cell, 3, 0.2),
    "amp(iterations=6)": lambda H, y, x, *cell: passing.amp(H, y, *cell, 6),
    "oamp(iterations=4)": lambda H, y, x, *cell: passing.ep(H, y, *cell, 4, 0, one_variance=True),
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


@pytest.mark.parametrize("rx", [3, 6])
@pytest.mark.parametrize("detector", ["ep", "amp", "oamp", "lll-sic"])
@pytest.mark.parametrize("scale", [1e-90, 1.0, 1e90])
def test_the_answers_are_symbols_even_where_the_iteration_diverges(detector, rx, scale):
    H = scale * (channels(1, rx, 5)[0] + 30)
    H[:, 0] = 0
    y = scale * channels(1, 20, rx)[0] * np.geomspace(1e-9, 1e9, 20)[:, None]
    for sigma in (1e-9 * scale, 1e9 * scale):
        found = sweep.detect(H, y, constellation="16qam", sigma=sigma, detector=detector)
        assert np.isin(found.round(9), np.round(constellation("16qam").points, 9)).all()


@pytest.mark.parametrize("shape", [(6, 6), (4, 6), (12, 10)])
def test_lll_sic_is_the_literal_one(shape):
    rng = np.random.default_rng(shape)
    A, y = rng.normal(size=shape), 6 * rng.normal(size=(20, shape[0]))
    found = sweep.detect(A, y, M=3, p=1, sigma=0.5, detector="lll-sic")
    np.testing.assert_array_equal(found, [passing.lll_sic(A, one, 3, 0.5) for one in y])


def test_ep_has_the_published_error_rates(run):
    """Those in the test report of GEPNet (Kosasih and others, 2022), for 8 x 8 and 16-QAM."""
    keys = {"tx": 8, "constellation": "16qam", "snr_db": [15, 20, 25], "detector": "ep"}
    root = run(users(**keys, matrices=20_000, trials=1, per_matrix=False)).squeeze()
    error = (root.ser_high - root.ser_low) / (2 * 1.96)
    assert (abs(root.ser - [0.251, 0.0207, 1.49e-3]) < 4 * error).all()
    assert (error < 0.2 * root.ser).all()


def test_amp_is_no_worse_than_published(run):
    """Beside RE-MIMO (Pratik, Rao and Welling, 2021), for 64 x 32 and 16-QAM."""
    keys = {"tx": 32, "rx": 64, "constellation": "16qam", "snr_db": [11, 13, 15]}
    root = run(users(**keys, detector="amp", matrices=2000, trials=1)).squeeze()
    assert (root.ser < [0.0813, 0.0143, 1.48e-3]).all()


def test_lll_sic_has_full_diversity(run):
    keys = {"tx": 4, "snr_db": [14, 20], "detector": ["map", "lll-sic", "mmse-sic"]}
    root = run(users(**keys, strategy="none", matrices=200_000, trials=2, per_matrix=False))
    best, reduced, plain = -np.diff(np.log10(root.ser.squeeze().values), axis=0)[0] / 0.6
    assert abs(reduced - best) < abs(reduced - plain) / 2


def test_the_size_of_the_channel_error(run):
    """Against a literal simulation of QPSK on 4 x 2 channels, where N0 is 0.2."""
    rng, count, labels = np.random.default_rng(0), 100_000, ["error(db=-8)", "pilots(length=2)"]
    keys = {"tx": 2, "rx": 4, "snr_db": 10, "detector": "zf", "csi": labels, "per_matrix": False}
    root = run(users(**keys, matrices=count, trials=1)).squeeze()
    H, E, v = (rng.normal(size=(count, 4, k, 2)) @ [1, 1j] / 2**0.5 for k in (2, 2, 1))
    x = rng.choice(QPSK.points, (count, 2, 1))
    for label, variance in zip(labels, (10**-0.8, 0.2 / 2), strict=True):
        known = H + variance**0.5 * E
        adjoint = known.conj().swapaxes(1, 2)
        found = np.linalg.solve(adjoint @ known, adjoint @ (H @ x + 0.2**0.5 * v))
        wrong = ((found.real * x.real < 0) | (found.imag * x.imag < 0)).mean(axis=(1, 2))
        assert abs(root.ser.sel(csi=label) - wrong.mean()) < 4 * 2**0.5 * stats.sem(wrong)


def test_a_fixed_channel_error_leaves_a_floor_and_pilots_do_not(run):
    keys = {"snr_db": [60, 90], "csi": ["perfect", "error(db=-15)", "pilots(length=4)"]}
    root = run(users(**keys, rx=4, detector="rb", matrices=4000, trials=2)).squeeze()
    floor = root.ser.sel(csi="error(db=-15)").values
    assert 1e-3 < floor[0] == pytest.approx(floor[1], rel=0.05)
    assert not root.ser.drop_sel(csi="error(db=-15)").any()
    assert root.sp_theory.notnull().values.tolist() == [[True] * 2, [False] * 2, [False] * 2]


def test_pilots_are_the_same_in_both_models(run):
    both = {"matrix_type": "rayleigh", "snr_db": 8, "detector": "mmse", "trials": 40}
    both["csi"] = ["pilots(length=3)", "error(db=-9)"]
    whole = run(users(**both, constellation="16qam"))
    parts = run(workflow(**both, p=1, sigma=None, strategy="lsp"))
    np.testing.assert_array_equal(whole.ber.squeeze(), parts.ber.squeeze())
