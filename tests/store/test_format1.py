"""Stores of format 1, as version 1.0.0 wrote them, open whole and resume.

`format1.zip` never changes. Beside each store it has the workflow file that made it.
`stopped.zarr` is finished. `unfinished.zarr` was grown once, and then interrupted while its trials
were being raised from 30 to 50 and its matrices from 3 to 5.
"""

import zipfile
from pathlib import Path

import pytest
import xarray as xr

import sweep
from sweep.engine.status import status
from tests.support import detections, plain, snapshot


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format1.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_as_if_fresh(run, name):
    """Up to the last bits, which another CPU may round differently."""
    run(f"{name}.toml", "fresh.zarr")
    for group in (None, "per_matrix"):
        old, new = plain(f"{name}.zarr", group), plain("fresh.zarr", group)
        new, numbers = new[list(old)], [key for key in old if old[key].dtype.kind in "fi"]
        xr.testing.assert_allclose(old[numbers], new[numbers], rtol=1e-6, atol=0)
        xr.testing.assert_equal(*(x.drop_vars([*numbers, "snr_db"]) for x in (old, new)))


def test_a_finished_store_opens_whole_and_needs_nothing(run, tmp_path):
    before = snapshot(tmp_path)
    assert status(Path("stopped.zarr")).complete
    assert set(sweep.open_results("stopped.zarr").stop_reason.values.flat) == {"se", "cap"}
    run("stopped.toml", "stopped.zarr")
    assert snapshot(tmp_path) == before
    assert_as_if_fresh(run, "stopped")


def test_an_unfinished_store_resumes_without_repeating_work(run, tasks):
    state = status(Path("unfinished.zarr"))
    assert (state.complete, state.damaged, state.cells) == (False, {}, 384)
    assert (sweep.open_results("unfinished.zarr").trials_done == 3 * 30).all()
    run("unfinished.toml", "unfinished.zarr")
    assert detections(tasks) == 384 * (5 * 50 - 3 * 30)
    assert_as_if_fresh(run, "unfinished")
