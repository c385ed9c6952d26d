"""Stores of format 1, as version 1.0.0 wrote them, open whole, and resume through a migration.

`format1.zip` never changes. Beside each store it has the workflow file that made it.
`stopped.zarr` is finished. `unfinished.zarr` was grown once, and then interrupted while its trials
were being raised from 30 to 50 and its matrices from 3 to 5.
"""

import os
import random
import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.engine.planner import Cost, Planner
from sweep.engine.status import status
from sweep.store.opening import open_store
from sweep.store.results import open_for_report
from tests.support import SWEEP, assert_same_bits, plain, snapshot

NAMES = ["stopped", "unfinished"]


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format1.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_close(old, new):
    """Up to the last bits, which another processor may round differently."""
    numbers = [key for key in old if old[key].dtype.kind in "fi"]
    xr.testing.assert_allclose(old[numbers], new[numbers], rtol=1e-6, atol=0)
    xr.testing.assert_equal(*(x.drop_vars([*numbers, "snr_db", "ebn0_db"]) for x in (old, new)))


@pytest.mark.parametrize("name", NAMES)
def test_it_is_read_in_place(cli, tmp_path, name):
    before, store = snapshot(tmp_path), Path(f"{name}.zarr")
    state = status(store)
    assert (state.complete, state.damaged, state.format_version) == (name == "stopped", {}, 1)
    for group in (None, "per_matrix"):
        ours, theirs = sweep.open_results(store, per_matrix=bool(group)), plain(store, group)
        assert set(ours.variables) == set(theirs.variables)
        for key, variable in theirs.variables.items():
            np.testing.assert_equal(ours[key].values.tolist(), variable.values.tolist())
    derived = open_for_report(store)
    xr.testing.assert_allclose(derived.error_empirical, 1 - derived.sp_empirical)
    assert derived.unreliable.sum() == state.unreliable > 0
    for command in ("verify", "show"):
        cli(command, store)
    cli("run", f"{name}.toml", "--dry-run")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", NAMES)
def test_the_first_run_migrates_it_to_what_a_fresh_run_gives(cli, run, tmp_path, name):
    old = plain(f"{name}.zarr", "per_matrix")
    assert "from store format 1 to 4" in cli("run", f"{name}.toml").err
    run(f"{name}.toml", "fresh.zarr")
    for group in (None, "per_matrix"):
        assert_close(plain(f"{name}.zarr", group), plain("fresh.zarr", group))
    new = plain(f"{name}.zarr", "per_matrix")
    assert (new.log_sp == old.log_sp).sum() == old.log_sp.count()
    assert (new.bit_errors.notnull() == (new.trials > 0)).all()
    assert status(Path(f"{name}.zarr")).complete
    before = snapshot(tmp_path)
    assert "format" not in cli("run", f"{name}.toml").err
    assert snapshot(tmp_path) == before


def test_a_smaller_workflow_fills_in_all_that_needs_no_file_and_completes_no_other(run):
    old = plain("unfinished.zarr", "per_matrix")
    grid = {"matrix_type": "type2", "n": 4, "M": 2, "p": 0.4, "sigma": 0.5, "strategy": "none"}
    root = run({"seed": 3, "matrices": 1, "trials": 1, "grid": grid}, "unfinished.zarr")
    assert (root.trials_done == 3 * 30).all()
    assert root.ber.notnull().all(set(root.dims) - {"matrix_type"}).values.tolist() == [1] * 5 + [0]
    assert root.qam_ser.sel(matrix_type="rayleigh").notnull().all()
    new, babai = plain("unfinished.zarr", "per_matrix"), {"detector": ["rb", "bb", "ob"]}
    for name in ("successes", "symbol_errors", "trials", "log_sp", "log_min_r"):
        assert new[name].sel(babai).variable.equals(old[name].sel(babai).variable)


