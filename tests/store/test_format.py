"""The store as plain xarray sees it, and its summaries against NumPy."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sweep
from tests.support import DIMS, SWEEP, plain, snapshot, workflow, write_workflow

GRID = workflow(matrices=30, sigma=[0.015, 0.1 + 0.2, 0.6, 30], detector=["rb", "ob", "map"])


@pytest.fixture(scope="module")
def store(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("format") / "a.zarr"
    run(GRID, path)
    return path


def test_plain_xarray_opens_it_without_this_package_or_warnings(store):
    program = f"""
import sys, xarray as xr
sys.modules["sweep"] = None
tree = xr.open_datatree({str(store)!r}, engine="zarr").load()
assert tree["per_matrix"].log_sp.shape == (1, 1, 1, 1, 4, 3, 3, 30)
xr.open_zarr({str(store / "per_matrix")!r}).load()
root = xr.open_zarr({str(store)!r})
print(float(root.sp_theory.sel(sigma=0.3, strategy="lsp", detector="rb").sum()))
"""
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", program])
    expected = sweep.open_results(store).sp_theory.sel(sigma=0.3, strategy="lsp", detector="rb")
    assert float(printed) == expected.item()


def test_everything_is_labelled(store):
    root, values = plain(store), plain(store, "per_matrix")
    assert all(variable.dims == DIMS for variable in root.data_vars.values())
    assert all(variable.dims == (*DIMS, "matrix") for variable in values.data_vars.values())
    assert all(x.attrs["long_name"] for ds in (root, values) for x in ds.variables.values())
    assert "snr_db" in root.coords
    assert (root.attrs["format_version"], root.attrs["seed"]) == (4, 3)
    assert json.loads(root.attrs["workflow"])["grid"]["sigma"] == [0.015, 0.3, 0.6, 30]
    assert json.loads(root.attrs["versions"])["numpy"] == np.__version__


def test_the_summary_follows_from_the_per_matrix_values(store):
    root, values = plain(store), plain(store, "per_matrix")
    sp, error = np.exp(values.log_sp), -np.expm1(values.log_sp)
    smaller = xr.where(sp.mean("matrix") < 0.5, sp, error)
    unit = smaller.max("matrix")  # squares of tiny error rates would underflow
    gain = values.log_sp - values.log_sp.sel(strategy="none")
    tie = 1e-11 * abs(values.log_sp.sel(strategy="none"))
    known = gain.notnull().any("matrix")
    trials = values.trials.sum("matrix")
    expected = {
        "sp_theory": sp.mean("matrix"),
        "error_theory": error.mean("matrix"),
        "sp_theory_se": (smaller / unit).std("matrix", ddof=1, skipna=False) * unit / np.sqrt(30),
        "sp_empirical": values.successes.sum("matrix") / trials,
        "ser": values.symbol_errors.sum("matrix") / (6 * trials),
        "matrices_done": xr.full_like(trials, 30),
        "trials_done": trials,
        "increased": (gain > tie).sum("matrix").where(known),
        "decreased": (gain < -tie).sum("matrix").where(known),
        "unchanged": (abs(gain) <= tie).sum("matrix").where(known),
        "cut_short": values.cut_short.sum("matrix", min_count=1),
    }
    for name, value in expected.items():
        if name == "sp_theory_se":  # sums of squares resolve a spread down to 1e-7 of the mean
            value = value.where(~(value * np.sqrt(30) < 6e-8 * smaller.mean("matrix")), 0)
        np.testing.assert_allclose(root[name], value.transpose(*DIMS), 1e-9, err_msg=name)


def test_tiny_error_rates_keep_their_size_and_spread(run, tmp_path):
    grid = workflow(matrix_type="type1(m=400)", n=2, sigma=0.28, strategy="none", trials=0)
    root = run(grid, tmp_path / "a").squeeze()
    error = -np.expm1(plain(tmp_path / "a", "per_matrix").log_sp.squeeze().values) * 1e230
    assert 0 < root.error_theory.max() < 1e-200
    np.testing.assert_allclose(root.error_theory * 1e230, error.mean(axis=1), 1e-12)
    np.testing.assert_allclose(root.sp_theory_se * 1e230, stats.sem(error, axis=1), 1e-12)


def test_what_is_not_computed_is_nan(run, tmp_path):
    run(workflow(trials=0, strategy="lsp", sigma=0.2), tmp_path / "a")
    root = run(workflow(trials=0, strategy="gsp", sigma=0.6), tmp_path / "a")
    never = root.sel(strategy="gsp", sigma=0.2)
    assert (never.matrices_done == 0).all()
    assert (
        never.drop_vars(["matrices_done", "trials_done", "unreliable"])
        .to_dataarray()
        .isnull()
        .all()
    )
    assert root[["sp_empirical", "sp_low", "sp_high", "ser"]].to_dataarray().isnull().all()
    assert "increased" not in root
    assert plain(tmp_path / "a", "per_matrix").successes.isnull().all()


def test_one_matrix_gets_a_binomial_interval(run):
    cell = run(workflow(matrices=1, trials=500, sigma=0.6, strategy="none", detector="bb"))
    interval = stats.binomtest(round(cell.sp_empirical.item() * 500), 500).proportion_ci()
    assert (cell.sp_low.item(), cell.sp_high.item()) == pytest.approx(interval, rel=1e-9)


@pytest.mark.parametrize("matrices", [1, 2, 12])
def test_intervals_never_collapse(run, matrices):
    root = run(workflow(matrices=matrices, sigma=[1e-9, 1e4], detector="ob"))
    assert set(root.sp_empirical.values.flat) == {0, 1}
    assert (root.sp_high - root.sp_low > 0.05).all()
    assert ((root.sp_low <= root.sp_empirical) & (root.sp_empirical <= root.sp_high)).all()


def newer(path):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["format_version"] = 5
    (path / "zarr.json").write_text(json.dumps(root))


def foreign(path):
    shutil.rmtree(path)
    xr.Dataset({"a": ("x", [1])}).to_zarr(path, consolidated=False)


def nameless(path):
    (path / "zarr.json").write_text("{")
    (path / ".sweep/attributes").unlink()


def notes(path):
    shutil.rmtree(path)
    path.mkdir()
    (path / "thesis.tex").write_text("Chapter 1")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format 5, newer.*upgrade"),
        (foreign, "not a sweep store"),
        (notes, "not a sweep store"),
        (lambda path: (shutil.rmtree(path), path.write_text("x")), "is a file"),
        (nameless, "damaged"),
    ],
)
def test_a_path_that_holds_something_else_is_left_untouched(run, store, tmp_path, spoil, message):
    path = shutil.copytree(store, tmp_path / "a")
    spoil(path)
    before = snapshot(tmp_path)
    for action in (lambda: run(GRID, path), lambda: sweep.open_results(path)):
        with pytest.raises(sweep.InputError, match=message):
            action()
    assert snapshot(tmp_path) == before


def test_another_seed_is_refused_untouched(run, store):
    before = snapshot(store)
    with pytest.raises(sweep.InputError, match=r"has seed 3, but the workflow has seed 4"):
        run(GRID | {"seed": 4}, store)
    assert snapshot(store) == before


@pytest.mark.parametrize(
    ("place", "message"),
    [("s3://bucket/a.zarr", "URL"), ("", "path of a folder"), ("link", "link")],
)
def test_places_that_cannot_hold_a_store(run, tmp_path, monkeypatch, place, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to("purged")
    with pytest.raises(sweep.InputError, match=message):
        run(GRID, place)
    assert [path.name for path in tmp_path.iterdir()] == ["link"]


@pytest.mark.skipif(os.geteuid() != 0, reason="a read-only mount needs root")
def test_a_read_only_store_serves_what_it_has(store, tmp_path):
    write_workflow(tmp_path / "same.toml", GRID)
    write_workflow(tmp_path / "more.toml", GRID | {"trials": 41})
    script = f"""mount --bind -o ro {store} {store} || exit 9
        for name in same more; do "$@" run $name.toml --store {store}; echo "$name: $?"; done"""
    shell = ["unshare", "--mount", "sh", "-c", script, "sh", *SWEEP]
    done = subprocess.run(shell, cwd=tmp_path, capture_output=True, text=True)
    assert "same: 0\nmore: 2" in done.stdout, done.stderr
    assert "Read-only file system" in done.stderr
