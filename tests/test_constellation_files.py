"""Constellations from files in sweeps, functions and commands: error rates, notices and stores."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import sweep
from tests.support import snapshot, users

SNR = 10**0.8
QPSK_BER = norm.sf(SNR**0.5)
PAM_BER = norm.sf(np.array([1, 3, 5]) * (0.4 * SNR) ** 0.5) @ [3, 2, -1] / 4
LABELLED_QPSK = "I,Q,bits\n1,1,00\n1,-1,01\n-1,-1,11\n-1,1,10\n"
ONE_USER = {"matrix_type": "awgn", "tx": 1, "snr_db": 8, "detector": "zf", "matrices": 1}
MEAN_NOTICE = "The SNR and the MMSE filters take the mean for 0"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text):
    Path("points.csv").write_text(text)
    return "file(points.csv)"


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (LABELLED_QPSK, QPSK_BER),
        ("amplitude,phase\n2,45\n2,315\n2,135\n2,225\n", QPSK_BER),
        ("label,level\n11,1\n0,-3\n1,-1\n10,3\n", PAM_BER),
    ],
)
def test_bit_error_rates_are_those_of_the_gray_words(run, text, exact):
    root = run(users(**ONE_USER, constellation=saved(text), trials=400_000))
    assert root.ber.item() == pytest.approx(exact, abs=4 * (exact / 800_000) ** 0.5)


def test_analyze_reads_the_levels_and_says_how(cli):
    np.save("A.npy", [[1.0]])
    label = saved("bits,level\n11,1\n00,-3\n01,-1\n10,3\n")
    options = "--snr-db", 8, "--detector", "rb", "--strategy", "none", "--json"
    said = cli("analyze", "A.npy", "--constellation", label, *options)
    assert "took the words from the column 'bits'" in said.err
    [result] = json.loads(said.out)["results"]
    assert result["error"] == pytest.approx(1.5 * norm.sf((0.4 * SNR) ** 0.5))


def test_detect_answers_with_the_points_of_a_polar_file():
    label = saved("r,phase_deg\n1,90\n1,210\n1,330\n")
    x = sweep.detect([[1]], [[0.9j], [1 - 0.4j]], constellation=label, sigma=0.1)
    np.testing.assert_allclose(x.ravel(), np.exp(1j * np.radians([90, 330])))


def test_a_mean_that_is_not_zero_gets_one_notice(run, cli, caplog):
    run(users(constellation=["8psk", saved("0.707,0.707\n-0.966,0.259\n0.259,-0.966\n")]))
    assert MEAN_NOTICE not in caplog.text
    label = saved("2\n5\n")
    run(users(constellation=["qpsk", label]))
    assert caplog.text.count(MEAN_NOTICE) == 1

    np.save("A.npy", [[1.0]])
    options = "--constellation", label, "--sigma", 0.1
    assert cli("analyze", "A.npy", *options).err.count(MEAN_NOTICE) == 1
    assert cli("detect", "A.npy", "A.npy", *options).err.count(MEAN_NOTICE) == 1


@pytest.mark.parametrize("constellation", ["file(points.csv)", (1, 1j)])
def test_the_functions_warn_of_a_mean(constellation):
    saved("2\n5\n")
    given = {"constellation": constellation, "sigma": 0.1}
    for call in (
        lambda: sweep.detect([[1]], [1], **given),
        lambda: sweep.success_probability([[1]], **given),
    ):
        with pytest.warns(RuntimeWarning, match=MEAN_NOTICE) as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


def test_a_store_of_misread_points_is_refused_and_kept(run):
    # Earlier versions read the labelled file as they read this one, which has no words.
    keys = users(**ONE_USER, constellation=saved("1,1\n1,-1\n-1,-1\n-1,1\n"))
    run(keys, "store")
    before = snapshot(Path("store"))
    saved(LABELLED_QPSK)
    with pytest.raises(sweep.InputError, match=r"now read differently.* use another store"):
        run(keys | {"trials": 20}, "store")
    assert snapshot(Path("store")) == before
