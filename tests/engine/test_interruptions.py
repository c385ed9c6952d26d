"""Whatever happens to a run, running it again ends with the bits of an undisturbed one."""

import json
import os
import random
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from sweep.engine.status import status
from tests.engine import kills
from tests.support import (
    SWEEP,
    assert_same_bits,
    command,
    plain,
    unexpected,
    wait_until,
    workflow,
    write_workflow,
)

# A strategy that holds a run half done for as long as the file `hold` exists. Probes go through.
GATE = """
import os, time, traceback

def gate(A, sigma):
    is_probe = any(frame.filename.endswith("probes.py") for frame in traceback.extract_stack())
    while sigma > 0.5 and os.path.exists("hold") and not is_probe:
        open(f"worker-{os.getpid()}", "w").close()
        time.sleep(0.05)
    return list(range(A.shape[1]))
"""
HELD = workflow(strategy=["lsp", "gate:gate"])
ENDLESS = workflow(matrices=2, trials=10**12, n=20)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start `sweep run` in a process group of its own, and wait until it has saved something."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gate.py").write_text(GATE)
    (tmp_path / "hold").touch()
    started = []

    def launch(grid, *prefix):
        arguments = [
            *(prefix or SWEEP),
            "run",
            write_workflow(tmp_path / "a.toml", grid),
            "--workers",
            "2",
        ]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(arguments, text=True, start_new_session=True, **pipes))
        wait_until(lambda: (tmp_path / "a.zarr/zarr.json").exists())
        wait_until(lambda: plain("a.zarr").matrices_done.any())
        return started[-1]

    yield launch
    for process in started:
        for member in group(process):
            member.kill()
        process.communicate()


def group(process):
    """The live processes of the session that `process` began."""
    members = []
    for other in psutil.process_iter():
        try:
            if os.getsid(other.pid) == process.pid and other.status() != psutil.STATUS_ZOMBIE:
                members.append(other)
        except (ProcessLookupError, psutil.Error):
            pass
    return members


def resumes_to_the_same_bits(run, tmp_path):
    (tmp_path / "hold").unlink(missing_ok=True)
    run(tmp_path / "a.toml", "a.zarr")
    run(tmp_path / "a.toml", "undisturbed.zarr")
    assert_same_bits("a.zarr", "undisturbed.zarr")


@pytest.mark.parametrize(
    ("number", "grid"), [(signal.SIGINT, HELD), (signal.SIGTERM, ENDLESS)], ids=["held", "busy"]
)
def test_a_signal_saves_says_how_to_resume_and_leaves_no_process(
    run, start, tmp_path, number, grid
):
    process = start(grid)
    os.killpg(process.pid, number)
    _, said = process.communicate(timeout=60)
    assert process.returncode == 130
    assert unexpected(said) == [
        "Interrupted. What had arrived is saved. To resume:",
        f"  sweep run {tmp_path}/a.toml --workers 2",
    ]
    wait_until(lambda: not group(process), 20)
    state = status(tmp_path / "a.zarr")
    assert (state.complete, state.writer, state.failures) == (False, None, [])
    if grid is HELD:
        resumes_to_the_same_bits(run, tmp_path)


def test_readers_are_served_a_second_writer_is_not_and_a_dead_one_is_forgotten(
    run, cli, start, tmp_path
):
    process = start(HELD)
    assert f"in use by process {process.pid} on" in cli("run", "a.toml", code=2).err
    state = json.loads(cli("status", "a.zarr", "--json", code=1).out)
    assert 0 < state["values_done"] < state["values"]
    assert str(process.pid) in state["writer"]
    cli("verify", "a.zarr")
    cli("show", "a.zarr")
    process.kill()
    wait_until(lambda: not group(process), 20)
    resumes_to_the_same_bits(run, tmp_path)


