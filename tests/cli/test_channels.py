import itertools
import json

import numpy as np
import pytest
from scipy import stats
from scipy.io import loadmat

import sweep
from sweep.matrix_files import read_matrices

RNG = np.random.default_rng(1)
A = RNG.normal(size=(6, 4))
H = RNG.normal(size=(3, 4, 2)) + 1j * RNG.normal(size=(3, 4, 2))
CELL = {"M": 2, "p": 0.5, "sigma": 0.4}
FLAGS = "--M", 2, "--p", 0.5, "--sigma"


@pytest.fixture(autouse=True)
def files(tmp_path):
    np.savetxt(tmp_path / "A.csv", A, delimiter=",")
    np.save(tmp_path / "H.npy", H)


def test_analyze_agrees_with_the_functions(cli):
    report = json.loads(cli("analyze", "A.csv", *FLAGS, 0.4, "--json").out)
    assert len(report["results"]) == 7 * 3
    for row in report["results"]:
        method = {key: row[key] for key in ("strategy", "detector")}
        assert row["sp"] == pytest.approx(sweep.success_probability(A, **CELL, **method), 1e-14)
        assert row["error"] == pytest.approx(sweep.error_probability(A, **CELL, **method), 1e-14)
    (found,) = report["matrices"]
    every = [sweep.success_probability(A[:, o], **CELL) for o in itertools.permutations(range(4))]
    best = sweep.success_probability(A[:, found["best_order"]], **CELL)
    assert best == pytest.approx(max(every), rel=1e-11)
    assert found["bound"] == vars(sweep.bound(A, **CELL))
    assert found["lllp_guarantee"] == sweep.lllp_guarantee(A, **CELL)
    assert " ".join(map(str, found["best_order"])) in cli("analyze", "A.csv", *FLAGS, 0.4).out


def test_analyze_averages_over_a_complex_stack(cli):
    options = "--axis", 0, "--M", 2, "--p", 1, "--sigma", 0.4, "--strategy", "V-BLAST"
    report = json.loads(cli("analyze", "H.npy", *options, "--json").out)
    each = [sweep.success_probability(h, **CELL | {"p": 1}, strategy="lsp") for h in H]
    assert report["results"][0]["sp"] == pytest.approx(np.mean(each), 1e-14)
    assert [found["bound"] for found in report["matrices"]] == [None] * 3
    assert "3 matrices, complex 4 x 2, real model 8 x 4" in cli("analyze", "H.npy", *options).out


def test_detect_recovers_x_in_the_original_order(cli, tmp_path):
    x = RNG.choice([0, 0, 1, -1, 3, -3], (9, 4))
    np.savetxt(tmp_path / "y.txt", A @ x.T + 1e-3 * RNG.normal(size=(6, 9)))
    arguments = "detect", "A.csv", "y.txt", *FLAGS, 1e-3, "--strategy", "lsp"
    assert list(sweep.order(A, "lsp")) != [0, 1, 2, 3]
    assert np.loadtxt(cli(*arguments).out.splitlines(), delimiter=",").tolist() == x.tolist()
    for name in ("x.npy", "x.mat"):
        assert cli(*arguments, "-o", name).out == ""
    assert np.load("x.npy").tolist() == loadmat("x.mat")["x"].tolist() == x.tolist()


def test_detect_on_one_complex_matrix_of_a_stack(cli, tmp_path):
    x = np.array([[3 - 1j, 1j], [0, -1 + 3j]])
    np.save("y.npy", x @ H[2].T)
    cli("detect", "H.npy", "y.npy", *FLAGS, 0.01, "--axis", 0, "--index", 2, "-o", "x.csv")
    assert read_matrices(tmp_path / "x.csv")[0].tolist() == x.tolist()


def test_detect_says_when_a_search_is_cut_short(cli):
    np.save("y.npy", RNG.normal(size=(50, 6)))
    said = cli("detect", "A.csv", "y.npy", *FLAGS, 1, "--detector", "map(nodes=0)")
    assert "ran out of nodes" in said.err


def test_analyze_simulates_a_detector_with_no_formula(cli):
    """On one column zf is rb, whose SP is known."""
    np.save("a.npy", A[:, :1])
    arguments = "analyze", "a.npy", *FLAGS, 1.5, "--strategy", "none", "--detector", "rb,zf"
    exact, simulated = json.loads(cli(*arguments, "--trials", 40_000, "--json").out)["results"]
    assert (exact["simulated"], simulated["simulated"], simulated["trials"]) == (
        False,
        True,
        40_000,
    )
    failures = stats.binomtest(round(simulated["error"] * 40_000), 40_000, exact["error"])
    assert failures.pvalue > 1e-4
    limits = simulated["error_low"], simulated["error_high"]
    assert limits == pytest.approx(failures.proportion_ci())
    assert "zf simulated SP" in cli(*arguments).out
    assert "< 3.7e-04" in cli("analyze", "a.npy", *FLAGS, 0.001, "--detector", "zf").out


