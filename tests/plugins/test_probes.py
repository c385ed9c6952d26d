"""Plug-ins whose weights are read by native code, so that only their answers show a change."""

import os
import shutil
import signal
import subprocess
import time
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import sweep
from sweep import tuning
from sweep.engine.driver import complete
from sweep.engine.events import Observer
from sweep.engine.rounds import Round
from sweep.store.opening import open_store
from sweep.store.probes import Probe, join_probes
from sweep.store.reader import INPUTS, PROBES
from sweep.workflow.preparation import prepare
from tests.support import SWEEP, command, plain, snapshot, users, workflow, write_workflow

MODULE = """
import ctypes, os, threading
import h5py, numpy as np, sweep, zarr

def weights(reader, name="w"):
    if reader == "h5py":
        with h5py.File(f"{name}.h5") as file:
            return file["w"][:]
    if reader == "zarr":
        return zarr.open_array(f"{name}.zarr", mode="r")[:]
    if reader == "memmap":
        return np.array(np.memmap(f"{name}.bin", float, shape=(8, 8)))
    libc, w = ctypes.CDLL(None), np.empty((8, 8))
    file = libc.open(f"{name}.bin".encode(), os.O_RDONLY)
    libc.read(file, ctypes.c_void_p(w.ctypes.data), w.nbytes)
    libc.close(file)
    return w

def signs(A, y, w):
    n = A.shape[-1]
    return np.where(y @ np.linalg.pinv(A).mT @ w[:n, :n] > 0, 1, -1)

def detector(A, y, reader="ctypes"):
    return signs(A, y, weights(reader))

def strategy(A, reader="ctypes"):
    n = A.shape[1]
    return np.argsort(np.linalg.norm(A @ weights(reader)[:n, :n], axis=0))

def matrix_type(n, rng, reader="ctypes"):
    return rng.normal(size=(n, n)) @ weights(reader)[:n, :n]

def by_sigma(A, y, sigma):
    return signs(A, y, weights("h5py", f"w{sigma}"))

@sweep.detector(batched=True, returns="estimates")
def scaled(A, y):
    return weights("ctypes")[0, 0] * y @ np.linalg.pinv(A).mT

@sweep.detector(batched=True, returns="estimates")
def amp(A, y, sigma, constellation):
    rx, tx = A.shape[1:]
    A, y, step = A / rx**0.5, y / rx**0.5, weights("ctypes")[0, 0]
    x, residual, tau = 0 * y[..., :tx], y, np.full((*y.shape[:2], 1), (tx + 2 * sigma**2) / rx)
    for _ in range(20):
        distances = abs((x + step * residual @ A.conj())[..., None] - constellation) ** 2
        P = np.exp((distances.min(-1, keepdims=True) - distances) / tau[..., None])
        P /= P.sum(-1, keepdims=True)
        x = P @ constellation
        v = (P * abs(constellation - x[..., None]) ** 2).sum((-1, -2))[..., None] / rx
        residual, tau = y - x @ A.mT + v / tau * residual, v + 2 * sigma**2 / rx
    return x

def on_workers(A, y):
    assert threading.current_thread() is not threading.main_thread(), "no GPU"
    return detector(A, y)
"""
AXES = ("detector", "strategy", "matrix_type")


def train(seed, name="w", change=lambda w: w):
    w = change(np.eye(8) + 0.2 * np.random.default_rng(seed).normal(size=(8, 8)))
    with h5py.File(f"{name}.h5", "w") as file:
        file["w"] = w
    zarr.create_array(f"{name}.zarr", data=w, overwrite=True)
    w.tofile(f"{name}.bin")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.py").write_text(MODULE)
    train(0)
    return tmp_path


def bpsk(**changes):
    plain_keys = {"M": 1, "p": 1, "strategy": "none", "detector": "rb", "matrices": 3, "trials": 5}
    return workflow(**plain_keys | changes)


def net(**changes):
    return bpsk(**{"detector": "net:detector"} | changes)


def probes(store):
    return [Probe(*fields) for fields in open_store(Path(store)).read_list(PROBES)]


