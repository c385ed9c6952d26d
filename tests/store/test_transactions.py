"""File systems that lock badly, answer oddly or refuse, by stand-ins for their system calls."""

import errno
import fcntl
import itertools
import os
import shutil
import stat
from pathlib import Path
from threading import get_ident

import pytest
import zarr

import sweep
from sweep import tuning
from sweep.engine.status import status
from sweep.store import transactions
from sweep.store.opening import open_store
from sweep.store.schema import seal
from sweep.store.transactions import Folder
from tests.support import assert_same_bits, snapshot, workflow

CALLS = ("mkdir", "rename", "replace", "unlink", "rmdir", "listdir")


def pause_at(patch, step, action, only=lambda path: True):
    """Run `action` just before this thread's `step`-th system call. Returns a list of results."""
    steps, results, thread = itertools.count(), [], get_ident()  # Dask's threads list folders too

    def pausing(call):
        def wrapped(path, *rest, **options):
            if get_ident() == thread and only(str(path)) and next(steps) == step:
                results.append(action())
            return call(path, *rest, **options)

        return wrapped

    for name in CALLS:
        patch.setattr(os, name, pausing(getattr(os, name)))
    return results


def chunks_in(folder):
    return {key: folder.read(key) for key in folder.ledger if not key.startswith(".sweep")}


def write(path, name, commits):
    """Commit files that turn over, as in growing. Returns the acknowledged states, by number."""
    folder, states = Folder(path, durable=False, for_writing=True), {}
    try:
        folder.recover()
        for turn in range(commits):
            keys = (f"ser/c{'/.'[turn % 2]}{i}" for i in range(2))
            files = {key: seal(f"{name}{turn}".encode()) for key in keys}
            folder.commit(files.items(), replace_all=True)
            states[folder._base] = files
    except sweep.SweepError:
        return states, True
    return states, False


@pytest.mark.parametrize("commits", [1, 4])
def test_a_writer_paused_at_any_call_never_harms_one_that_overtakes_it(tmp_path, commits):
    for step in itertools.count():
        path = tmp_path / str(step)
        (path / ".sweep").mkdir(parents=True)
        with pytest.MonkeyPatch.context() as patch:
            second = pause_at(patch, step, lambda path=path: write(path, "second", commits))
            states, refused = write(path, "first", 3)
        if not second:
            break
        theirs, also_refused = second[0]
        assert not also_refused
        assert not states.keys() & theirs.keys()
        assert len(states) == 3 or refused
        latest = (states | theirs)[len(states) + len(theirs)]
        folder = Folder(path)
        assert chunks_in(folder) == latest
        assert {str(x.relative_to(path)) for x in path.glob("ser/**/*") if x.is_file()} == {*latest}
    assert step > 60


@pytest.mark.parametrize("step", [4, 40, 130, 200])
def test_without_flock_one_of_two_runs_is_refused_and_nothing_is_lost(run, tmp_path, step):
    store, first = tmp_path / "a.zarr", workflow(matrices=20)
    second = workflow(sigma=[0.2, 0.4, 0.6])
    run(workflow(matrices=5), store)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fcntl, "flock", lambda *_: None)
        saved = pause_at(patch, step, lambda: run(second, store), lambda path: "a.zarr" in path)
        with pytest.raises(sweep.SweepError, match="another run is writing"):
            run(first, store)
    assert not open_store(store).check().damage
    assert sweep.open_results(store).equals(saved[0])


def test_a_long_history_is_kept_as_a_short_chain_of_records(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "SMALL_LEDGER_FILES", 2)
    folder, files, lengths = Folder(tmp_path, durable=False), {}, []
    for turn in range(60):
        new = {f"ser/c.{(7 * turn + i) % 20}": seal(b"%d" % turn) for i in range(2)}
        folder.commit(new.items())
        files |= new
        reader = Folder(tmp_path)
        assert chunks_in(reader) == files
        lengths.append(len(list((tmp_path / ".sweep/commits").iterdir())))
    assert 1 < max(lengths) <= 12


@pytest.fixture(scope="module")
def sound(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("transactions") / "a.zarr"
    run(workflow(), path)
    return path


def failing(call, code, when):
    def wrapped(first, *rest, **options):
        if when(first):
            raise OSError(code, os.strerror(code))
        return call(first, *rest, **options)

    return wrapped


def test_stale_handles_are_asked_again(sound, monkeypatch):
    asked = set()

    def first_time(path):
        new = "a.zarr" in str(path) and str(path) not in asked
        asked.add(str(path))
        return new

    monkeypatch.setattr(transactions.time, "sleep", lambda seconds: None)
    for owner, name in ((Path, "open"), (os, "stat"), (os, "listdir")):
        monkeypatch.setattr(owner, name, failing(getattr(owner, name), errno.ESTALE, first_time))
    assert status(sound).complete
    assert len(asked) > 100


def test_folders_that_cannot_be_synced_or_locked_hold_a_store(run, sound, tmp_path, monkeypatch):
    def is_folder(descriptor):
        return stat.S_ISDIR(os.fstat(descriptor).st_mode)

    monkeypatch.setattr(os, "fsync", failing(os.fsync, errno.EINVAL, is_folder))
    monkeypatch.setattr(fcntl, "flock", failing(fcntl.flock, errno.ENOSYS, lambda _: True))
    run(workflow(), tmp_path / "a")
    assert_same_bits(tmp_path / "a", sound)


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        (errno.ENOSPC, "make room on the disk"),
        (errno.EDQUOT, "quota"),
        (errno.EMFILE, "ulimit -n"),
        (errno.EACCES, "right to write"),
        (errno.EIO, "file system works"),
    ],
)
def test_a_failed_write_gets_the_advice_that_fits(run, sound, tmp_path, code, advice):
    store = shutil.copytree(sound, tmp_path / "a")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", failing(os.fsync, code, lambda _: True))
        with pytest.raises(sweep.SweepError, match=advice) as error:
            run(workflow(trials=41), store)
    assert ("room on the disk" in str(error.value)) == (code == errno.ENOSPC)
    assert_same_bits(store, sound)
    assert len(snapshot(store)) == len(snapshot(sound))


def test_neither_zarrs_settings_nor_an_odd_name_matter(run, sound, tmp_path):
    with zarr.config.set({"default_zarr_format": 2}):
        assert run(workflow(), tmp_path / "run::2.zarr").equals(sweep.open_results(sound))
        values = sweep.open_results(tmp_path / "run::2.zarr", per_matrix=True)
        assert values.equals(sweep.open_results(sound, per_matrix=True))