def test_a_killed_worker_is_replaced(run, start, tmp_path):
    process = start(HELD)
    worker = wait_until(lambda: next(tmp_path.glob("worker-*"), None))
    os.kill(int(worker.name.split("-")[1]), signal.SIGKILL)
    (tmp_path / "hold").unlink()
    _, said = process.communicate(timeout=120)
    assert process.returncode == 0
    assert not unexpected(said)
    assert status(tmp_path / "a.zarr").complete
    resumes_to_the_same_bits(run, tmp_path)


@pytest.mark.parametrize("story", [kills.growing(), kills.gaining_axes(per_matrix=False)])
def test_seeded_kills_of_the_driver_lose_nothing(run, tmp_path, story):
    with kills.victims(tmp_path) as victim:
        ordeal = kills.Ordeal(story, tmp_path, victim)
        assert ordeal.survive(tmp_path / "killed", seed=0, kills_a_stage=2)["killed"] >= 3
    run(story.stages[-1], tmp_path / "at-once.zarr")
    assert_same_bits(tmp_path / "killed/a.zarr", tmp_path / "at-once.zarr")


def test_kills_during_the_migration_from_format_2_lose_nothing(tmp_path):
    with kills.victims(tmp_path) as victim:
        ordeal = kills.Ordeal(kills.Story("format2/sums", 0.02), tmp_path, victim)
        killed = seed = 0
        while killed < 3:  # a run can end before the moment that was drawn
            seed += 1
            killed += ordeal.survive(tmp_path / str(seed), seed, kills_a_stage=4)["killed"]


def test_the_disk_as_it_is_before_any_rename_resumes(run, tmp_path, monkeypatch, shrink):
    """A copy taken between two system calls is what kill -9 would leave there."""
    first, grown = workflow(matrices=8), workflow(matrices=8, trials=60, sigma=[0.2, 0.4, 0.6])
    store, copies, rng = tmp_path / "a.zarr", [], random.Random(0)
    run(grown, tmp_path / "reference")

    def copying(call):
        def wrapped(source, *rest, **options):
            turning_point = Path(source).name.startswith(("staging", "zarr.json", "files"))
            if "a.zarr" in str(source) and rng.random() < (0.5 if turning_point else 0.03):
                copies.append(shutil.copytree(store, tmp_path / f"copy{len(copies)}"))
            return call(source, *rest, **options)

        return wrapped

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        run(first, store)
        run(grown, store)
    assert len(copies) > 10
    reference = plain(tmp_path / "reference", "per_matrix")
    for copy in copies:
        kills.check_labels(copy, reference)
        kills.holdings(copy)
        run(grown, copy)
        assert_same_bits(copy, tmp_path / "reference")


def test_a_write_that_fails_leaves_a_store_that_resumes(run, tmp_path):
    grid = workflow(matrices=3000, trials=0)
    path, store = write_workflow(tmp_path / "a.toml", grid), tmp_path / "a.zarr"
    run(grid, tmp_path / "reference")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    said = command("run", path, "--store", store, code=1, preexec_fn=limit).stderr
    assert "File too large" in said
    command("verify", store)
    run(grid, store)
    assert_same_bits(store, tmp_path / "reference")


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")
@pytest.mark.parametrize("size", ["64k", "400k"], ids=["creating", "writing"])
def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(run, tmp_path, size):
    grid = workflow(matrices=3000, trials=0)
    write_workflow(tmp_path / "a.toml", grid)
    run(grid, tmp_path / "reference")
    script = f"""
        mkdir disk && mount -t tmpfs -o size={size} tmpfs disk || exit 9
        "$@" run a.toml --store disk/a.zarr; echo "first: $?"
        mount -o remount,size=10m disk
        "$@" run a.toml --store disk/a.zarr && cp -r disk/a.zarr .
    """
    shell = ["unshare", "--mount", "sh", "-c", script, "sh", *SWEEP]
    done = subprocess.run(shell, cwd=tmp_path, capture_output=True, text=True)
    assert "first: 1" in done.stdout, done.stderr
    assert "No space left on device" in done.stderr
    assert "Traceback" not in done.stderr
    assert_same_bits(tmp_path / "a.zarr", tmp_path / "reference")
