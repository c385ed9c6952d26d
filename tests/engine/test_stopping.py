import numpy as np
import pytest
import xarray as xr

from sweep.engine.status import status
from tests.support import assert_same_bits, detections, plain, workflow

CELLS = {"sigma": [0.05, 0.3, 3.0], "strategy": ["none", "lsp"], "matrices": 1000}


def test_cells_stop_at_fixed_prefixes_once_they_meet_the_goal(run, tmp_path):
    root = run(workflow(**CELLS, stop={"se": 0.005}), tmp_path / "a")
    met = root.stop_reason == "se"
    assert set(root.stop_reason.values.flat) == {"se", "cap"}
    assert set(root.matrices_done.values.flat) <= {64, 96, 128, 192, 256, 384, 512, 768, 1000}
    assert root.matrices_done.min() < 200
    assert (root.matrices_done.where(~met, 1000) == 1000).all()
    values = plain(tmp_path / "a", "per_matrix")
    rates = values.successes / values.trials
    simulated = rates.std("matrix", ddof=1) / np.sqrt(root.matrices_done)
    assert (np.maximum(simulated, root.sp_theory_se).where(met, 0) <= 0.005).all()
    state = status(tmp_path / "a")
    assert state.complete
    assert state.stopped == {"se": met.sum(), "cap": (~met).sum()}


def test_the_rest_of_the_grid_and_the_chunks_change_no_decision(run, shrink):
    grid = CELLS | {"matrices": 200, "stop": {"se": 0.015}}
    whole = run(workflow(**grid))
    shrink(chunks=True)
    alone = run(workflow(**grid | {"sigma": 0.3, "strategy": "lsp"}))
    xr.testing.assert_equal(alone, whole.sel(sigma=[0.3], strategy=["lsp"])[list(alone)])


def test_a_tighter_goal_continues_the_store(run, tmp_path, tasks):
    run(workflow(**CELLS, stop={"se": 0.006}), tmp_path / "fresh")
    fresh = detections(tasks)
    tasks.clear()
    run(workflow(**CELLS | {"matrices": 50}), tmp_path / "grown")
    for se in (0.02, 0.006, 0.02):
        run(workflow(**CELLS, stop={"se": se}), tmp_path / "grown")
    assert_same_bits(tmp_path / "grown", tmp_path / "fresh")
    assert detections(tasks) == fresh


def test_lucky_matrices_do_not_stop_a_heavy_tailed_cell(run):
    """At this sigma most samples of square Gaussian matrices show no error at all, though the
    ensemble's rate is 1e-4. A fixed matrix has no such tail, and is below any floor."""
    cells = {"matrix_type": ["type1", "awgn"], "sigma": 3e-4, "strategy": "none", "detector": "rb"}
    stop = {"relative_se": 0.05, "floor": 1e-6}
    for seed in range(5):
        root = run(workflow(**cells, seed=seed, matrices=400, trials=0, stop=stop)).squeeze()
        assert root.stop_reason.values.tolist() == ["cap", "floor"]
        assert root.matrices_done.values.tolist() == [400, 64]


@pytest.mark.parametrize("detector", ["rb", "zf"])
def test_a_cell_stops_at_the_floor_only_once_its_upper_limit_is_below_it(run, detector):
    """The first 64 matrices of this seed lack any deep fade. The exact rate is 4.99e-5."""
    cells = {"matrix_type": "rayleigh", "n": 2, "M": 1, "p": 1, "sigma": None, "ebn0_db": 37}
    cells |= {"seed": 8, "matrices": 1000, "trials": 100, "strategy": "none", "detector": detector}
    for floor, reason in {1e-5: "cap", 0.02: "floor"}.items():
        stop = {"relative_se": 0.1, "floor": floor, "measure": "ber"}
        root = run(workflow(**cells, stop=stop)).squeeze()
        assert root.stop_reason == reason
        assert (root.ber_high <= floor) == (reason == "floor")


def test_a_relative_goal_serves_map_too(run):
    cells = {"sigma": 0.8, "strategy": "lsp", "detector": ["rb", "map"], "matrices": 500}
    root = run(workflow(**cells, stop={"relative_se": 0.05})).squeeze()
    assert (root.stop_reason == "relative_se").all()
    assert ((root.sp_high - root.sp_low) / 4.2 <= 0.05 * (1 - root.sp_empirical)).all()


def test_an_unreliable_cell_is_never_precise(run):
    """Its standard error is far below the goal, since the sample lacks the bad matrices."""
    cells = {"matrix_type": "type1(m=12)", "sigma": [0.02, 1.0], "matrices": 200, "trials": 0}
    root = run(workflow(**cells, strategy="none", detector="rb", stop={"se": 0.1})).squeeze()
    assert root.unreliable.values.tolist() == [True, False]
    assert root.stop_reason.values.tolist() == ["cap", "se"]


@pytest.mark.parametrize("sampling", ["plain", "rare"])
def test_the_goal_can_name_its_measure(run, sampling):
    cells = {"sigma": 0.7, "strategy": "lsp", "detector": "rb", "matrices": 3000, "trials": 4}
    done = {}
    for name in ("error", "false_alarm"):
        stop = {"relative_se": 0.1, "measure": name}
        done[name] = run(workflow(**cells, sampling=sampling, stop=stop)).squeeze()
        assert done[name].stop_reason == "relative_se"
    root = done["false_alarm"]
    assert root.matrices_done > done["error"].matrices_done
    assert (root.false_alarm_high - root.false_alarm_low) / 4.6 < 0.1 * root.false_alarm


def test_rare_sampling_stops_far_down_the_curve(run):
    cells = {"sigma": 1e-10, "strategy": "none", "detector": "rb", "matrices": 20_000, "trials": 0}
    root = run(workflow(**cells, sampling="rare", stop={"relative_se": 0.1})).squeeze()
    assert (root.stop_reason, bool(root.unreliable)) == ("relative_se", False)
    assert root.sp_theory_se < 0.1 * root.error_theory < 1e-9
