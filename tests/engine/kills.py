"""Kill real runs with SIGKILL at seeded moments, and see what that cost."""

import json
import os
import random
import subprocess
import sys
import zipfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep.engine.status import status
from sweep.store.opening import open_store
from sweep.store.tallies import stretches
from sweep.store.transactions import Folder
from tests.support import plain, users, workflow, write_workflow

ROOT = Path(__file__).parents[2]
_MATRICES = 512  # at most, in any story


class Story(NamedTuple):
    """The workflows that are run into one store in turn, or a released store: "archive/name"."""

    stages: list | str
    task_seconds: float = 0.003


def growing(**keys):
    """Create a store, raise its trials, add a sigma, and then raise everything at once."""
    return Story(
        [
            workflow(matrices=30, trials=1000, **keys),
            workflow(matrices=30, trials=2000, **keys),
            workflow(matrices=30, trials=2000, sigma=[0.2, 0.4, 0.6], **keys),
            workflow(matrices=45, trials=2500, sigma=[0.2, 0.4, 0.6, 0.8], **keys),
        ]
    )


def gaining_axes(**keys):
    """A store of the complex model gains the axes slots and csi, and then more of everything."""
    keys |= {"p": 0.5, "detector": ["rb", "mmse", "ep"]}
    csi = ["perfect", "error(db=-10)"]
    return Story(
        [
            users(matrices=30, trials=100, **keys),
            users(matrices=30, trials=100, slots=[1, 2], **keys),
            users(matrices=45, trials=150, slots=[1, 2], csi=csi, **keys),
        ]
    )


