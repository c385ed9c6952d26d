"""Stores of format 3, as they were first written, open whole and resume.

The archives never change. Each store of `format3.zip` has a workflow file that asks for more.
`users.zarr` is in the complex model, with frames, `active`, imperfect `csi` and a constellation
from a file. The others have rare sampling: `faded.zarr` in the complex model, and `aimed.zarr` with
the axis m and no per-matrix values.

The two finished stores of `format3_mistaken.zip`, with per-matrix values and without, have the
wrong values of that format: a biased SP from aimed trials, and too many errors at 300 dB.
"""

import zipfile
from pathlib import Path

import pytest
import xarray as xr

from sweep.engine.status import status
from tests.support import detections, plain


@pytest.mark.parametrize("name", ["users", "aimed", "faded"])
def test_it_resumes_to_what_a_fresh_run_gives(run, tmp_path, monkeypatch, name):
    with zipfile.ZipFile(Path(__file__).with_name("format3.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    store = Path(f"{name}.zarr")
    state = status(store)
    assert (state.damaged, state.format_version) == ({}, 3)
    assert (plain(store).matrices_done == 16).all()
    grown, fresh = (run(f"{name}.toml", *path) for path in ([store], []))
    # Processors round differently, which can move an aimed trial's weight by one step of 2^-16.
    rates = ["ser", "ber", "missed", "sp_theory"]
    xr.testing.assert_allclose(grown[rates], fresh[rates], rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["values", "sums"])
def test_a_run_corrects_its_wrong_values(run, tasks, tmp_path, monkeypatch, name):
    with zipfile.ZipFile(Path(__file__).with_name("format3_mistaken.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    old = plain(f"{name}.zarr")
    assert (old.sp_empirical + old.error_empirical).max() > 1.01
    assert status(Path(f"{name}.zarr")).lacks_measures
    mended = run(f"{name}.toml", f"{name}.zarr")
    assert detections(tasks) == 3 * 64 * 2  # oamp twice, and mmse with silent users, at 300 dB
    fresh = run(f"{name}.toml", "fresh.zarr")
    assert (old.ser > 1.2 * fresh.ser).any()
    # At 300 dB, mmse decides on rounding errors, which differ between processors.
    cells = (mended.snr_db == 20) | (mended.detector == "oamp")
    names = ["sp_empirical", "sp_low", "sp_high", "ser", "ser_high"]
    xr.testing.assert_allclose(mended[names].where(cells), fresh[names].where(cells), rtol=0.02)
    assert not status(Path(f"{name}.zarr")).lacks_measures
    if name == "values":
        values = plain("values.zarr", "per_matrix").sel(detector="mmse")
        xr.testing.assert_equal(values.successes, values.trials - values.failures)
