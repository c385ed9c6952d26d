"""Whole runs against the textbook's error rates, and against a literal count of errors."""

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.model.rates import MEASURES
from sweep.numerics.streams import stream_key
from tests.benchmarks.rare_errors import RB, against_closed_form, standard_error
from tests.reference import scoring, streams
from tests.reference.closed_forms import qam_ber, qam_ser, qpsk_rayleigh_ber
from tests.support import workflow

AWGN = RB | {"matrix_type": "awgn", "n": 2, "p": 1, "sigma": None}


def ratio(decibels):
    return 10 ** (np.asarray(decibels) / 10)


def test_the_closed_forms_give_the_textbook_values():
    assert qam_ser(16, ratio(16)) == pytest.approx(7.15e-3, rel=1e-3)
    assert qam_ber(4, 2 * ratio(9.6)) == pytest.approx(1e-5, rel=0.03)
    assert qpsk_rayleigh_ber(1, 2 * ratio(10)) == pytest.approx(2.33e-2, rel=2e-3)
    assert [qam_ber(points, 0.0) for points in (4, 16, 64)] == pytest.approx([0.5] * 3)


@pytest.mark.parametrize("axis", ["snr_db", "ebn0_db"])
@pytest.mark.parametrize(("M", "points"), [(2, 16), (4, 64)])
def test_gray_qam_in_white_noise(run, M, points, axis):
    trials = 400_000
    keys = {axis: [-5, 0, 6, 12], "M": M, "matrices": 4, "trials": trials // 4}
    root = run(workflow(**AWGN, **keys)).squeeze()
    snr = ratio(root[axis]) * (np.log2(points) if axis == "ebn0_db" else 1)
    np.testing.assert_allclose(root.error_theory, qam_ser(points, snr), 1e-10)
    exact = {"qam_ser": qam_ser(points, snr), "ber": qam_ber(points, snr)}
    exact |= {"ser": 1 - np.sqrt(1 - exact["qam_ser"]), "error_empirical": exact["qam_ser"]}
    for name, rate in exact.items():
        assert (abs(root[name] - rate) < 4 * np.sqrt(rate * (1 - rate) / trials)).all(), name
    assert not root.unreliable.any()


@pytest.mark.parametrize(("M", "points"), [(2, 16), (4, 64)])
def test_gray_qam_in_white_noise_far_into_the_tail(run, M, points):
    keys = {"snr_db": [0, 10, 20, 24, 30, 38], "M": M, "matrices": 1, "trials": 100_000}
    root = run(workflow(**AWGN, **keys, sampling="rare")).squeeze()
    for name, form in (("qam_ser", qam_ser), ("ber", qam_ber)):
        exact = form(points, ratio(root.snr_db))
        np.testing.assert_allclose(root[name], exact, 0.01)
        assert ((root[f"{name}_low"] <= exact) & (exact <= root[f"{name}_high"])).all()
        assert (root[f"{name}_high"] < 1.03 * exact).all()
    assert root.ber.min() < 1e-60
    assert root.error_empirical.isnull().all()


@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_qpsk_on_rayleigh(run, antennas):
    grid = {"matrix_type": f"rayleigh(m={2 * antennas})", "n": 2, "M": 1, "p": 1, "sigma": None}
    root = run(workflow(**RB, **grid, ebn0_db=[0, 4, 8], matrices=20_000, trials=32)).squeeze()
    exact = qpsk_rayleigh_ber(antennas, 2 * ratio(root.ebn0_db) / antennas)
    assert (abs(root.ber - exact) < 4 * standard_error(root, "ber")).all()
    assert (standard_error(root, "ber") < 0.04 * exact).all()


@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_qpsk_on_rayleigh_down_to_1e_12(run, antennas):
    root, exact = against_closed_form(run, antennas)
    assert (abs(root.ber - exact) < 4 * standard_error(root, "ber")).all()
    assert (standard_error(root, "ber") < 0.15 * exact).all()
    assert not root.unreliable.any()


@pytest.mark.parametrize("detector", ["rb", "ob", "mmse-sic"])
def test_every_measure_is_a_literal_count_on_detect(run, detector):
    n, matrices, trials, cell = 6, 3, range(60), {"M": 2, "p": 0.6, "sigma": 0.5}
    methods, key = {"strategy": "lsp", "detector": detector}, stream_key(3, "rayleigh", n)
    keys = {"matrix_type": "rayleigh", "n": n, "matrices": matrices, "trials": len(trials)}
    root = run(workflow(**keys, **cell, **methods, seed=3)).squeeze()
    found, sent = [], []
    for index in range(matrices):
        A = sweep.sample_matrix("rayleigh", n, seed=3, index=index)
        x = streams.symbols(streams.uniforms(key, streams.SIGNAL, index, n, trials).T, 2, 0.6)
        v = streams.normals(key, streams.NOISE, index, n, trials).T
        found.append(sweep.detect(A, x @ A.T + 0.5 * v, **cell, **methods))
        sent.append(x)
    found, sent = np.concatenate(found), np.concatenate(sent)
    wrong = found != sent
    literal = {
        "error_empirical": wrong.any(axis=1).mean(),
        "ser": wrong.mean(),
        "qam_ser": (wrong[:, : n // 2] | wrong[:, n // 2 :]).mean(),
        "ber": scoring.counts(found, sent, 2)["bit_errors"] / (2 * np.count_nonzero(sent)),
        "false_alarm": (found[sent == 0] != 0).mean(),
        "missed": (found[sent != 0] == 0).mean(),
    }
    assert all(literal.values())
    assert {name: root[name].item() for name in MEASURES} == pytest.approx(literal, rel=1e-12)


def test_the_limits_on_one_matrix_are_binomial(run):
    root = run(workflow(**AWGN, M=2, snr_db=[12, 30], matrices=1, trials=5000)).squeeze()
    for _, cell in root.groupby("snr_db"):
        exact = stats.binomtest(round(5000 * cell.qam_ser.item()), 5000).proportion_ci()
        assert (cell.qam_ser_low.item(), cell.qam_ser_high.item()) == pytest.approx(tuple(exact))