def refused(plugin="detector net:detector"):
    message = rf"the {plugin}\S* has changed: \d+ of its \d+ answers .* rename the function"
    return pytest.raises(sweep.InputError, match=message)


@pytest.mark.parametrize("reader", ["h5py", "memmap", "zarr", "ctypes"])
@pytest.mark.parametrize("axis", AXES)
def test_retraining_is_refused_and_rounding_is_not(run, folder, axis, reader):
    keys = {axis: f"net:{axis}(reader={reader})"}
    run(bpsk(**keys), "a.zarr")
    assert not open_store(folder / "a.zarr").read_list(INPUTS)  # watching files has seen nothing
    before = snapshot(folder / "a.zarr")
    train(1)
    for matrices in (3, 5):  # with nothing to compute, and with more
        with refused(f"{axis} net:{axis}"):
            run(bpsk(**keys, matrices=matrices), "a.zarr")
    after = snapshot(folder / "a.zarr")
    assert {path: after[path][0] for path in after if path.name != "lock"} == {
        path: before[path][0] for path in before if path.name != "lock"
    }
    train(0, change=lambda w: w.astype(np.float32).astype(float))
    assert (run(bpsk(**keys, matrices=5), "a.zarr").matrices_done == 5).all()


def test_a_change_of_a_few_percent_is_noticed_where_the_sweep_has_no_noise(run):
    run(net(sigma=1e-9), "a.zarr")
    train(0, change=lambda w: w + 0.03 * np.random.default_rng(1).normal(size=w.shape))
    with refused():
        run(net(sigma=1e-9), "a.zarr")


def test_estimates_count_even_if_no_decision_changes(run):
    run(net(detector="net:scaled"), "a.zarr")
    train(0, change=lambda w: 1.1 * w)
    with refused("detector net:scaled"):
        run(net(detector="net:scaled"), "a.zarr")


def test_rounding_is_accepted_in_a_detector_that_the_probes_noise_makes_chaotic(run):
    keys = users(detector="net:amp", tx=16, rx=32, constellation="16qam", snr_db=25, matrices=2)
    train(0, change=np.ones_like)
    run(keys, "a.zarr")
    assert probes("a.zarr")[0].answers.count([]) > 4
    train(0, change=lambda w: np.full_like(w, 1 + 6e-8))
    run(keys, "a.zarr")
    train(0, change=lambda w: np.full_like(w, 0.9))
    with refused("detector net:amp"):
        run(keys, "a.zarr")


def test_rounding_in_a_matrix_type_changes_no_snr(run):
    keys = bpsk(matrix_type="net:matrix_type", sigma=None, snr_db=5)
    first = run(keys, "a.zarr")
    train(0, change=lambda w: w * (1 + 1e-7))
    assert run(keys | {"matrices": 5}, "a.zarr").sigma.item() == first.sigma.item()


@pytest.mark.parametrize(("answers", "allowed"), [(1, 0), (16, 1), (64, 4), (256, 4)])
def test_a_few_answers_may_differ(answers, allowed):
    def with_differences(count):
        return Probe("strategy f", ("type1", 4, None), {}, [[k < count] for k in range(answers)])

    stored = ("a", with_differences(0))
    assert join_probes([stored, ("b", with_differences(allowed))]) == [stored[1]]
    with pytest.raises(sweep.InputError, match=f"{allowed + 1} of its {answers} answers"):
        join_probes([stored, ("b", with_differences(allowed + 1))])


@pytest.mark.parametrize("retrained", [0.2, 0.4, 0.6])
def test_a_function_may_pick_its_weights_by_sigma(run, retrained):
    for sigma in (0.2, 0.4, 0.6, 0.8):
        train(0, f"w{sigma}")
    run(net(detector="net:by_sigma", sigma=[0.2, 0.4, 0.6]), "a.zarr")
    train(1, f"w{retrained}")
    with pytest.raises(sweep.InputError, match=f"sigma={retrained}"):
        run(net(detector="net:by_sigma", sigma=0.8), "a.zarr")


