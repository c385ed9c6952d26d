"""`Cells.evaluate`: every detector on the same trials, whatever else is asked and however cut."""

import itertools
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.evaluation.cells import Cells
from sweep.model.counts import SCORED
from sweep.model.signal.alphabets import pam
from sweep.plugins.loading import PluginError
from sweep.workflow.cell import Setting, Strategy, load_detector
from sweep.workflow.labels import parse_label
from tests.model.cases import draw
from tests.reference import scoring, streams

KEY = 777


def guessing(A, y, M, sigma, rng):
    """Its answer to a trial depends on the generator, and on the rest of the batch."""
    estimate = np.linalg.lstsq(A, y.T, rcond=None)[0].T + 0.1 * y.std()
    return np.clip(np.rint(estimate + rng.normal(0, sigma, estimate.shape)), -2 * M, 2 * M)


def like_mmse(A, y, M, p, sigma):
    return sweep.detect(A, y, M=M, p=p, sigma=sigma, detector="mmse")


BUILT_IN = ["rb", "zf", "mmse", "mmse-sic", "kbest(k=3)", "map"]


def cells(strategies, detectors, priors=((2, 0.4, 0.6),)):
    return [
        (
            Strategy.load(parse_label("strategy", strategy), Path()),
            Setting(
                pam(prior[0]), *prior[1:], load_detector(parse_label("detector", detector), Path())
            ),
        )
        for strategy, detector, prior in itertools.product(strategies, detectors, priors)
    ]


def evaluate(pairs, A, trials=range(0), first=0, **options):
    return Cells(pairs).evaluate(A, KEY, first, "test", trials=trials, **options)


def counts(*arguments, **options):
    found = evaluate(*arguments, **options)
    return np.array([found[name] for name in SCORED])


@pytest.mark.parametrize("m", [3, 4, 7])
def test_counts_are_those_of_detect_on_the_same_streams(m):
    A, trials = draw("type1", 4, 2, m=m), range(9, 70)
    detectors = BUILT_IN if m >= 4 else BUILT_IN[2:]
    pairs = cells(["none", "gsp"], detectors, [(2, 0.4, 0.6), (2, 0.4, 0.2), (4, 1.0, 0.6)])
    found = counts(pairs, A, trials, first=40, full_rank=m >= 4, analyse=True)
    for b in range(2):
        u = streams.uniforms(KEY, streams.SIGNAL, 40 + b, 4, trials).T
        v = streams.normals(KEY, streams.NOISE, 40 + b, m, trials).T
        for c, (strategy, (alphabet, p, sigma, detector, *_)) in enumerate(pairs):
            M = alphabet.M
            x, method = streams.symbols(u, M, p), (strategy.label.text, detector.label.text)
            given = {"M": M, "p": p, "sigma": sigma, "strategy": method[0], "detector": method[1]}
            answers = sweep.detect(A[b], x @ A[b].T + sigma * v, **given)
            assert found[:, c, b].tolist() == list(scoring.counts(answers, x, M).values())


def test_a_plug_in_sees_the_trials_of_the_built_in_detectors():
    found = counts(cells(["none"], ["mmse", like_mmse]), draw("type1", 4, 3), range(7, 1234))
    assert (found[:, 0] == found[:, 1]).all()


def test_no_value_depends_on_the_other_cells_or_on_any_cut():
    A, pairs = draw("type1", 4, 3), cells(["none", "lsp"], [*BUILT_IN, "map(nodes=1)", guessing])
    whole = counts(pairs, A, range(4500))
    cuts = itertools.pairwise((0, 3, 33, 1000, 2049, 4500))
    assert (sum(counts(pairs, A, range(*cut)) for cut in cuts) == whole).all()
    for c, pair in enumerate(pairs):
        assert (counts([pair], A[2:], range(4500), first=2)[:, 0, 0] == whole[:, c, 2]).all()
    assert whole[list(SCORED).index("cut_short"), 6].all()


def test_a_detector_that_ignores_the_order_is_run_once_for_all_strategies():
    pairs = cells(["none", "lsp", "gsp"], ["zf", "mmse", "map", guessing, "mmse-sic"])
    assert sorted(len(served) for _, served in Cells(pairs).solvers) == [1, 1, 1, 3, 3, 3, 3]