def test_analyze_leaves_out_what_cannot_take_a_wide_matrix(cli):
    options = "--transpose", *FLAGS, 0.1, "--detector", "rb,mmse-sic", "--trials", 200
    said = cli("analyze", "A.csv", *options, "--strategy", "none,lsp", "--json")
    report = json.loads(said.out)
    assert [row["sp"] is None for row in report["results"]] == [True, False, True, False]
    assert said.err.count("rb needs full column rank") == 1
    (found,) = report["matrices"]
    given = {"M": 2, "p": 0.5, "sigma": 0.1, "detector": "mmse-sic"}
    assert found["best_order"] == sweep.order(A.T, found["best_strategy"], **given).tolist()
    assert "Best order in these trials for mmse-sic" in cli("analyze", "A.csv", *options).out


def test_the_noise_in_decibels(cli):
    power = np.square(abs(H)).sum(axis=(1, 2)).mean() * 2 * 5  # of Ax at p = 1, as a real vector
    sigmas = {"--snr-db": (0.5 * power / 8 / 10) ** 0.5, "--ebn0-db": (power / 4 / 2 / 20) ** 0.5}
    np.save("y.npy", 3 * RNG.normal(size=(50, 4)) + 0j)
    for flag, sigma in sigmas.items():
        options = "--axis", 0, *FLAGS[:4]
        report = json.loads(cli("analyze", "H.npy", *options, flag, 10, "--json").out)
        assert report["sigma"] == pytest.approx(sigma, 1e-14)
        arguments = "detect", "H.npy", "y.npy", "--index", 1, *options
        assert cli(*arguments, flag, 10).out == cli(*arguments, "--sigma", sigma).out


def test_ob_needs_no_prior_and_gets_no_bound_of_rb(cli):
    arguments = "analyze", "A.csv", "--sigma", 0.4, "--detector"
    said = cli(*arguments, "ob").out
    assert f"{sweep.success_probability(A, **CELL, detector='ob'):#.6g}" in said
    assert "rb" not in said + cli(*arguments, "ob", *FLAGS[:4]).out
    assert "bb needs --M and --p" in cli(*arguments, "ob,bb", code=2).err


def test_what_is_said_on_the_side(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.save("y.npy", np.ones((3, 6)))
    options = "--M", 1, "--p", 1, "--sigma", 1, "--detector", "bb"
    for said in (
        cli("analyze", "~/A.csv", *options),
        cli("detect", "~/A.csv", "~/y.npy", *options, "-o", "~/x.csv"),
    ):
        assert said.err.count("ZF-SIC") == 1
        assert "6 x 4" in said.err
    assert (tmp_path / "x.csv").exists()
    assert (
        "one of the inputs"
        in cli("detect", "~/A.csv", "y.npy", *options, "-o", "A.csv", code=2).err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", "A.csv", "--transpose"], "or a plug-in; or give --transpose"),
        (["detect", "A.csv", "A.csv", "--transpose"], "or a plug-in; or give --transpose"),
        (["analyze", "A.csv", "--snr-db", 3], "exactly one of --sigma, --snr-db, --ebn0-db"),
        (["analyze", "A.csv", "--detector", "zf", "--trials", 0], "--trials must be from 1"),
        (["analyze", "H.npy"], "--axis"),
        (["detect", "H.npy", "A.csv", "--axis", 0], "--index"),
        (["detect", "A.csv", "A.csv", "-o", "A.csv"], "one of the inputs"),
        (["detect", "A.csv", "A.csv", "-o", "x.xlsx"], "end its name in"),
    ],
)
def test_bad_input(cli, arguments, message):
    assert message in cli(*arguments, *FLAGS, 0.4, code=2).err


def test_many_simulated_detectors_still_fit_on_a_screen(cli):
    options = "--detector", "rb,zf,mmse-sic,map", "--strategy", "none,lsp", "--trials", 500
    arguments = "analyze", "A.csv", *FLAGS, 0.4, *options
    lines = cli(*arguments).out.splitlines()
    assert max(map(len, lines)) <= 100
    shown = {(row[0], row[1]): float(row[3]) for row in map(str.split, lines[4:10])}
    assert list(shown)[1:4] == [("rb", "lsp"), ("zf", "any"), ("mmse-sic", "none")]
    for row in json.loads(cli(*arguments, "--json").out)["results"]:
        strategy = "any" if row["detector"] in ("zf", "map") else row["strategy"]
        assert shown[row["detector"], strategy] == pytest.approx(row["sp"], abs=1e-6)


def test_an_empty_p_is_not_taken_for_one(cli):
    said = cli("analyze", "A.csv", "--constellation", "qpsk", "--sigma", 1, "--p", "", code=2)
    assert "p must be a number" in said.err
