"""Advice fits the cause, can be followed, and is about the cells that were asked for."""

import json
import re
import warnings

import numpy as np
import pytest

import sweep
from sweep.report.snr_for_rate import Rates, crossing
from tests.support import users, write_workflow


def curve(*points):
    """Points 4 dB apart: a reliable value within 20 %, or (value, low, high) of any other."""
    rows = [(*x, False) if isinstance(x, tuple) else (x, 0.8 * x, 1.2 * x, True) for x in points]
    return Rates(4.0 * np.arange(len(rows)), *map(np.array, zip(*rows, strict=True)))


def warning_of(function, *arguments, **keywords):
    with pytest.warns(RuntimeWarning) as caught:
        function(*arguments, **keywords)
    (warning,) = caught
    return str(warning.message)


def test_a_point_with_no_errors_does_not_place_the_crossing(run):
    grid = {"tx": 4, "rx": 8, "constellation": "16qam", "snr_db": [8, 12, 16, 20, 24]}
    results = run(users(**grid, detector="mmse", seed=0, matrices=2000, trials=5))
    assert results.ber.sel(snr_db=24) == 0
    advice = warning_of(sweep.snr_at, results, ber=1e-7)
    start, end = map(float, re.search(r"add snr_db from (\S+) to (\d+)", advice).groups())
    assert start == 24
    assert 27.7 < end < 35  # rare sampling finds the crossing at 27.7 dB
    assert 'sampling = "rare"' in advice


NO_ERRORS = (0, 0, 1e-3)


@pytest.mark.parametrize(
    ("points", "rate", "lacking", "weak"),
    [
        ([1e-1, 1e-2, NO_ERRORS, NO_ERRORS], 2e-4, None, [2, 3]),
        ([1e-1, 1e-2, (1e-6, 0, 1e-3)], 2e-6, (8, 20), [2]),
        ([1e-1, NO_ERRORS], 1e-6, None, [1]),
        ([NO_ERRORS, NO_ERRORS], 1e-6, None, [0, 1]),
        ([1e-1, (0, 0, 0.1), 1e-4], 1e-2, None, [1]),
        ([1e-1, (0, np.nan, np.nan)], 1e-2, None, [1]),
        ([1e-1, NO_ERRORS], 1e-2, (0, 4), [1]),
        ([1e-1, (0, 0, 0)], 1e-9, (0, 4), []),
        ([1e-2, 1e-1, 1e-2], 2e-3, (8, 12), []),
    ],
)
def test_only_its_limits_place_an_unreliable_point(points, rate, lacking, weak):
    miss = crossing(curve(*points), rate)
    assert (miss.lacking, np.flatnonzero(miss.weak).tolist()) == (lacking, weak)


@pytest.mark.parametrize(
    ("points", "reason", "needs_samples"),
    [
        ([1e-1, 1e-4, 1e-2], "more than the noise", False),
        ([1e-1, 1e-4, 1.1e-3, 1e-4], "more than the noise", False),
        ([1e-1, 2e-3, 1e-2], "more than the noise", False),
        ([1e-1, 0.95e-3, 1.3e-3], "may have a floor", False),
        ([1e-1, 0.95e-3, 1.05e-3], "noise or a floor", True),
        ([1e-1, 1e-4, (2e-3, 1e-5, 1e-2)], "noise or a floor", True),
    ],
)
def test_a_rise_is_blamed_on_the_sample_only_within_its_limits(points, reason, needs_samples):
    miss = crossing(curve(*points), 1e-3)
    assert reason in miss.reason
    assert (miss.lacking, bool(np.any(miss.weak))) == (None, needs_samples)


def worse_without_noise(A, y, sigma, constellation):
    x = np.linalg.lstsq(A, y.T)[0].T * (1 if sigma > 0.02 else -1)
    return constellation[abs(x[..., None] - constellation).argmin(-1)]


@pytest.mark.parametrize("noise", [{"snr_db": [0, 10, 50]}, {"sigma": [1, 0.3, 0.001]}])
def test_the_advice_for_a_real_rise_leads_to_the_first_crossing(cli, run, tmp_path, noise):
    grid = {"tx": 2, "snr_db": None, **noise, "detector": worse_without_noise}
    run(users(**grid, matrices=300), tmp_path / "a")
    options = "show", "a", "--at", "ber=0.15"
    advice = cli(*options).err
    assert "rises again" in advice
    assert "matrices" not in advice
    said = cli(*options, "--sel", re.search(r"select (\S+)", advice)[1])
    assert (said.err, "A dash" in said.out) == ("", False)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"detector": "mmse"}, 'set sampling = "rare" in a new store, or raise `matrices` or'),
        ({"detector": "amp"}, "raise `matrices` or `trials`.$"),
        ({"detector": "map(scale=2)"}, "raise `matrices` or `trials`.$"),
        ({"detector": "mmse", "slots": 2}, "raise `matrices` or `trials`.$"),
        ({"detector": "mmse", "active": 1}, "raise `matrices` or `trials`.$"),
        ({"detector": "mmse", "csi": "pilots(length=9)"}, "raise `matrices` or `trials`.$"),
        ({"detector": "mmse", "matrix_type": "awgn", "rx": 2}, "raise `trials`.$"),
        ({"detector": ["amp", "zf"]}, r"raise .* or for 1 of them \(zf\) set sampling"),
    ],
)
def test_rare_sampling_is_advised_only_where_it_aims_the_trials(cli, run, tmp_path, keys, remedy):
    keys = users(**{"tx": 2, "rx": 12, "snr_db": 40} | keys)
    assert re.search(f": {remedy}", warning_of(run, keys, tmp_path / "a"))
    assert re.search(f": {remedy}", cli("show", "a", "--var", "ser").err)
    if isinstance(keys["grid"]["detector"], str):
        assert re.search(f": {remedy}", cli("show", "a", "--at", "ser=1e-9").err)


def test_impossible_cells_are_not_counted(cli, run, tmp_path):
    keys = users(tx=2, rx=[1, 8], snr_db=60, detector="zf")
    assert warning_of(run, keys).startswith("1 of 1 cells")
    assert "1 of 1 cells" in cli("run", write_workflow(tmp_path / "a.toml", keys)).err
    assert "1 of 1 cells" in cli("show", "a.zarr").err


def test_a_run_counts_its_own_cells_and_a_report_those_of_any_workflow(cli, run, tmp_path):
    store = tmp_path / "a.zarr"
    run(users(snr_db=[60, 70], detector="zf"), store)
    with warnings.catch_warnings(action="error"):
        run(users(snr_db=-5, detector="mmse"), store)
    keys = users(snr_db=[-5, 80], detector="mmse")
    assert warning_of(run, keys, store).startswith("1 of 2 cells")
    assert "1 of 2 cells" in cli("run", write_workflow(tmp_path / "a.toml", keys)).err
    assert "3 of 4 cells" in cli("show", store).err
    assert "3 of 4 cells" in cli("plot", store, "-o", "f.svg").err
    status = json.loads(cli("status", store, "--json").out)
    assert (status["unreliable"], status["cells"]) == (3, 4)


@pytest.mark.parametrize(
    ("option", "meant"),
    [("--at=fer=0.1", "error"), ("--var=BLER", "error"), ("--sel=Nt=3", "tx"), ("--x=Nt", "tx")],
)
def test_reports_know_the_words_of_the_field(cli, run, tmp_path, option, meant):
    run(users(detector="zf"), tmp_path / "a")
    assert f"did you mean '{meant}'?" in cli("plot", "a", option, "-o", "f.svg", code=2).err
