"""The real model's axis of rows, under its names `rows` and `m`."""

import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.engine.status import status
from sweep.store.opening import open_store
from tests.support import (
    assert_same_bits,
    detections,
    plain,
    snapshot,
    users,
    workflow,
    write_workflow,
)

GROUPS = (None, "per_matrix")
OTHER_NAME = {"rows": "m", "m": "rows"}


def small(**changes):
    return workflow(**{"strategy": "lsp", "detector": ["rb", "mmse"], "M": [1, 2]} | changes)


def assert_same_but_for_the_name(with_m, with_rows):
    for group in GROUPS if (Path(with_m) / "per_matrix").exists() else [None]:
        xr.testing.assert_equal(plain(with_m, group).rename(m="rows"), plain(with_rows, group))


def notices(caplog):
    """Return the notices on the axis's name since the last call."""
    said = [message for message in caplog.messages if "`m`" in message]
    caplog.clear()
    return said


def copy_ignoring_case(store, target, keeps):
    """Copy a store as through macOS: the folders m and M become one, with the name `keeps`."""
    for path in filter(Path.is_file, Path(store).rglob("*")):
        parts = path.relative_to(store).parts
        copy = Path(target, *(keeps if part.lower() == "m" else part for part in parts))
        assert not copy.exists()
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)


def coordinate_files(store):
    return sorted(path.relative_to(store).parts[:-1] for path in Path(store).glob("**/[mM]/*"))


@pytest.fixture
def released(tmp_path):
    """A released store with m = [4, 6], and the keys of the workflow that it has completed."""
    with zipfile.ZipFile(Path(__file__).with_name("format3.zip")) as archive:
        archive.extractall(tmp_path)
    keys = tomllib.loads((tmp_path / "aimed.toml").read_text()) | {"matrices": 16}
    return tmp_path / "aimed.zarr", keys


def test_rows_and_m_and_the_labels_argument_give_the_same_values(run, tmp_path, caplog):
    root = run(small(rows=[4, 6, 9]), tmp_path / "rows")
    assert notices(caplog) == []
    run(small(m=[4, 6, 9]), tmp_path / "m")
    (notice,) = notices(caplog)
    assert "write `rows`" in notice
    assert "--rename-m" in notice
    assert_same_but_for_the_name(tmp_path / "m", tmp_path / "rows")
    labels = run(small(matrix_type=["type1(m=4)", "type1", "type1(m=9)"]))
    np.testing.assert_array_equal(root.ser.squeeze(), labels.ser.squeeze())


def test_both_names_at_once_are_refused():
    with pytest.raises(sweep.InputError, match="two names of one axis"):
        sweep.Workflow(**small(rows=8, m=8))
    with pytest.raises(sweep.InputError, match="two names of one size"):
        sweep.sample_matrix("type1", 2, rows=3, m=3, seed=0, index=0)
    with pytest.raises(sweep.InputError, match="give n and rows for the real model"):
        sweep.sample_matrix("type1", tx=2, rows=3, seed=0, index=0)


def test_sample_matrix_takes_either_name():
    expected = sweep.sample_matrix("type1(m=5)", 3, seed=1, index=2)
    for name in OTHER_NAME:
        A = sweep.sample_matrix("type1", 3, seed=1, index=2, **{name: 5})
        np.testing.assert_array_equal(A, expected)


def with_rows(n, rows, rng):
    return rng.normal(size=(rows, n))


def with_m(n, m, rng):
    return rng.normal(size=(m, n))


def with_own_rows(n, rng, rows=7):
    return rng.normal(size=(rows, n))


@pytest.mark.parametrize("function", [with_rows, with_m])
def test_a_plug_in_takes_either_name_whichever_the_grid_has(run, function):
    by_rows, by_m = (run(small(matrix_type=function, **{name: [6, 8]})) for name in OTHER_NAME)
    assert by_rows.matrices_done.all()
    xr.testing.assert_equal(by_m.rename(m="rows"), by_rows)
    assert sweep.sample_matrix(function, 3, rows=5, seed=0, index=0).shape == (5, 3)


