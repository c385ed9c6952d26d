from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

from sweep.errors import InputError
from sweep.model.channels.power import normalise
from sweep.model.channels.table import ENSEMBLES
from sweep.workflow.labels import parse_label
from sweep.workflow.sources import drawn_source
from tests.model.cases import SIZES, draw
from tests.reference import streams
from tests.reference.orderings import diagonal, qr

OPTIONS = {"correlated": {"r": 0.6}, "rician": {"k_db": 3.0}}


def gaussian(index, m, n, number=0):
    return streams.normals(1, streams.MATRIX + number, index, m, range(n))


def mixed(G, r_rx, r_tx=None):
    rs = r_rx, r_rx if r_tx is None else r_tx
    left, right = (
        np.linalg.cholesky(linalg.toeplitz(r ** np.arange(size)))
        for r, size in zip(rs, G.shape, strict=True)
    )
    return left @ G @ right.T


def complex_gaussian(index, m, n):
    return (gaussian(index, m, n, 0) + 1j * gaussian(index, m, n, 1)) / np.sqrt(2)


def lifted(H):
    return np.block([[H.real, -H.imag], [H.imag, H.real]])


def source(label, n, rare=False):
    return drawn_source(parse_label("matrix_type", label), n, 1, Path(), rare)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("n", SIZES)
def test_the_real_types_are_their_definitions(n):
    close(draw("type1", n, 2)[1], gaussian(1, n, n))
    close(draw("type1", n, 2, m=n + 3)[1], gaussian(1, n + 3, n))
    close(draw("correlated", n, 2, r=0.7, m=n + 1)[1], mixed(gaussian(1, n + 1, n), 0.7))
    U, V = (qr(gaussian(1, n, n, number))[0] for number in (0, 1))
    d = 10 ** (3 * (n / 2 - np.arange(1, n + 1)) / (n - 1)) if n > 1 else 1.0
    close(draw("type2", n, 2)[1], U * d @ V.T)


@pytest.mark.parametrize("r", [0.0, 0.8])
@pytest.mark.parametrize(("m", "n"), [(2, 2), (10, 4), (70, 66)])
def test_rayleigh_is_the_real_model_of_a_complex_gaussian(m, n, r):
    close(
        draw("rayleigh", n, 1, m=m, r=r)[0], lifted(mixed(complex_gaussian(0, m // 2, n // 2), r))
    )


@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 2), (4, 4), (5, 3), (9, 9)])
def test_cdma_is_the_first_draw_of_full_rank(m, n):
    for index, A in enumerate(draw("cdma", n, 25, m=m)):
        attempts = (np.sign(gaussian(index, m, n, number)) for number in range(100))
        close(A, next(codes for codes in attempts if np.linalg.matrix_rank(codes) == n))


@pytest.mark.parametrize("cond", [1, 1e3, 1e12])
def test_type2_has_its_condition_number(cond):
    np.testing.assert_allclose(np.linalg.cond(draw("type2", 20, 3, cond=cond)), cond, rtol=1e-3)


@pytest.mark.parametrize("n", [2, 6])
@pytest.mark.parametrize("name", ENSEMBLES)
def test_a_matrix_depends_on_its_number_alone(name, n):
    stack = draw(name, n, 9, **OPTIONS.get(name, {}))
    some = ENSEMBLES[name].draw(1, np.array([7, 2]), n, **OPTIONS.get(name, {}))
    np.testing.assert_array_equal(some, stack[[7, 2]])
    assert stack.flags.c_contiguous


@pytest.mark.parametrize(("unit", "pick"), [("min_r", min), ("max_r", max)])
def test_normalise(unit, pick):
    A = draw("type1", 5, 4)
    close(normalise(A, unit), [matrix / pick(diagonal(matrix)) for matrix in A])


@pytest.mark.parametrize(("m", "n"), [(1, 5), (3, 4)])
def test_wide_codes_are_never_drawn_again(m, n):
    close(draw("cdma", n, 25, m=m), [np.sign(gaussian(index, m, n)) for index in range(25)])


def test_awgn_is_the_identity():
    np.testing.assert_array_equal(draw("awgn", 3, 2), [np.eye(3)] * 2)


