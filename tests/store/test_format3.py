"""Stores of format 3, as they were first written, open whole and resume.

The archive never changes. Beside each store it has a workflow file that asks for more matrices.
`users.zarr` is in the complex model, with frames, `active`, imperfect `csi` and a constellation
from a file. The others have rare sampling: `faded.zarr` in the complex model, and `aimed.zarr` with
the axis m and no per-matrix values.
"""

import zipfile
from pathlib import Path

import pytest
import xarray as xr

from sweep.engine.status import status
from tests.support import plain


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