@pytest.mark.parametrize("axis", AXES)
def test_old_probes_are_asked_when_the_grid_has_moved_on(run, axis):
    run(bpsk(**{axis: f"net:{axis}"}), "a.zarr")
    moved = bpsk(**{axis: f"net:{axis}"}, n=4, p=0.5, sigma=0.1)
    train(1)
    with refused(f"{axis} net:{axis}"):
        run(moved, "a.zarr")
    train(0)
    run(moved, "a.zarr")
    assert [probe.ensemble[1] for probe in probes("a.zarr")] == [4, 6]


def test_a_changed_matrix_type_is_named_and_not_the_detector_on_it(run):
    def matched(A, y):
        return np.where(y @ A > 0, 1, -1)

    run(bpsk(matrix_type="net:matrix_type", detector=matched), "a.zarr")
    train(1)
    with refused("matrix_type net:matrix_type"):
        run(bpsk(matrix_type="net:matrix_type", detector=matched), "a.zarr")
    run(bpsk(detector=matched), "a.zarr")  # which cannot make those matrices, and does without


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("axis", ["detector", "strategy"])
def test_the_few_matrices_of_a_file_are_enough(run, axis, count):
    np.save("a.npy", np.random.default_rng(0).normal(size=(count, 7, 6)))
    keys = bpsk(**{axis: f"net:{axis}"}, matrix_type="file(a.npy, axis=0)")
    run(keys, "a.zarr")
    run(keys | {"trials": 6}, "a.zarr")
    train(0, change=lambda w: w[::-1])
    with refused(f"{axis} net:{axis}"):
        run(keys, "a.zarr")


def test_the_number_of_probes_is_bounded(run):
    def told(A, y, sigma):
        return np.ones((len(y), A.shape[1]))

    for start in range(1, 6):
        run(bpsk(detector=told, sigma=start + np.arange(10) / 10), "a.zarr")
        assert len(probes("a.zarr")) == min(4 * start, 16)


def test_a_probe_keeps_to_what_a_detector_declares(run):
    def genie(A, y, x, constellation, p):
        assert A.shape[1:] == (3, 5)
        assert len(A) <= 2
        assert (y.shape[2:], x.shape[2:], len(constellation), p) == ((2, 3), (2, 5), 8, 0.4)
        return x

    def weakest_first(A):
        assert A.shape == (8, 5)  # the taller matrix, as the channel is wide
        return np.argsort(np.linalg.norm(A, axis=0))

    declared = sweep.detector(genie, batched=3, ordered=True, reference=True)
    grid = {"tx": 5, "rx": 3, "active": 2, "slots": 2, "constellation": "8psk"}
    keys = users(detector=declared, strategy=weakest_first, **grid)
    run(keys, "a.zarr")
    assert {probe.axis for probe in probes("a.zarr")} == {"detector", "strategy"}
    run(keys | {"matrices": 20}, "a.zarr")


def test_the_questions_never_change(run):
    """Stored answers are compared with new ones, so the questions are part of the format."""

    def fixed(n):
        return np.eye(n) + np.tri(n)

    def matched(A, y):
        z = y @ A.conj()
        return (np.sign(z.real) + 1j * np.sign(z.imag)) / 2**0.5

    def by_norm(A):
        return np.argsort(np.linalg.norm(A, axis=0))

    run(users(matrix_type=["rayleigh", fixed], detector=matched, strategy=by_norm), "a.zarr")
    first = {(probe.axis, probe.ensemble[0]): probe.answers for probe in probes("a.zarr")}
    assert first["detector", "rayleigh"][:40:8] == [[62210], [43063], [15546], [42814], [26913]]
    assert first["strategy", "rayleigh"][:4] == [[23756], [43130], [1713], [61405]]
    assert first["matrix_type", "fixed"] == [[11062, 5.477226, -0.8224853, -12.6512, 5.591312]]


def test_a_slow_function_gets_a_shorter_probe(run):
    def slow(A, y):
        time.sleep(0.01)
        return np.where(y @ A > 0, 1, -1)

    run(bpsk(detector=slow), "a.zarr")
    (probe,) = probes("a.zarr")
    assert len(probe.answers) <= 64
    run(bpsk(detector=slow, matrices=4), "a.zarr")
    assert probes("a.zarr") == [probe]


# Where the probes are asked, and what becomes of a function that fails on one


