"""The complex model on the general path, against literal references."""

import numpy as np
import pytest

from sweep.errors import InputError
from sweep.model.signal.alphabets import constellation, from_points, pam
from tests.evaluation.support import assert_counts_are_literal, cell, channels, evaluate
from tests.reference import users

KITE = from_points("kite", [1, 2j, -1 - 1j, 0.5 - 3j])
SIGNALS = [
    (constellation("qpsk"), 1.0, {}),
    (constellation("16qam"), 0.6, {}),
    (constellation("bpsk"), 0.3, {"slots": 3}),
    (constellation("8psk"), 0.5, {"slots": 2, "active": 2}),
    (KITE, 0.95, {"csi_sigma": 0.1}),
]


@pytest.mark.parametrize(("alphabet", "p", "others"), SIGNALS)
@pytest.mark.parametrize(("detector", "rx"), [("zf", 5), ("mmse", 4), ("mmse", 3)])
def test_the_linear_detectors(detector, rx, alphabet, p, others):
    def detect(H, y, x):
        return users.linear(H, y, alphabet.points, p, 0.6, detector == "mmse")

    pair = cell(detector, alphabet, p, 0.6, **others)
    assert_counts_are_literal(pair, channels(3, rx, 4), range(2, 9), detect)


@pytest.mark.parametrize(("alphabet", "p", "others"), SIGNALS)
@pytest.mark.parametrize(("detector", "rx"), [("rb", 4), ("mmse-sic", 4), ("mmse-sic", 3)])
@pytest.mark.parametrize("strategy", ["sqrd", "lsp"])
def test_cancellation_orders_whole_users(strategy, detector, rx, alphabet, p, others):
    is_mmse = detector == "mmse-sic"

    def detect(H, y, x):
        B = np.vstack([H, is_mmse * np.sqrt(2 / p) * 0.6 * np.eye(4)])
        order = users.sqrd(B) if strategy == "sqrd" else users.vblast(B)
        return users.sic(H, y, alphabet.points, p, 0.6, is_mmse, order)

    pair = cell(detector, alphabet, p, 0.6, strategy, **others)
    assert_counts_are_literal(pair, channels(9, rx, 4), range(3), detect)


@pytest.mark.parametrize(("alphabet", "p", "others"), SIGNALS)
def test_a_plug_in_gets_complex_frames(alphabet, p, others):
    def theirs(A, y, constellation, p, sigma):
        frames = y.reshape(len(y), -1, len(A))
        x = np.array([users.linear(A, one, constellation, p, sigma, True) for one in frames])
        return x.reshape(*y.shape[:-1], -1)

    pairs = [cell(detector, alphabet, p, 0.6, **others) for detector in ("mmse", theirs)]
    for counts in evaluate(pairs, channels(3, 5, 4), range(3, 14)).values():
        assert (counts[0] == counts[1]).all()


@pytest.mark.parametrize("detector", ["zf", "mmse"])
@pytest.mark.parametrize("M", [1, 2, 4])
def test_dense_qam_has_the_bit_errors_of_the_real_model(M, detector):
    qam, H = constellation(f"{4 * M * M}qam"), channels(50, 4, 3)
    whole = evaluate([cell(detector, qam, 1.0, 0.4)], H, range(20))
    parts = evaluate([cell(detector, pam(M), 1.0, 0.4 / qam.unit)], H, range(20))
    assert whole["bit_errors"].any()
    for name in ("bit_errors", "qam_errors", "successes"):
        assert (whole[name] == parts[name]).all()


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "64psk", "16qam", "1024qam"])
def test_constellations_have_unit_energy_and_gray_bits(name):
    points = np.array(constellation(name).points)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distances = np.abs(points[:, None] - points) + 9 * np.eye(len(points))
    neighbours = np.argwhere(distances < distances.min() * 1.001).tolist()
    assert {(one ^ other).bit_count() for one, other in neighbours} == {1}


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([1, -1, 1], "1 and 3 .* the same"),
        ([1, 0], "is 0"),
        ([1, np.nan], "finite"),
        ([1], "1 points"),
    ],
)
def test_unsound_points_are_refused(points, cause):
    with pytest.raises(InputError, match=cause):
        from_points("mine", points)
