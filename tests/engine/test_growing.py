"""Growing and merging end with the bits of a fresh run, and repeat no work."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import tuning
from sweep.engine.status import status
from sweep.store.writer import writing
from tests.support import assert_same_bits, detections, plain, snapshot, workflow

GROWTHS = [
    {"sigma": [0.1, 0.2, 0.4, 0.6, 0.9]},
    {"matrix_type": ["type2(cond=123456.789)", "type1"], "n": [3, 6]},
    {"M": [1, 2], "p": [0.1, 0.4]},
    {"strategy": ["lllp(delta=0.75)", "none", "lsp", "gsp"], "detector": ["map", "rb", "bb"]},
    {"matrices": 31},
    {"trials": 75},
    {"matrices": 17, "trials": 41, "sigma": [0.2, 0.3, 0.6]},
]


@pytest.mark.parametrize("changes", GROWTHS)
def test_growth_equals_a_fresh_run(run, tmp_path, shrink, tasks, changes):
    run(workflow(**changes), tmp_path / "fresh")
    fresh = detections(tasks)
    tasks.clear()
    shrink(chunks=True)
    run(workflow(), tmp_path / "grown")
    run(workflow(**changes), tmp_path / "grown")
    assert_same_bits(tmp_path / "grown", tmp_path / "fresh")
    assert detections(tasks) == fresh


def test_an_analytic_store_grows_trials_and_a_baseline(run, tmp_path):
    run(workflow(trials=0, strategy="gsp"), tmp_path / "grown")
    run(workflow(), tmp_path / "grown")
    run(workflow(), tmp_path / "fresh")
    assert_same_bits(tmp_path / "grown", tmp_path / "fresh")


@pytest.mark.parametrize("seed", range(3))
def test_any_history_of_overlapping_workflows_ends_the_same(run, tmp_path, shrink, tasks, seed):
    axes = {"sigma": [0.1, 0.2, 0.4, 0.8], "p": [0.2, 1.0], "strategy": ["none", "lsp", "msp"]}
    rng = np.random.default_rng(seed)
    shrink(chunks=True)
    for _ in range(4):
        part = {dim: rng.choice(values, 2).tolist() for dim, values in axes.items()}
        samples = {"matrices": rng.integers(1, 13), "trials": rng.integers(0, 41)}
        run(workflow(**part, **samples), tmp_path / "grown")
        assert status(tmp_path / "grown").complete
    run(workflow(**axes), tmp_path / "grown")
    assert detections(tasks) == 48 * 12 * 40
    run(workflow(**axes), tmp_path / "fresh")
    for group in (None, "per_matrix"):
        grown = plain(tmp_path / "grown", group).sel(strategy=axes["strategy"])
        xr.testing.assert_equal(grown, plain(tmp_path / "fresh", group))


def test_a_smaller_workflow_removes_nothing(run, tmp_path):
    before = run(workflow(), tmp_path / "a")
    after = run(workflow(sigma=0.4, matrices=2, trials=5, strategy="lsp"), tmp_path / "a")
    xr.testing.assert_equal(after.sel(sigma=[0.2, 0.6]), before)
    assert after.matrices_done.sel(sigma=0.4).sum() == 2 * 2


def test_merging_overlapping_stores_counts_no_sample_twice(run, cli, tmp_path, shrink):
    whole = workflow(sigma=[0.2, 0.4, 0.6])
    run(whole, tmp_path / "fresh")
    run(workflow(sigma=[0.2, 0.4]), tmp_path / "a")
    shrink(chunks=True)
    run(workflow(sigma=[0.4, 0.6]), tmp_path / "b")
    run(workflow(sigma=[0.2, 0.6], matrices=5, trials=9), tmp_path / "c")
    before = snapshot(tmp_path / "a") | snapshot(tmp_path / "b")
    cli("merge", "c", "a", "b", "a", "-o", "all")
    assert_same_bits(tmp_path / "all", tmp_path / "fresh")
    cli("merge", "a", "b", "c", "-o", "c")
    assert_same_bits(tmp_path / "c", tmp_path / "fresh")
    assert snapshot(tmp_path / "a") | snapshot(tmp_path / "b") == before
    assert status(tmp_path / "all").complete


def test_merge_says_why_it_cannot(run, cli, tmp_path):
    run(workflow(), tmp_path / "a")
    run(workflow(seed=4), tmp_path / "b")
    assert "has seed 3, but b has seed 4" in cli("merge", "a", "b", "-o", "all", code=2).err
    assert "no store at c" in cli("merge", "a", "c", "-o", "all", code=2).err
    assert "inside the store" in cli("merge", "a", "-o", "a/all", code=2).err
    with writing(tmp_path / "a"):
        assert "in use" in cli("merge", "a", "-o", "all", code=2).err
    root = tmp_path / "b" / "zarr.json"
    root.write_text(root.read_text().replace('\\"seed\\":4', '\\"seed\\":3'))
    shutil.rmtree(tmp_path / "b" / ".sweep")
    run(workflow(), tmp_path / "b")
    assert "b disagrees" in cli("merge", "a", "b", "-o", "all", code=2).err
    (tmp_path / "a/sigma/c.0").unlink()
    assert "sigma/c.0 is damaged" in cli("merge", "a", "-o", "all", code=2).err
    assert not (tmp_path / "all").exists()


@pytest.mark.parametrize("sampling", ["plain", "rare"])
def test_growth_in_any_pieces_keeps_the_bits_of_every_measure(run, tmp_path, shrink, sampling):
    keys = {"matrix_type": "rayleigh", "sampling": sampling, "detector": ["rb", "ob", "mmse"]}
    keys["sigma"] = [1e-4, 0.6]
    run(workflow(**keys, matrices=3, trials=900), tmp_path / "fresh")
    run(workflow(**keys, matrices=2, trials=0), tmp_path / "grown")
    run(workflow(**keys, matrices=2, trials=7), tmp_path / "grown")
    shrink(task_seconds=2e-4)
    run(workflow(**keys, matrices=3, trials=900), tmp_path / "grown")
    assert_same_bits(tmp_path / "grown", tmp_path / "fresh")


def test_a_baseline_that_comes_later_orders_nothing_again(run, tmp_path, tasks):
    run(workflow(strategy=["lsp", "gsp"]), tmp_path / "grown")
    tasks.clear()
    run(workflow(), tmp_path / "grown")
    assert {label for task in tasks for label in task.strategies} == {"none"}
    run(workflow(), tmp_path / "fresh")
    assert_same_bits(tmp_path / "grown", tmp_path / "fresh")


def test_raising_matrices_rewrites_only_the_blocks_at_the_edge(run, tmp_path, shrink):
    shrink(chunks=True)
    run(workflow(matrices=18), tmp_path / "a")
    before = snapshot(tmp_path / "a/per_matrix")
    run(workflow(matrices=30), tmp_path / "a")
    after = snapshot(tmp_path / "a/per_matrix")
    changed = [path for path in before if before[path] != after[path]]
    blocks = {path.suffix for path in changed if path.parent.name != "matrix"}
    assert blocks == {".4", ".json"}  # blocks of 4: matrices 16 to 19


@pytest.fixture
def traffic(monkeypatch):
    """How often each per-matrix file of the main store is read, and is written."""
    reads, writes, read, replace = Counter(), Counter(), Path.read_bytes, Path.replace

    def note(counter, path):
        counter[path] += "a.zarr/per_matrix/log_sp/c" in str(path)

    monkeypatch.setattr(Path, "read_bytes", lambda path: (read(path), note(reads, path))[0])
    monkeypatch.setattr(Path, "replace", lambda old, new: (replace(old, new), note(writes, new))[0])
    monkeypatch.setattr(tuning, "LARGE_STORE_BYTES", 0)
    return reads, writes


def test_a_large_store_grows_in_one_pass(run, tmp_path, shrink, traffic):
    shrink(chunks=True)
    sigmas = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    run(workflow(sigma=sigmas), tmp_path / "fresh")
    run(workflow(sigma=sigmas[1:]), tmp_path / "a.zarr")
    for counter in traffic:
        counter.clear()
    run(workflow(sigma=sigmas), tmp_path / "a.zarr")
    assert [set((+counter).values()) for counter in traffic] == [{1}, {1}]
    assert_same_bits(tmp_path / "a.zarr", tmp_path / "fresh")
    assert not (tmp_path / "a.zarr/.sweep/growth").exists()


def test_an_interrupted_growth_keeps_its_work(run, tmp_path, shrink, traffic, interrupt, tasks):
    shrink(chunks=True)
    grown = workflow(sigma=[0.2, 0.4, 0.6])
    run(grown, tmp_path / "fresh")
    old = run(workflow(), tmp_path / "a.zarr")
    shrink(task_seconds=3e-5)
    with interrupt(2):
        run(grown, tmp_path / "a.zarr")
    assert sweep.open_results(tmp_path / "a.zarr").equals(old)
    state = status(tmp_path / "a.zarr")
    assert 144 < state.values_done < state.values == 216
    tasks.clear()
    run(grown, tmp_path / "a.zarr")
    assert detections(tasks) == (state.values - state.values_done) * 40
    assert_same_bits(tmp_path / "a.zarr", tmp_path / "fresh")