def test_a_plug_ins_own_argument_rows_stays_its_own():
    assert sweep.sample_matrix(with_own_rows, 3, seed=0, index=0).shape == (7, 3)
    label = f"{__name__}:with_rows(rows=9)"
    assert sweep.sample_matrix(label, 3, seed=0, index=0).shape == (9, 3)


@pytest.mark.parametrize("per_matrix", [True, False])
@pytest.mark.parametrize(("first", "second"), OTHER_NAME.items())
def test_a_store_keeps_its_name_and_computes_nothing_twice(
    run, tasks, caplog, tmp_path, first, second, per_matrix
):
    run(small(per_matrix=per_matrix, **{first: [6, 7, 9]}), tmp_path / "fresh")
    whole = detections(tasks)
    tasks.clear()
    store = tmp_path / "grown"
    run(small(per_matrix=per_matrix, **{first: [6, 9]}), store)
    before = snapshot(store)
    caplog.clear()
    run(small(per_matrix=per_matrix, **{second: [6, 9]}), store)
    assert snapshot(store) == before
    (notice,) = notices(caplog)
    assert f"is called `{first}` in this store" in notice
    run(small(per_matrix=per_matrix, **{second: [7, 9]}), store)
    assert detections(tasks) == whole
    assert_same_bits(store, tmp_path / "fresh")
    assert status(store).complete


def test_a_released_store_with_m_resumes_under_rows(run, tasks, released):
    store, keys = released
    before = plain(store)
    keys["grid"]["rows"] = [*keys["grid"].pop("m"), 8]
    grown = run(keys, store)
    assert {task.source.rows for task in tasks} == {8}
    assert (grown.matrices_done == 16).all()
    xr.testing.assert_equal(grown.sp_theory.sel(m=[4, 6]).variable, before.sp_theory.variable)


@pytest.mark.parametrize(
    ("sources", "output", "name"),
    [
        (["m", "rows"], "new", "rows"),
        (["rows", "m"], "new", "rows"),
        (["m"], "rows", "rows"),
        (["rows"], "m", "m"),
    ],
)
def test_a_merge_of_one_store_of_each_name(cli, run, sources, output, name):
    run(small(m=[6, 7]), "m")
    run(small(rows=[7, 9]), "rows")
    run(small(**{name: [6, 7, 9]}), "fresh")
    assert f"is called `{name}` in {output}" in cli("merge", *sources, "-o", output).err
    assert_same_bits(output, "fresh")
    assert status(Path(output)).complete


def test_a_merge_renames_m_only_when_asked_to(cli, run, tasks, released):
    store, keys = released
    cli("merge", store, "-o", "same")
    cli("merge", store, "-o", "renamed", "--rename-m")
    assert_same_but_for_the_name("same", "renamed")
    assert plain("renamed").trials_done.values.tolist() == plain(store).trials_done.values.tolist()
    keys["grid"]["rows"] = keys["grid"].pop("m")
    assert run(keys, "renamed").rows.values.tolist() == [4, 6]
    assert not tasks

    before = plain(store)
    assert "a new store" in cli("merge", store, "-o", store, "--rename-m", code=2).err
    xr.testing.assert_identical(plain(store), before)


@pytest.mark.filterwarnings("ignore:Object at .sweep is not recognized")
def test_other_readers_see_rows_on_any_file_system(run, tmp_path):
    store = tmp_path / "store"
    for rows in ([8], [8, 10]):
        run(small(rows=rows), store)
    names = [str(path).lower() for path in store.rglob("*")]
    assert len(set(names)) == len(names)
    copy_ignoring_case(store, tmp_path / "copy", "M")
    assert not open_store(tmp_path / "copy").check().damage
    for path in (store, tmp_path / "copy"):
        for group in GROUPS:
            bare = xr.open_zarr(path, group=group, consolidated=False, chunks=None)
            assert (bare.rows.values.tolist(), bare.M.values.tolist()) == ([8, 10], [1, 2])
            xr.testing.assert_equal(bare, plain(store, group))


