"""The variables that a user's detector declares, through all that can happen to a store."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import sweep
from sweep.engine import rounds
from sweep.engine.status import status
from sweep.report.load import load
from sweep.store.declared import check_output_names
from tests.support import assert_same_bits, detections, plain, snapshot, users, workflow

DECLARED = ["corner", "mse", "swing"]


@sweep.detector(batched=True, returns="estimates", outputs=["swing", "corner"])
def soft(A, y):
    """Its outputs have both signs, and `swing` has all sizes."""
    first = y[..., 0].real
    outputs = {"swing": first * 10 ** (4 * np.sin(50 * first)), "corner": A[:, 0, 0].real}
    return y @ np.linalg.pinv(A).mT, outputs


def giving(name, outputs, answered=None, **options):
    """A detector that declares some outputs, and returns the number -2 as each `answered` one."""

    def function(A, y):
        return np.zeros((len(y), A.shape[1])), dict.fromkeys(answered or outputs, -2)

    function.__name__ = name
    return sweep.detector(function, outputs=outputs, **options)


KEYS = users(detector=["zf", soft])


@pytest.fixture(scope="module")
def sound(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("outputs") / "a.zarr"
    run(KEYS, path)
    return path


@pytest.mark.parametrize("sampling", ["plain", "rare"])
@pytest.mark.parametrize("model", [users, workflow])
def test_a_variable_is_the_weighted_mean_over_all_trials(run, tmp_path, model, sampling):
    keys = model(detector=["rb", soft], strategy="none", sampling=sampling)
    run(keys | {"matrices": 5, "trials": 7}, tmp_path)
    root = run(keys | {"trials": 3}, tmp_path)  # so the matrices have unequal trials
    values = plain(tmp_path, "per_matrix")
    weight = values.get("weight", 1)
    assert (np.ptp(np.asarray(weight)) > 0) == (sampling == "rare")
    for name in DECLARED:
        total = (weight * values[name]).sum("matrix", skipna=False)
        xr.testing.assert_allclose(
            root[name], total / (weight * values.trials).sum("matrix"), rtol=1e-12, atol=0
        )
        assert root[name].isnull().any([*{*root.dims} - {"detector"}]).values.tolist() == [1, 0]
        np.testing.assert_equal(plain(tmp_path)[name].values, root[name].values)
    without_values = run(keys | {"per_matrix": False})
    xr.testing.assert_equal(without_values[DECLARED], run(keys)[DECLARED])


def test_an_output_is_what_the_function_saw(sound):
    A = [sweep.sample_matrix("rayleigh", tx=3, seed=3, index=index) for index in range(12)]
    corners = np.array(A)[:, 0, 0].real
    assert corners.min() < 0 < corners.max()
    cell = {"detector": "soft", "snr_db": 0}
    np.testing.assert_allclose(plain(sound).corner.sel(cell).item(), corners.mean(), atol=1e-9)
    sums = sweep.open_results(sound, per_matrix=True).corner.sel(cell).squeeze()
    np.testing.assert_allclose(sums, 10 * corners, rtol=1e-9)


def test_a_large_sum_that_later_trials_cancel_leaves_no_trace(run, tmp_path):
    def cancelling(A, y, rng):
        drift = rng.normal(size=len(y))
        if np.abs(A[0, 0]) > 0.8:  # on some matrices, each pair of trials in a call cancels
            drift = np.resize([1e40, -1e40], len(y))
            drift[len(y) // 2 * 2 :] = 0
        return np.zeros((len(y), A.shape[1])), {"drift": drift}

    keys = users(detector=sweep.detector(cancelling, outputs="drift"), trials=100)
    assert abs(run(keys | {"trials": 2}, tmp_path / "grown").drift).min() > 1e30
    assert 0 < abs(run(keys, tmp_path / "grown").drift).max() < 1
    run(keys, tmp_path / "whole")
    assert_same_bits(tmp_path / "grown", tmp_path / "whole")


@pytest.mark.parametrize("way", ["in place", "apart", "without values"])
def test_a_store_gains_them_and_computes_nothing_twice(run, tasks, tmp_path, monkeypatch, way):
    if way == "apart":
        monkeypatch.setattr(sweep.tuning, "LARGE_STORE_BYTES", 0)
    keys = KEYS | {"per_matrix": way != "without values"}
    run(keys, tmp_path / "whole")
    run(keys | {"grid": keys["grid"] | {"detector": "zf"}}, tmp_path / "grown")
    tasks.clear()
    run(keys, tmp_path / "grown")
    assert {label for task in tasks for label in task.detectors} == {"soft"}
    assert_same_bits(tmp_path / "grown", tmp_path / "whole")
    later = run(keys | {"grid": keys["grid"] | {"detector": "mmse"}}, tmp_path / "grown")
    kept = later[DECLARED].sel(detector=["zf", "soft"])
    np.testing.assert_equal(*(x.to_dataarray().values for x in (kept, run(keys)[DECLARED])))


@pytest.mark.parametrize("per_matrix", [True, False])
def test_stores_with_different_outputs_merge(cli, run, per_matrix):
    other = giving("other", ["corner", "steps"])
    run(users(detector=["zf", soft], matrices=5), "a")
    run(users(detector=[other], per_matrix=per_matrix), "b")
    run(users(detector=[soft]), "c")
    cli("merge", "a", "b", "c", "-o", "merged")
    keys = users(detector=["zf", soft, other], per_matrix=per_matrix)
    merged, whole = sweep.open_results("merged"), run(keys, "whole")
    xr.testing.assert_equal(merged[[*DECLARED, "steps"]], whole[[*DECLARED, "steps"]])
    assert (merged.corner.sel(detector="other") == -2).all()
    run(keys, "merged")
    assert_same_bits("merged", "whole")


def test_a_stopped_cell_has_the_mean_over_its_own_matrices(run):
    stop = {"relative_se": 0.1, "measure": "ser"}
    root = run(users(detector=soft, snr_db=[0, 20], matrices=700, stop=stop))
    assert len(set(root.matrices_done.values.flat)) == 2
    for snr_db in (0, 20):
        cell = root.sel(snr_db=[snr_db])
        fixed = run(users(detector=soft, snr_db=snr_db, matrices=cell.matrices_done.item()))
        xr.testing.assert_equal(cell[DECLARED], fixed[DECLARED])


def unlink(path):
    next(path.glob("c.*")).unlink()


def retype(path):
    root = json.loads(path.read_text())
    root["consolidated_metadata"]["metadata"]["swing"]["data_type"] = "int64"
    path.write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("key", "harm", "is_recomputed"),
    [
        ("swing", unlink, False),
        ("mse/zarr.json", Path.unlink, False),
        ("per_matrix/swing", unlink, True),
        ("per_matrix/mse_remainder", unlink, True),
        ("zarr.json", retype, False),
        ("per_matrix/zarr.json", retype, False),
        (".sweep/tallies", unlink, False),
        (".sweep/commits", shutil.rmtree, False),
        (".sweep", shutil.rmtree, False),
    ],
)
def test_damage_is_named_and_mended(cli, run, tasks, sound, tmp_path, key, harm, is_recomputed):
    store = shutil.copytree(sound, tmp_path / "a.zarr")
    zarr.create_array(store / "derived", data=np.full(3, 7))
    harm(store / key)
    assert cli("verify", store, code=1).out.startswith(key)
    run(KEYS, store)
    assert bool(tasks) == is_recomputed
    assert "0 damaged" in cli("verify", store).out
    assert_same_bits(store, sound)
    assert zarr.open_array(store / "derived")[:].tolist() == [7, 7, 7]


def test_growth_leaves_no_old_chunks_even_if_the_records_are_lost(run, sound, tmp_path):
    store = shutil.copytree(sound, tmp_path / "a.zarr")
    shutil.rmtree(store / ".sweep")
    assert len(list(store.glob("**/swing*/c.*"))) == 3
    run(users(detector=soft, snr_db=4), store)
    assert not list(store.glob("**/swing*/c.*"))


@pytest.mark.parametrize(
    ("name", "holder"),
    [
        *((name, f"our own {name}") for name in ("ser", "trials", "sigma", "matrix", "sp")),
        ("BER", "our own ber"),
        ("active_count", "our own active_count"),
        ("per_matrix", "our own per_matrix"),
        ("mse_remainder", "our own mse_remainder"),
        ("Swing", "the output swing of soft"),
        ("swing_remainder", "the remainders of the output swing of soft"),
        ("aux", "the device AUX of Windows"),
    ],
)
def test_a_taken_name_is_refused_before_anything_is_written(run, sound, tmp_path, name, holder):
    before = snapshot(sound)
    message = f"the output {name} of the detector mine has the name of {holder},"
    with pytest.raises(sweep.InputError, match=message):
        run(users(detector=giving("mine", [name])), sound)
    with pytest.raises(sweep.InputError, match=message):
        run(users(detector=[soft, giving("mine", [name])]), tmp_path / "new")
    assert snapshot(sound) == before
    assert not list(tmp_path.iterdir())


def test_every_name_that_a_report_adds_is_taken(sound):
    for name in load(sound).variables.keys() - DECLARED:
        with pytest.raises(sweep.InputError, match="our own"):
            check_output_names({"mine": giving("mine", [name]).declaration})


@pytest.mark.parametrize("key", ["steps", "STEPS", "per_matrix/steps_remainder"])
def test_an_array_of_the_users_is_never_overwritten(cli, run, sound, tmp_path, key):
    store = shutil.copytree(sound, tmp_path / "a.zarr")
    zarr.create_array(store / key, data=np.full(3, 7))
    before = snapshot(store)
    keys = users(detector=giving("mine", ["steps"]))
    with pytest.raises(sweep.InputError, match=f"{key} is no part of the store"):
        run(keys, store)
    run(keys, "other")
    assert "is no part of the store" in cli("merge", "other", "-o", store, code=2).err
    assert snapshot(store) == before
    shutil.rmtree(store / key)
    (store / key).mkdir()  # as a run leaves it that is killed before its first commit
    assert (run(keys, store).steps.sel(detector="mine") == -2).all()


@pytest.mark.parametrize("mended", ["steps", "Stpes"])
def test_a_function_without_results_may_change_its_declaration(cli, run, tmp_path, mended):
    with pytest.raises(sweep.SweepError, match="no output stpes"):
        run(users(detector=["zf", giving("mine", ["stpes"], [mended], ordered=True)]), "a")
    keys = users(detector=["zf", giving("mine", [mended])])
    run(keys, "whole")
    shutil.copytree("a", "failed")
    cli("merge", "whole", "failed", "-o", "merged")
    run(keys, "a")
    for store in ("a", "merged"):
        assert_same_bits(store, "whole")
        assert "stpes" not in {path.name for path in Path(store).rglob("*")}
        assert "0 damaged" in cli("verify", store).out


def test_a_function_has_results_even_if_the_summary_lags(
    run, tmp_path, shrink, interrupt, monkeypatch
):
    shrink(task_seconds=1e-9)
    monkeypatch.setattr(rounds, "_SUMMARY_SHARE", 0)
    monkeypatch.setattr(rounds, "_LAST_SUMMARY_SECONDS", 0)
    with interrupt(2):
        run(users(detector=giving("mine", ["steps"])), tmp_path)
    assert not plain(tmp_path).matrices_done.any()
    with pytest.raises(sweep.InputError, match="mine has changed"):
        run(users(detector=giving("mine", ["turns"])), tmp_path)


def test_the_latest_title_wins_and_nothing_is_computed_for_it(run, tasks, tmp_path):
    run(users(detector=giving("mine", ["steps"], title="First"), matrices=20), tmp_path)
    tasks.clear()
    root = run(users(detector=giving("mine", ["steps"], title="Second")), tmp_path)
    assert json.loads(root.attrs["workflow"])["declarations"]["mine"]["title"] == "Second"
    assert not tasks


@pytest.mark.parametrize(
    ("archive", "name"),
    [("format1", "stopped"), ("format2", "sums"), ("format2", "rare"), ("format3", "users")],
)
def test_a_released_store_gains_them(run, tasks, tmp_path, monkeypatch, archive, name):
    with zipfile.ZipFile(Path(__file__).with_name(f"{archive}.zip")) as files:
        files.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(f"{name}.zarr", "control.zarr")
    old = sweep.open_results(f"{name}.zarr")
    asked = json.loads(old.attrs["workflow"])
    grid = {dim: values[0] for dim, values in asked["grid"].items()}
    keys = {"seed": asked["seed"], "matrices": 2, "trials": 2, "grid": grid | {"detector": soft}}
    keys |= {key: asked[key] for key in ("sampling", "per_matrix") if key in asked}
    run(keys | {"matrices": 1, "trials": 1, "grid": grid}, "control.zarr")
    migrating = detections(tasks)  # the trials that any run counts again
    tasks.clear()
    grown = run(keys, f"{name}.zarr")
    assert detections(tasks) == migrating + 2 * 2
    control = sweep.open_results("control.zarr")
    np.testing.assert_equal(grown.ser.sel(detector=control.detector).values, control.ser.values)
    fresh = run(keys)
    for variable in DECLARED:
        assert grown[variable].count() == 1
        assert grown[variable].sum() == fresh[variable].item()
    assert not status(Path(f"{name}.zarr")).damaged