@pytest.mark.parametrize("strategies", [["lsp", "none", "sqrd"], ["lsp", "sqrd"]])
def test_the_analytic_values(strategies):
    A, pairs = draw("type1", 5, 20), cells(strategies, ["rb", "ob", "map", "zf"])
    found = evaluate(pairs, A, analyse=True, compare=True)
    for (c, (strategy, setting)), b in itertools.product(enumerate(pairs), range(20)):
        order = sweep.order(A[b], strategy.label.text)
        r = abs(np.linalg.qr(A[b][:, order], "r").diagonal())
        assert found["log_min_r"][c, b] == pytest.approx(math.log(r.min()), abs=1e-6)
        if not setting.detector.row.has_formula:
            assert np.isnan([found["log_sp"][c, b], found["change"][c, b]]).all()
            continue
        given = {"M": 2, "p": 0.4, "sigma": 0.6, "detector": setting.detector.label.text}
        sp, base = (sweep.success_probability(B, **given) for B in (A[b][:, order], A[b]))
        assert found["log_sp"][c, b] == pytest.approx(math.log(sp))
        assert found["change"][c, b] == np.sign(round(sp / base - 1, 11))
    wide = evaluate(cells(strategies, ["map"]), A[:, :3].copy(), analyse=True, full_rank=False)
    assert (wide["log_min_r"] == -np.inf).all()


@pytest.mark.parametrize(("receive", "send"), [(2, 2), (4, 3), (4, 2)])
def test_zf_on_rayleigh_has_its_closed_form(receive, send):
    """Each stream of QPSK is BPSK with receive - send + 1 branches (Proakis's formula)."""
    A, sigma, branches = draw("rayleigh", 2 * send, 20_000, m=2 * receive), 0.6, receive - send + 1
    found = evaluate(cells(["none"], ["zf"], [(1, 1.0, sigma)]), A, range(8))
    rates = found["bit_errors"][0] / found["active"][0]
    snr = 1 / (2 * sigma**2)  # of a branch, since a complex entry has unit variance
    q = (1 - math.sqrt(snr / (1 + snr))) / 2
    exact = q**branches * sum(
        math.comb(branches - 1 + j, j) * (1 - q) ** j for j in range(branches)
    )
    assert abs(rates.mean() - exact) < 4 * stats.sem(rates) < 0.1 * exact


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("y[0]", r"shape \(4,\).*\(trials, n\) = \(1, 4\)"),
        ("y.T", r"shape \(4, 1\)"),
        ("None", "returned None"),
        ("[[0], [0, 1]]", r"returned \[\[0\], \[0, 1\]\]"),
        ("y * np.nan", "the entry nan"),
        ("y * np.inf", "the entry -?inf"),
        ("0 * y + 0.5", "the entry 0.5.*whole numbers"),
        ("y * 1j", "the real model"),
        ("np.random.randint(999, size=y.shape)", "two different answers"),
        ("y[9]", "raised IndexError"),
    ],
)
def test_a_bad_answer_names_the_function_and_the_matrix(answer, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(f"import numpy as np\n\ndef bad(A, y):\n    return {answer}\n")
    with pytest.raises(PluginError, match=message) as caught:
        evaluate(cells(["none"], ["mine:bad"]), draw("type1", 4, 1), range(5))
    assert "mine:bad" in str(caught.value)
    assert "on matrix 0 of test" in str(caught.value)


def test_a_plug_in_cannot_spoil_what_others_see():
    def vandal(A, y):
        A[:], y[:] = 0, 0
        return y

    A = draw("type1", 4, 2)
    together = counts(cells(["none"], [vandal, like_mmse]), A, range(30))
    assert (together[:, 1] == counts(cells(["none"], ["mmse"]), A, range(30))[:, 0]).all()


def test_a_study_of_babai_points_compiles_no_other_detector():
    code = """
from sweep.engine.warmup import warm_up
from sweep.model.detectors.linear import decide_each
from sweep.numerics.cholesky import cholesky
from sweep.workflow.preparation import prepare
grid = dict(matrix_type="type1", M=1, p=1, sigma=1, strategy="none")
warm_up(prepare({"trials": 1, "grid": grid}))
assert not decide_each.signatures
assert not cholesky.signatures
"""
    subprocess.run([sys.executable, "-c", code], check=True)