def test_counts_stay_until_all_their_trials_are_counted_again(run, interrupt, monkeypatch):
    shutil.copytree("unfinished.zarr", "whole.zarr")
    old = plain("unfinished.zarr").trials_done.values
    grid = {"matrix_type": "type1(m=5)", "n": 4, "M": 2, "p": 0.4, "sigma": 0.5}
    more = {"seed": 3, "matrices": 1, "trials": 3000, "grid": grid | {"strategy": "none"}}
    run(more, "whole.zarr")
    with monkeypatch.context() as patch, interrupt(2):
        patch.setattr(
            Planner, "_cost", lambda _, job: Cost(1e-9, 0.1 * (len(job.cells) == 2) + 1e-9, False)
        )
        run(more, "unfinished.zarr")
    assert (plain("unfinished.zarr").trials_done.values == old).all()
    assert open_store(Path("unfinished.zarr")).tally((0,) * 7).partial
    run(more, "unfinished.zarr")
    assert_same_bits("unfinished.zarr", "whole.zarr")


@pytest.mark.parametrize("name", NAMES)
def test_the_disk_as_it_is_at_any_point_of_the_migration_opens_and_resumes(run, tmp_path, name):
    """A copy taken between two system calls is what kill -9 would leave there."""
    store, copies, rng = tmp_path / f"{name}.zarr", [], random.Random(0)
    old = plain(store)

    def copying(call):
        def wrapped(source, *rest, **options):
            last = Path(source).name
            turning_point = last in ("zarr.json", "ledger") or "staging" in last
            if (
                store.name in str(source)
                and (turning_point or rng.random() < 0.002)
                and len(copies) < 5
            ):
                copies.append(shutil.copytree(store, tmp_path / f"copy{len(copies)}"))
            return call(source, *rest, **options)

        return wrapped

    with pytest.MonkeyPatch.context() as patch:
        for call in ("rename", "replace", "rmdir"):
            patch.setattr(os, call, copying(getattr(os, call)))
        run(f"{name}.toml", store)
    assert {plain(copy).attrs["format_version"] for copy in copies} == {1, 4}
    for copy in copies:
        assert not open_store(copy).check().damage
        assert (plain(copy).trials_done.values >= old.trials_done.values).all()
        run(f"{name}.toml", copy)
        assert_same_bits(copy, store)


def test_a_transaction_that_format_1_left_half_moved_is_finished(run):
    shutil.copytree("stopped.zarr", "whole.zarr")
    ready = Path("stopped.zarr/.sweep/ready")
    ready.mkdir()
    for key in (".sweep/ledger", "per_matrix/trials/c/0/0/0/0/0/0/0/0"):
        Path("stopped.zarr", key).rename(ready / key.replace("/", "%2F"))
    assert status(Path("stopped.zarr")).complete
    for store in ("stopped.zarr", "whole.zarr"):
        run("stopped.toml", store)
    assert_same_bits("stopped.zarr", "whole.zarr")
    assert not ready.exists()


def test_it_merges_with_a_new_store(cli, run):
    run("unfinished.toml", "new.zarr")
    assert "fill in" in cli("merge", "unfinished.zarr", "-o", "both.zarr").err
    assert "fill in" not in cli("merge", "new.zarr", "-o", "both.zarr").err
    assert_close(plain("both.zarr"), plain("new.zarr"))


def test_merging_finished_ones_gives_a_finished_store(cli):
    cli("merge", "stopped.zarr", "-o", "copy.zarr")
    assert "some are outdated" in cli("status", "copy.zarr").out
    cli("run", "stopped.toml", "--store", "copy.zarr")
    assert "outdated" not in cli("status", "copy.zarr").out


@pytest.mark.skipif(os.geteuid() != 0, reason="a read-only mount needs root")
def test_a_finished_one_that_is_read_only_needs_nothing():
    script = 'mount --bind -o ro stopped.zarr stopped.zarr && "$@" run stopped.toml'
    shell = ["unshare", "--mount", "sh", "-c", script, "sh", *SWEEP]
    done = subprocess.run(shell, capture_output=True, text=True)
    assert (done.returncode, "Nothing to do" in done.stderr) == (0, True), done.stderr
