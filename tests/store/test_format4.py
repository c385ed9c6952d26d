"""Stores of format 4, as they were first written, open whole and resume.

The archive never changes. Each store has a workflow file that asks for more, and both use the
declared detectors of `format4_ideas.py`, with their outputs and their answers to probes.
`rows.zarr` has the axis `rows`, rare sampling, and 8 matrices of 5 trials. `sums.zarr` has no
per-matrix values, and was interrupted after 1,000 of the 3,000 trials on its second matrix.
"""

import sys
import zipfile
from pathlib import Path

import pytest
import xarray as xr

from sweep.engine.status import status
from sweep.store.opening import open_store
from sweep.store.reader import PROBES
from tests.support import detections, plain


@pytest.fixture(autouse=True)
def stores(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format4.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop("format4_ideas", None)


@pytest.mark.parametrize(("name", "missing"), [("rows", 24 * (12 * 15 - 8 * 5)), ("sums", 5000)])
def test_it_resumes_to_what_a_fresh_run_gives(run, tasks, name, missing):
    store = Path(f"{name}.zarr")
    state = status(store)
    assert (state.damaged, state.format_version) == ({}, 4)
    probes = open_store(store).read_list(PROBES)
    grown = run(f"{name}.toml", store)
    assert detections(tasks) == missing
    fresh = run(f"{name}.toml", "fresh.zarr")
    # Processors round differently, which can move an aimed trial's weight by one step of 2^-16.
    names = ["ser", "sp_theory", "mse", "drift", "luck", "trials_done"]
    xr.testing.assert_allclose(grown[names], fresh[names], rtol=1e-4, atol=0)
    # The same probes are still asked, so the run has compared its answers with the stored ones.
    asked = [probe[:3] for probe in open_store(Path("fresh.zarr")).read_list(PROBES)]
    assert asked == [probe[:3] for probe in probes] != []


def test_plain_xarray_and_the_reports_read_it_without_the_detectors(cli):
    Path("format4_ideas.py").unlink()
    root, values = plain("rows.zarr"), plain("rows.zarr", "per_matrix")
    assert root["rows"].values.tolist() == [4, 6]
    assert root.mse.count() == 8
    total = (values.weight * values.drift).sum("matrix", skipna=False)
    xr.testing.assert_allclose(root.drift, total / (values.weight * values.trials).sum("matrix"))
    assert "the detector has no output luck" in cli("show", "rows.zarr", "--var", "luck").out
    cli("plot", "rows.zarr", "--var", "drift", "-o", "drift.svg")
    assert "Ridge" in Path("drift.svg").read_text()
