"""Stores of format 2, as they were first written, open whole and resume.

The two archives never change. Beside each store they have the workflow file that made it.

Both stores of `format2.zip` were interrupted. `rare.zarr` has weights, decibels and a plug-in.
`sums.zarr` has [stop] and no per-matrix values, and its trials were being raised.

Those of `format2_finished.zip` are complete. `plain.zarr` has every detector and a plug-in, on
square, wide and nearly singular matrices. `weighted.zarr` and `summary.zarr` use rare sampling, the
second without per-matrix values.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.engine.status import status
from tests.support import detections, plain, snapshot

AIMED, KEPT = {"detector": ["zf", "mmse-sic", "map"]}, {"detector": ["rb", "kbest(k=3)"]}


@pytest.fixture(autouse=True)
def released(cli, tmp_path, monkeypatch):
    for name in ("format2.zip", "format2_finished.zip"):
        (folder := tmp_path / Path(name).stem).mkdir()
        with zipfile.ZipFile(Path(__file__).with_name(name)) as archive:
            archive.extractall(folder)
    monkeypatch.chdir(tmp_path / "format2_finished")


def assert_close(old, new):
    """Processors round differently, and nodes were not counted."""
    old, new = (x.drop_vars("nodes", errors="ignore") for x in (old, new))
    xr.testing.assert_allclose(old, new, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["rare", "sums"])
def test_it_resumes_to_what_a_fresh_run_gives(run, monkeypatch, name):
    monkeypatch.chdir("../format2")
    store = Path(f"{name}.zarr")
    state = status(store)
    assert (state.damaged, state.format_version) == ({}, 2)
    assert 0 < state.values_done < state.values
    assert plain(store).ber.notnull().any()
    assert_close(run(f"{name}.toml", store), run(f"{name}.toml"))


@pytest.mark.parametrize("name", ["plain", "weighted", "summary"])
def test_it_is_read_in_place(cli, tmp_path, name):
    before, store = snapshot(tmp_path), Path(f"{name}.zarr")
    state = status(store)
    assert (state.complete, state.lacks_measures) == (True, name != "plain")
    ours, theirs = sweep.open_results(store), plain(store)
    assert set(ours.variables) == set(theirs.variables)
    for key, variable in theirs.variables.items():
        np.testing.assert_equal(ours[key].values.tolist(), variable.values.tolist())
    cli("show", store, "--var", "ber")
    assert snapshot(tmp_path) == before


def test_the_migration_computes_nothing_again(run, tasks):
    old = plain("plain.zarr", "per_matrix")
    root = run("plain.toml", "plain.zarr")
    assert (root.attrs["format_version"], tasks) == (4, [])
    new = plain("plain.zarr", "per_matrix")
    xr.testing.assert_equal(new.drop_vars("nodes"), old)
    assert root.nodes.isnull().all()
    assert status(Path("plain.zarr")).complete


@pytest.mark.parametrize(("name", "cells"), [("plain", {}), ("weighted", KEPT)])
def test_the_general_path_counts_what_qr_counted(run, name, cells):
    """Also at condition numbers of 1e12 and more, on wide matrices and on faded ones."""
    run(f"{name}.toml", "fresh.zarr")
    old, new = (plain(store, "per_matrix").sel(cells) for store in (f"{name}.zarr", "fresh.zarr"))
    for count in old.drop_vars(["log_sp", "log_min_r", "change", "weight"], errors="ignore"):
        np.testing.assert_allclose(new[count], old[count], rtol=1e-3 * bool(cells), err_msg=count)
    assert old.symbol_errors.sum() > 0


@pytest.mark.parametrize("name", ["weighted", "summary"])
def test_cells_with_a_new_rare_method_keep_their_values_until_a_run_replaces_them(
    cli, run, interrupt, tasks, name
):
    store, old = Path(f"{name}.zarr"), sweep.open_results(f"{name}.zarr")
    with interrupt(0):
        run(f"{name}.toml", store)
    between = sweep.open_results(store)
    assert between.attrs["format_version"] == 4
    xr.testing.assert_allclose(between.ber, old.ber, rtol=1e-12)
    tasks.clear()
    assert "older method of rare sampling" in cli("run", f"{name}.toml").err
    assert detections(tasks) == old.trials_done.sel(AIMED).sum()
    new, fresh = sweep.open_results(store), run(f"{name}.toml")
    assert_close(new.sel(AIMED), fresh.sel(AIMED))
    xr.testing.assert_allclose(new.ber.sel(KEPT), old.ber.sel(KEPT), rtol=1e-12)
    assert not status(store).lacks_measures


@pytest.mark.parametrize("order", [1, -1])
def test_a_merge_prefers_the_new_method_and_keeps_its_weights(cli, run, order):
    fresh = run("weighted.toml", "fresh.zarr")
    cli("merge", *["weighted.zarr", "fresh.zarr"][::order], "-o", "both.zarr")
    assert_close(sweep.open_results("both.zarr").sel(AIMED), fresh.sel(AIMED))