def test_a_finished_store_needs_no_cluster_and_is_not_written_to(run, folder):
    for sigma in range(1, 8):
        train(0, f"w{sigma}.0")
    run(net(detector="net:by_sigma", sigma=list(range(1, 8))), "a.zarr")
    before = snapshot(folder / "a.zarr")
    part = prepare(net(detector="net:by_sigma", sigma=[2, 4]))  # cells that have no probe
    assert complete(part, folder / "a.zarr", opener=None, observer=Observer()).values == 0
    assert snapshot(folder / "a.zarr") == before


def test_a_function_that_runs_only_on_workers_is_checked_there(run, caplog):
    first = run(net(detector="net:on_workers"), "a.zarr")
    train(1)
    xr.testing.assert_equal(run(net(detector="net:on_workers"), "a.zarr"), first)
    assert "net:on_workers was not checked" in caplog.text
    with refused("detector net:on_workers"):
        run(net(detector="net:on_workers", matrices=5), "a.zarr")


def test_worker_processes_a_rerun_and_a_dry_run_agree(cli):
    keys = bpsk(**{axis: f"net:{axis}" for axis in AXES})
    command("run", write_workflow(Path("a.toml"), keys), "--workers", 1)
    assert "Nothing to do" in cli("run", "a.toml").err
    cli("run", "a.toml", "--dry-run")
    train(1)
    assert "has changed" in cli("run", "a.toml", code=2).err
    assert "has changed" in cli("run", "a.toml", "--dry-run", code=2).err


def test_ctrl_c_ends_the_wait_for_workers(folder):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False),
    ):
        arguments = [
            write_workflow(Path("a.toml"), net()),
            "--scheduler",
            cluster.scheduler_address,
        ]
        with subprocess.Popen(
            [*SWEEP, "run", *arguments], stderr=subprocess.PIPE, text=True
        ) as run:
            assert any("waiting for workers" in line for line in run.stderr)
            run.send_signal(signal.SIGINT)
            assert "Interrupted" in run.stderr.read()
    assert not os.path.lexists("a.zarr")


def test_a_function_that_fails_only_on_its_probe_runs_with_a_notice(run, caplog):
    def exacting(A, y):
        x = np.sign(y @ np.linalg.inv(A).T)
        assert np.allclose(x @ A.T, y, atol=1e-6), "too noisy"
        return x

    assert (run(bpsk(detector=exacting, sigma=1e-9), "a.zarr").ber == 0).all()
    assert "no probe of the detector exacting" in caplog.text
    assert "too noisy" in caplog.text
    assert not probes("a.zarr")


def test_a_function_that_cannot_be_checked_computes_nothing_and_stops_no_other(run):
    train(0, "w0.2")
    run(net(detector=["net:by_sigma", "bb"], sigma=0.2), "a.zarr")
    Path("w0.2.h5").rename("away.h5")
    train(1, "w0.4")
    more = net(detector=["net:by_sigma", "bb"], sigma=0.4)
    with pytest.raises(sweep.SweepError, match=r"may have changed.*w0\.2\.h5"):
        run(more, "a.zarr")
    assert plain("a.zarr").matrices_done.squeeze().values.tolist() == [[3, 3], [0, 3]]
    assert len(probes("a.zarr")) == 1
    Path("away.h5").rename("w0.2.h5")
    assert (run(more, "a.zarr").matrices_done == 3).all()


def test_a_function_whose_cells_are_done_need_not_run_any_more(run, caplog):
    train(0, "w0.2")
    run(net(detector="net:by_sigma", sigma=0.2), "a.zarr")
    Path("w0.2.h5").unlink()
    assert (run(net(detector=["net:by_sigma", "rb"], sigma=0.2), "a.zarr").matrices_done == 3).all()
    assert "net:by_sigma was not checked" in caplog.text


@pytest.mark.parametrize("axis", AXES)
def test_a_plug_in_with_no_result_may_be_retrained(run, interrupt, axis):
    keys = bpsk(**{axis: f"net:{axis}"})
    with interrupt(0):
        run(keys, "a.zarr")
    assert probes("a.zarr")
    train(1)
    run(keys, "a.zarr")
    train(0)
    with refused(f"{axis} net:{axis}"):
        run(keys, "a.zarr")


