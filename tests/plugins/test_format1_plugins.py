"""A store with plug-ins, as version 1.0.0 wrote it under Python 3.11, resumes.

`format1_plugins.zip` never changes. It has the store, its workflow file and the plug-ins' module.
"""

import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep

HAS_THE_SAME_BYTECODE = sys.version_info[:2] == (3, 11)


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format1_plugins.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_it_grows_and_from_then_on_sees_a_changed_default(run, caplog):
    if not HAS_THE_SAME_BYTECODE:
        with pytest.raises(sweep.InputError, match="code, data or Python version"):
            run("plugged.toml", "plugged.zarr")
        return
    old = sweep.open_results("plugged.zarr", per_matrix=True).log_sp.values
    edit("plugged.toml", "matrices = 3", "matrices = 5")
    assert (run("plugged.toml", "plugged.zarr").matrices_done == 5).all()
    assert "could not record maximum in the strategy ideas:by_peak" in caplog.text
    new = sweep.open_results("plugged.zarr", per_matrix=True).log_sp.values
    np.testing.assert_array_equal(new[..., :3], old)

    edit("ideas.py", "np.maximum", "np.minimum")
    with pytest.raises(sweep.InputError, match="ideas:by_peak has changed"):
        run("plugged.toml", "plugged.zarr")


def test_a_plug_in_that_has_changed_since_is_refused(run):
    edit("ideas.py", "A**2", "A**4")
    with pytest.raises(sweep.InputError, match="ideas:by_norm has changed"):
        run("plugged.toml", "plugged.zarr")


def test_everyday_xarray_calls_work_before_it_is_migrated():
    with zipfile.ZipFile(Path(__file__).parents[1] / "store/format1.zip") as archive:
        archive.extractall()
    for results in map(sweep.open_results, ["plugged.zarr", "stopped.zarr"]):
        assert results.where(results.sp_theory > 0.5).fillna(0).load().sizes == results.sizes
        assert results.reindex(sigma=[0.5, 7]).load().sizes["sigma"] == 2
        other = results.assign_coords(sigma=results.sigma + 9).isel(strategy=[0])
        assert xr.concat([results, other], "sigma", join="outer").load().sp_theory.isnull().any()
