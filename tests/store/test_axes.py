"""A store gains axes and counts, and keeps what it has."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.engine.status import status
from sweep.store.opening import open_store
from sweep.store.schema import seal
from tests.support import assert_same_bits, detections, plain, snapshot, users, workflow

RB = {"strategy": "lsp", "detector": ["rb", "mmse"]}


@pytest.mark.parametrize("per_matrix", [True, False])
@pytest.mark.parametrize(
    ("first", "gained"),
    [
        (workflow(**RB, n=[4, 6]), {"rows": [4, 6, 9]}),
        (workflow(**RB, n=[4, 6]), {"m": [4, 6, 9]}),
        (workflow(**RB), {"csi": ["perfect", "error(db=-10)"]}),
        (users(), {"rx": [3, 5]}),
        (users(), {"slots": [1, 2], "p": [0.5, 1]}),
        (users(), {"active": [1, 3]}),
    ],
)
def test_a_store_gains_an_axis_and_computes_only_the_new_cells(
    run, tasks, tmp_path, first, gained, per_matrix
):
    first = first | {"per_matrix": per_matrix}
    second = first | {"grid": first["grid"] | gained}
    run(second, tmp_path / "fresh")
    whole = detections(tasks)
    tasks.clear()
    run(first, tmp_path / "grown")
    run(second, tmp_path / "grown")
    assert detections(tasks) == whole
    assert_same_bits(tmp_path / "grown", tmp_path / "fresh")
    before = snapshot(tmp_path)
    run(first, tmp_path / "grown")
    assert snapshot(tmp_path) == before


def test_stores_with_different_axes_merge(cli, run):
    run(users(), "a")
    run(users(slots=2, rx=5), "b")
    cli("merge", "a", "b", "-o", "both")
    done = sweep.open_results("both").matrices_done.max(["snr_db", "detector"]).squeeze()
    assert (done.rx.values.tolist(), done.values.tolist()) == ([3, 5], [[12, 0], [0, 12]])
    assert status(Path("both")).complete


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (users(), workflow(sigma=None, snr_db=5), "keeps to one model"),
        (users(p=0.5), users(active=1), "only one of the two"),
    ],
)
def test_what_cannot_share_a_store(run, tmp_path, first, second, message):
    run(first, tmp_path)
    with pytest.raises(sweep.InputError, match=message):
        run(second, tmp_path)


def test_a_count_gives_way_to_an_axis_of_its_name(run, tmp_path):
    run(users(active=[1, 2]), tmp_path)
    for values in (plain(tmp_path, "per_matrix"), sweep.open_results(tmp_path, per_matrix=True)):
        assert (values.active_count == values.active * values.trials).all()


def test_nodes_are_counted_for_searches_alone(run):
    root = run(workflow(strategy="lsp", sigma=1e-6, detector=["rb", "kbest(k=1)", "map"]))
    np.testing.assert_array_equal(root.nodes.squeeze(), [np.nan, 6, 6])


def test_an_axis_or_a_count_of_a_later_version_is_refused(run, tmp_path):
    run(workflow(), tmp_path)
    attrs = json.loads((tmp_path / ".sweep/attributes").read_bytes()[:-4])
    attrs["layout"] = attrs["layout"].replace('"misses"', '"misses", "retries"')
    (tmp_path / ".sweep/attributes").write_bytes(seal(json.dumps(attrs).encode()))
    with pytest.raises(sweep.InputError, match=r"has retries, .* upgrade"):
        sweep.open_results(tmp_path)


SUMS = RB | {"per_matrix": False}


@pytest.mark.parametrize("order", [1, -1])
def test_a_merge_keeps_the_more_of_each_kind(cli, run, order):
    theory = run(workflow(**SUMS | {"detector": "rb"}, matrices=300, trials=0), "a")
    trials = run(workflow(**SUMS | {"detector": "rb"}, matrices=20, trials=50), "b")
    source, target = ["a", "b"][::order]
    cli("merge", source, "-o", target)
    merged = sweep.open_results(target)
    xr.testing.assert_equal(merged.sp_theory, theory.sp_theory)
    xr.testing.assert_equal(merged.ser, trials.ser)


def test_a_merge_that_cannot_keep_both_is_refused(cli, run, tmp_path):
    run(workflow(**SUMS, matrices=40, trials=5), "a")
    run(workflow(**SUMS, matrices=10, trials=50), "b")
    before = sweep.open_results("a")
    assert "each has trials that the other lacks" in cli("merge", "b", "-o", "a", code=2).err
    xr.testing.assert_identical(sweep.open_results("a"), before)


@pytest.mark.skipif(not shutil.which("cp"), reason="needs cp")
def test_a_store_that_is_copied_over_an_older_one_is_sound(run, tmp_path):
    """As by `rsync -a`, which leaves the older one's later commits."""
    for matrices in (5, 10, 15):
        run(workflow(**RB, matrices=matrices), tmp_path / "copy")
    run(workflow(**RB, seed=4, matrices=4), tmp_path / "new")
    subprocess.run(["cp", "-a", f"{tmp_path}/new/.", tmp_path / "copy"], check=True)
    assert status(tmp_path / "copy").complete
    for store in ("copy", "new"):
        for matrices in range(5, 12, 2):
            run(workflow(**RB, seed=4, matrices=matrices), tmp_path / store)
    assert_same_bits(tmp_path / "copy", tmp_path / "new")
    assert not open_store(tmp_path / "copy").check().damage


def test_a_folder_with_only_a_file_managers_litter_is_empty(run, tmp_path):
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    assert run(workflow(**RB), tmp_path).matrices_done.all()
