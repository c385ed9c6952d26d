"""Sweeps over a user's own matrices."""

import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

import sweep
from tests.support import plain, workflow, write_workflow

RNG = np.random.default_rng(0)
H = RNG.normal(size=(5, 4, 3)) + 1j * RNG.normal(size=(5, 4, 3))
FILE = "file(channels.mat, var=H, axis=2)"


def of_file(label=FILE, **changes):
    keys = workflow(**{"matrix_type": label, "n": None, "matrices": None} | changes)
    return {key: value for key, value in keys.items() if value is not None}


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    savemat("channels.mat", {"H": np.moveaxis(H, 0, 2), "other": np.eye(2)})


def test_n_and_the_count_come_from_the_file_beside_the_workflow(run, tmp_path, monkeypatch):
    path = write_workflow(tmp_path / "a.toml", of_file())
    monkeypatch.chdir("/")
    root = run(path, tmp_path / "a.zarr")
    assert root.n.item() == 6
    assert (root.matrices_done == 5).all()
    stored = plain(tmp_path / "a.zarr", "per_matrix").sel(sigma=0.6, strategy="gsp", detector="bb")
    cell = {"M": 2, "p": 0.4, "sigma": 0.6, "strategy": "gsp", "detector": "bb"}
    expected = [sweep.success_probability(A, **cell) for A in H]
    np.testing.assert_allclose(np.exp(stored.log_sp.squeeze()), expected, 1e-15)


def test_files_mix_with_ensembles_and_keep_their_own_n(run):
    root = run(of_file([FILE, "type1"], n=[4, 6], matrices=8))
    done = root.matrices_done.max(("M", "p", "sigma", "strategy", "detector"))
    assert done.values.tolist() == [[0, 5], [8, 8]]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_a_and_sigma_together_changes_nothing(run, scale):
    np.save("plain.npy", H)
    np.save("scaled.npy", H * scale)
    strategies = ["none", "lllp", "sqrd", "lsp", "gsp", "msp", "optimal"]
    options = {"strategy": strategies, "detector": ["rb", "bb", "map"], "trials": 300}
    first = run(of_file("file(plain.npy, axis=0)", sigma=0.6, **options))
    second = run(of_file("file(scaled.npy, axis=0)", sigma=0.6 * scale, **options))
    xr.testing.assert_allclose(*(x.squeeze(drop=True) for x in (first, second)), rtol=1e-9)


def test_changed_data_is_refused_but_the_same_data_saved_again_is_not(run):
    run(of_file(), "a.zarr")
    savemat("channels.mat", {"H": np.moveaxis(H, 0, 2)}, do_compression=True)
    assert (run(of_file(trials=50), "a.zarr").matrices_done == 5).all()
    savemat("channels.mat", {"H": np.moveaxis(H, 0, 2) + 1e-9})
    with pytest.raises(sweep.InputError, match="has changed: its data"):
        run(of_file(), "a.zarr")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (of_file(n=20), "has n = 6 real columns"),
        (of_file("file(channels.mat)"), "var="),
        (of_file("file(absent.npy)"), "absent.npy"),
        (of_file("file(channels.mat, var=H, axis=2, transpose=true)"), r"wide \(3 x 4\)"),
        (of_file("file(singular.npy, axis=0)"), "matrix 2 of .*singular"),
    ],
)
def test_bad_files_write_nothing(run, tmp_path, grid, message):
    np.save("singular.npy", [np.eye(2), np.eye(2), [[1, 2], [2, 4]]])
    with pytest.raises(sweep.InputError, match=message):
        run(grid, "a.zarr")
    assert not (tmp_path / "a.zarr").exists()
