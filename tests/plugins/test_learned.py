"""Detectors that hold a fitted model, or read one from a file."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from sklearn.neural_network import MLPClassifier

import sweep
from tests.support import command, snapshot, workflow, write_workflow

MODULE = """
import functools
import numpy as np

def signs(A, y):
    return np.where(np.loadtxt("gain.txt") * y @ A > 0, 1, -1)

@functools.cache
def model():
    with open("loads.txt", "a") as log:
        log.write("x")
    return 1.0

def cached(A, y):
    return np.where(model() * y @ A > 0, 1, -1)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trained.py").write_text(MODULE)
    Path("gain.txt").write_text("1")
    return tmp_path


def bpsk(detector, **changes):
    return workflow(M=1, p=1, strategy="none", detector=detector, **changes)


def test_retraining_is_refused_by_the_name_of_the_file_and_changes_nothing(run, folder):
    first = run(bpsk("trained:signs"), "a.zarr")
    before = snapshot(folder / "a.zarr")
    Path("gain.txt").write_text("-1")
    for matrices in (12, 20):
        with pytest.raises(
            sweep.InputError, match=r"trained:signs has changed: the file gain\.txt"
        ):
            run(bpsk("trained:signs", matrices=matrices), "a.zarr")
    assert snapshot(folder / "a.zarr") == before
    Path("gain.txt").write_text("1")
    xr.testing.assert_equal(run(bpsk("trained:signs"), "a.zarr"), first)


def test_stores_of_different_weights_do_not_merge(run, cli):
    run(bpsk("trained:signs", sigma=0.2), "a.zarr")
    Path("gain.txt").write_text("-1")
    run(bpsk("trained:signs", sigma=0.6), "b.zarr")
    assert "gain.txt" in cli("merge", "a.zarr", "b.zarr", "-o", "both.zarr", code=2).err


def test_a_missing_file_is_named(run):
    Path("gain.txt").unlink()
    with pytest.raises((sweep.InputError, sweep.SweepError), match=r"gain\.txt"):
        run(bpsk("trained:signs"))


def test_a_cached_model_is_loaded_once_a_worker(run, shrink, tasks):
    shrink(task_seconds=1e-4)
    run(bpsk("trained:cached", matrices=64))
    assert len(tasks) >= 8
    assert 1 <= len(Path("loads.txt").read_text()) <= 3  # two workers, and the driver


def scaled(A, y, gain):
    return np.where(gain * y @ A > 0, 1, -1)


class Scaled:
    def __init__(self, gain):
        self.gain = gain

    def __call__(self, A, y):
        return scaled(A, y, self.gain)


@pytest.mark.parametrize("make", [Scaled, lambda gain: partial(scaled, gain=np.full((1, 1), gain))])
def test_a_callable_object_runs_resumes_and_is_known_by_its_state(run, make):
    found, expected = run(bpsk(make(1.0)), "a.zarr"), run(bpsk("trained:signs"))
    np.testing.assert_array_equal(found.ber, expected.ber)
    assert (run(bpsk(make(1.0), matrices=20), "a.zarr").matrices_done == 20).all()
    with pytest.raises(sweep.InputError, match="changed"):
        run(bpsk(make(-1.0)), "a.zarr")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "kind", [partial(RandomForestClassifier, 3), partial(MLPClassifier, 4, max_iter=5)]
)
def test_a_model_that_is_fitted_again_counts_as_changed_only_if_its_values_are(run, kind):
    def fitted(seed):
        seen = np.random.default_rng(seed).normal(size=(50, 1))
        model = kind(random_state=0).fit(seen, np.where(seen[:, 0] > 0, 1, -1))

        def learned(A, y):
            return model.predict((y @ A).reshape(-1, 1)).reshape(len(y), -1)

        return learned

    run(bpsk(fitted(0), matrices=1), "a.zarr")
    assert (run(bpsk(fitted(0), matrices=2), "a.zarr").matrices_done == 2).all()
    with pytest.raises(sweep.InputError, match="changed"):
        run(bpsk(fitted(1), matrices=2), "a.zarr")


def test_libraries_may_come_from_pythonpath_as_with_a_module_system(run, folder):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "bare"], check=True)
    (libraries := folder / "modules").symlink_to(Path(np.__file__).parents[1])
    places = os.pathsep.join(map(str, [libraries, Path(sweep.__file__).parents[1]]))
    write_workflow(Path("a.toml"), keys := bpsk("trained:signs"))
    arguments = ["bare/bin/python", "-m", "sweep", "run", "a.toml", "--workers", "1"]
    subprocess.run(arguments, env=os.environ | {"PYTHONPATH": places}, check=True)
    assert "Nothing to do" in command("run", "a.toml").stderr
    xr.testing.assert_equal(sweep.open_results("a.zarr"), run(keys))


def test_a_function_may_have_the_name_of_a_newer_built_in(run):
    def ep(A, y):
        return scaled(A, y, -1.0)

    assert (run(bpsk(ep), "a.zarr").ber.sel(detector="ep") > 0.5).all()
    with pytest.raises(sweep.InputError, match="ep"):
        run(bpsk("ep"), "a.zarr")