@pytest.mark.parametrize("keeps", ["m", "M"])
@pytest.mark.parametrize("grown", [False, True])
def test_a_copy_that_merged_m_and_M_opens_whole_and_is_mended(cli, run, tasks, keeps, grown):
    """Growing gives chunks their other form of name."""
    if grown:
        run(small(m=8), "store")
    run(small(m=[8, 10]), "store")
    copy_ignoring_case("store", "copy", keeps)
    for per_matrix in (False, True):
        opened = (sweep.open_results(path, per_matrix=per_matrix) for path in ("copy", "store"))
        xr.testing.assert_identical(*opened)
    assert "copy from macOS or Windows" in cli("verify", "copy", code=1).out
    cli("merge", "copy", "-o", "renamed", "--rename-m")
    assert_same_but_for_the_name("store", "renamed")

    tasks.clear()
    run(small(m=[8, 10]), "copy")
    assert not tasks
    assert_same_bits("copy", "store")
    assert not open_store(Path("copy")).check().damage
    assert coordinate_files("copy") == coordinate_files("store")


@pytest.mark.parametrize("keeps", ["m", "M"])
def test_a_released_store_opens_whole_after_such_a_copy(released, tmp_path, keeps):
    store, _ = released
    copy_ignoring_case(store, tmp_path / "copy", keeps)
    xr.testing.assert_identical(sweep.open_results(tmp_path / "copy"), sweep.open_results(store))


@pytest.mark.parametrize("keeps", ["m", "M"])
def test_a_store_whose_two_folders_are_one_grows_and_is_mended(run, tmp_path, keeps):
    """A link stands in for a file system that ignores case. The store has lost its records."""
    run(small(m=[8, 10]), tmp_path / "fresh")
    run(small(m=8), tmp_path / "store")
    store = tmp_path / "copy"
    copy_ignoring_case(tmp_path / "store", store, keeps)
    for group in (store, store / "per_matrix"):
        (group / keeps.swapcase()).symlink_to(keeps)
    shutil.rmtree(store / ".sweep/commits")
    run(small(m=[8, 10]), store)
    assert not open_store(store).check().damage
    assert_same_bits(store, tmp_path / "fresh")


def test_a_coordinate_that_is_in_neither_folder_is_still_damage(run, tmp_path):
    run(small(m=8), tmp_path)
    (tmp_path / "m/0").unlink()
    with pytest.raises(sweep.InputError, match=r"damaged \(missing\)"):
        sweep.open_results(tmp_path)


def test_tables_and_figures_treat_the_two_names_alike(cli, tmp_path):
    said = {}
    for name in OTHER_NAME:
        keys = small(matrix_type="rayleigh", M=1, p=1, sigma=0.6, **{name: [6, 8, 12]})
        cli("run", write_workflow(tmp_path / f"{name}.toml", keys), "--workers", 1)
        table = cli("show", f"{name}.zarr", "--var", "ser", "--format", "csv").out
        (axes,) = sweep.plot(f"{name}.zarr", var="ser", x=name).axes
        points = [line.get_xydata().tolist() for line in axes.lines]
        said[name] = table.splitlines()[1:], axes.get_xlabel(), axes.get_title(), points
    np.testing.assert_equal(said["rows"], said["m"])
    assert said["rows"][1] == "Receive antennas"


def complex_with_rows(tx, rows, rng):
    return rng.normal(size=(rows, tx)) + 1j * rng.normal(size=(rows, tx))


def test_a_figure_shows_a_plug_ins_own_argument_rows_as_it_is(run):
    labels = [f"{__name__}:complex_with_rows(rows={rows})" for rows in (3, 4)]
    results = run(users(matrix_type=labels, snr_db=0, detector="mmse"))
    (axes,) = sweep.plot(results, var="ser", x="rows").axes
    assert axes.get_xlabel() == "rows"
    assert {x for line in axes.lines for x in line.get_xdata()} == {3, 4}