@contextmanager
def victims(folder):
    """Yields a function that makes one run of tests.engine.victim."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    env = os.environ | {"TMPDIR": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen([sys.executable, "-m", "tests.engine.victim"], env=env, **options) as it:

        def run(**order):
            print(json.dumps(order, default=str), file=it.stdin, flush=True)
            ending = json.loads(it.stdout.readline())
            assert "crash" not in ending, ending["crash"]
            return ending

        yield run


def cell_key(labels):
    """The same before and after a store has gained the axes csi and slots."""
    return frozenset(labels.items() - {("csi", "perfect"), ("slots", 1)})


def holdings(store):
    """What is committed, by a cell's labels: for each matrix whether it is analysed, its trials,
    and its trials with all of this format's counts, even if they are not yet shown.
    """
    if not Folder(store).holds_store():
        return {}
    home, found = open_store(store), {}
    for stored in filter(None, (home, home.growth)):
        assert not stored.check().damage, stored.damage
        layout = stored.layout
        for box in layout.boxes():
            tally, held = stored.tally(box), np.zeros((layout.box_cells, 3, _MATRICES), np.int64)
            for matrices in stretches([tally.main.coverage, tally.earlier.coverage]):
                main = tally.main.coverage.at(matrices.start)
                trials = np.maximum(main["trials"], tally.earlier.trials(matrices))
                rows = main["analysed"], trials, main["trials"] * ~main["outdated"]
                held[:, :, matrices.start : matrices.stop] = np.stack(rows, 1)[..., None]
            for matrix, counts in tally.partial.items():
                held[:, 2, matrix] = np.maximum(held[:, 2, matrix], counts["trials"])
            cells = np.flatnonzero(held.any(axis=(1, 2)))
            for labels, one in zip(layout.labels(box, cells), held[cells], strict=True):
                key = cell_key(labels)
                found[key] = np.maximum(found.get(key, 0), one)
    return found


def check_nothing_is_lost(store, before, receipts):
    """Returns the holdings: no less than `before`, with every job whose save had returned."""
    now = holdings(store)
    for labels, held in before.items():
        assert (now[labels][:2] >= held[:2]).all(), labels
    for cells, first, last, analysed, trials in map(json.loads, receipts.read_text().splitlines()):
        for labels in map(cell_key, cells):
            assert ((analysed, trials) <= now[labels][::2, first:last].T).all(), labels
    return now


def check_labels(store, reference):
    """Plain xarray opens a store that was just killed, and shows values under the right labels."""
    if not (store / "zarr.json").exists():
        return
    root = xr.open_zarr(store, chunks=None)
    gained = {"csi", "slots"} & (reference.sizes.keys() - root.sizes.keys())
    reference = reference.isel(dict.fromkeys(gained, 0))  # where they have their defaults
    if "matrix" not in reference.dims:
        assert (root.matrices_done <= reference.matrices_done).all()
        return
    seen = xr.open_zarr(store, group="per_matrix", chunks=None).log_sp.load()
    assert ((seen == reference.log_sp) | seen.isnull()).all()


def contents(store):
    """The groups of a store, innermost last."""
    return [plain(store, g) for g in (None, "per_matrix") if not g or (store / g).exists()]


class Ordeal:
    """One story: told once undisturbed, and then any number of times under kills."""

    def __init__(self, story, folder, run):
        self._story, self._folder, self._run = story, folder, run
        self._receipts = folder / "receipts"
        store, stages = self._begin(folder / "undisturbed")
        self._changes = [self._attempt(stage, store)["changes"] for stage in stages]
        self.reference = contents(store)
        self.size = sum(4096 + path.stat().st_size for path in store.rglob("*") if path.is_file())

    def survive(self, folder, seed, kills_a_stage, make_room=None):
        """Counts the kills and failed writes. `make_room(bytes or None)` sizes the free disk."""
        rng, events = random.Random(seed), Counter()
        store, stages = self._begin(folder)
        held = holdings(store)
        for stage, changes in zip(stages, self._changes, strict=True):
            self._receipts.write_text("")
            for turn in range(1, kills_a_stage + 1):
                change = rng.choice(sorted(changes))
                number = rng.randrange(-(-changes[change] // turn))  # ever less is left to do
                if make_room:
                    make_room(int(rng.random() * 0.6 * self.size))
                ending = self._attempt(stage, store, change=change, number=number)
                if make_room:
                    make_room(None)
                if "changes" in ending:
                    break
                if "error" in ending:
                    assert make_room, ending["error"]
                    assert "No space left on device" in ending["error"], ending["error"]
                events.update(ending.keys())
                held = check_nothing_is_lost(store, held, self._receipts)
                check_labels(store, self.reference[-1])
            # Half of the stages are left unfinished, for the next one to take over.
            if stage == stages[-1] or rng.random() < 0.5:
                ending = self._attempt(stage, store)
                assert "changes" in ending, ending
            held = check_nothing_is_lost(store, held, self._receipts)
        self._check_the_end(store)
        return events

    def _begin(self, folder):
        folder.mkdir()
        if isinstance(self._story.stages, str):
            fixture, name = self._story.stages.split("/")
            with zipfile.ZipFile(ROOT / f"tests/store/{fixture}.zip") as archive:
                archive.extractall(folder)
            return folder / f"{name}.zarr", [folder / f"{name}.toml"]
        files = (self._folder / f"{i}.toml" for i in range(len(self._story.stages)))
        return folder / "a.zarr", list(map(write_workflow, files, self._story.stages))

    def _attempt(self, stage, store, **kill):
        order = {"receipts": self._receipts, "seconds": self._story.task_seconds}
        return self._run(workflow=stage, store=store, **order, **kill)

    def _check_the_end(self, store):
        assert status(store).complete
        for found, expected in zip(contents(store), self.reference, strict=True):
            xr.testing.assert_equal(found, expected)
            for name in (name for name in expected if expected[name].dtype.kind == "f"):
                assert found[name].values.tobytes() == expected[name].values.tobytes(), name
        left = ("staging", "dropped", "growth", "ready")
        assert not [path for path in store.rglob("*") if path.name.startswith(left)]