# The life of a store


def test_results_count_before_their_summary_is_written(run, monkeypatch):
    monkeypatch.setattr(Round, "_save", lambda self, summary_seconds: self._writer.save(0))
    run(net(), "a.zarr")
    assert not open_store(Path("a.zarr")).summary("matrices_done").any()
    train(1)
    with refused():
        run(net(), "a.zarr")


@pytest.mark.parametrize("per_matrix", [True, False])
def test_probes_survive_growth_damage_and_merging(run, cli, per_matrix):
    run(net(per_matrix=per_matrix), "a.zarr")
    expected = probes("a.zarr")
    other = bpsk(per_matrix=per_matrix, sigma=0.9)  # which does not name the plug-in
    run(other, "a.zarr")
    next(path for path in Path("a.zarr/ber").rglob("*0") if path.is_file()).unlink()
    run(other, "a.zarr")
    shutil.rmtree("a.zarr/.sweep/commits")
    run(other, "a.zarr")
    cli("verify", "a.zarr")
    cli("merge", "a.zarr", "-o", "b.zarr")
    assert probes("b.zarr") == expected != []


def test_damaged_probes_are_asked_anew(run, cli):
    run(net(), "a.zarr")
    Path("a.zarr/.sweep/probes").write_bytes(b"damaged")
    assert ".sweep/probes" in cli("verify", "a.zarr", code=1).out
    run(net(), "a.zarr")
    cli("verify", "a.zarr")
    train(1)
    with refused():
        run(net(), "a.zarr")


def test_new_cells_that_are_saved_apart_have_their_probes(run, interrupt, shrink, monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_STORE_BYTES", 0)
    run(bpsk(), "a.zarr")
    shrink(task_seconds=1e-4)
    both = bpsk(detector=["rb", "net:detector"])
    with interrupt(1):
        run(both, "a.zarr")
    assert probes("a.zarr/.sweep/growth")
    assert not probes("a.zarr")
    train(1)
    with refused():
        run(both, "a.zarr")
    train(0)
    run(both, "a.zarr")
    assert probes("a.zarr")


def test_a_released_store_gains_probes_when_it_is_migrated(run, tasks):
    with zipfile.ZipFile(Path(__file__).with_name("format3_plugins.zip")) as archive:
        archive.extractall()
    assert not probes("calling.zarr")
    run("calling.toml", "calling.zarr")
    assert not tasks
    probed = {probe.plugin for probe in probes("calling.zarr")}
    assert probed == set(prepare("calling.toml").plugins)
    more = Path("calling.toml").read_text().replace("matrices = 3", "matrices = 4")
    Path("calling.toml").write_text(more)
    assert (run("calling.toml", "calling.zarr").matrices_done == 4).all()


def test_stores_of_different_weights_do_not_merge(run, cli):
    run(net(sigma=0.2), "a.zarr")
    run(net(sigma=0.4), "b.zarr")
    cli("merge", "a.zarr", "b.zarr", "-o", "ab.zarr")
    train(1)
    run(net(sigma=0.6), "c.zarr")
    assert "between ab.zarr and c.zarr" in cli("merge", "c.zarr", "-o", "ab.zarr", code=2).err


def test_a_detector_gets_no_probe_on_the_matrices_of_a_function_that_may_have_changed(
    run, tmp_path
):
    file = tmp_path / "gain.bin"

    def faded(n, rng):
        gain = np.memmap(file, float)[0]
        if gain != 1 and n == 4:
            raise ValueError("no such channel")
        return rng.normal(size=(n, n)) + gain * np.eye(n)

    def matched(A, y):
        return np.where(y @ A > 0, 1, -1)

    keys = {"matrix_type": faded, "M": 1, "strategy": "none", "detector": matched}
    np.ones(1).tofile(file)
    run(workflow(**keys, n=4), tmp_path / "a")
    np.full(1, -3.0).tofile(file)
    with pytest.raises(sweep.SweepError, match="no such channel"):
        run(workflow(**keys, n=5), tmp_path / "a")
    np.ones(1).tofile(file)
    assert (run(workflow(**keys, n=5), tmp_path / "a").matrices_done == 12).all()