@pytest.mark.parametrize(("r_rx", "r_tx"), [(0.7, 0.0), (0.0, 0.7), (0.3, 0.9)])
def test_each_side_has_its_own_correlation(r_rx, r_tx):
    sides = {"r_rx": r_rx, "r_tx": r_tx}
    close(draw("correlated", 3, 1, m=5, **sides)[0], mixed(gaussian(0, 5, 3), **sides))
    H = mixed(complex_gaussian(0, 5, 3), **sides)
    close(draw("rayleigh", 6, 1, m=10, **sides)[0], lifted(H))


@pytest.mark.parametrize("k_db", [-100.0, 5.0, 100.0])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 2), (2, 5), (300, 33)])
def test_rician_is_a_line_of_sight_plus_scattering(m, n, k_db):
    K, angles = 10 ** (k_db / 10), np.pi * (streams.uniforms(1, 4, 1, 1, range(n)) - 0.5)
    sight = np.exp(1j * np.pi * np.arange(m)[:, None] * np.sin(angles))
    H = np.sqrt(K / (K + 1)) * sight + mixed(complex_gaussian(1, m, n), 0.5, 0) / np.sqrt(K + 1)
    close(draw("rician", 2 * n, 2, m=2 * m, k_db=k_db, r_rx=0.5)[1], lifted(H))


@pytest.mark.parametrize("rare", [False, True])
@pytest.mark.parametrize(
    ("plain", "users"),
    [("type1(m=40", 34), ("cdma(m=9", 34), ("type2(cond=9", 34), ("rayleigh(r_tx=0.5", 17)],
)
def test_a_spread_scales_each_user_of_the_same_matrices(plain, users, rare):
    spread = source(f"{plain}, spread_db=20)", 34, rare)
    (A,), weight = spread.sample(range(7, 8))
    (G,), expected = source(f"{plain})", 34, rare).sample(range(7, 8))
    powers = 10 ** (2 * streams.uniforms(spread.key, 2**22 - 1, 7, 1, range(users)))
    mean = (100 - 1) / np.log(100)
    close(A, G * np.tile(np.sqrt(powers / mean), 34 // users))
    assert weight == expected


@pytest.mark.parametrize(
    ("label", "n", "gain"),
    [
        ("rician(k_db=5, m=6)", 4, 2),
        ("rician(k_db=-3, r_tx=0.8, spread_db=30)", 4, 2),
        ("rician(k_db=9, m=6, spread_db=10, unit=min_r)", 2, 1 / 3),
        ("correlated(r_rx=0.9, m=2, spread_db=1e-300)", 3, 3),
        ("cdma(m=8, spread_db=100)", 3, 3),
        ("type2(cond=4, spread_db=12)", 2, (1 + 1 / 16) / 2),
        ("type1(m=9, spread_db=20, unit=max_r)", 3, None),
    ],
)
def test_the_gain_is_the_mean_power_of_a_row(label, n, gain):
    A = source(label, n).draw(range(40_000))
    powers = np.square(A).sum(axis=(1, 2)) / A.shape[1]
    found, error = source(label, n).gain(), 4 * powers.std() / len(A) ** 0.5 + 1e-12
    assert found == (pytest.approx(gain) if gain else pytest.approx(powers.mean(), rel=0.023))
    assert gain is None or abs(powers.mean() - gain) < error


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("rayleigh(r=0.5, r_tx=0.2)", "either r, or r_rx and r_tx"),
        ("correlated(m=4)", "needs the argument r="),
        ("rician", "needs the argument k_db="),
        ("rayleigh(spread_db=-1)", r"must be in \[0, 100\]"),
        ("awgn(spread_db=3)", "takes no arguments"),
    ],
)
def test_labels_that_name_no_channel_are_refused(label, words):
    with pytest.raises(InputError, match=words):
        parse_label("matrix_type", label)


@pytest.mark.parametrize(
    "label", ["correlated(r=0)", "correlated(r_tx=0)", "rayleigh(m=8, r=0.5, unit=min_r)"]
)
def test_a_label_keeps_its_spelling(label):
    assert parse_label("matrix_type", label).text == label
