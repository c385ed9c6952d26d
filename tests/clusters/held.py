"""A sweep that stops halfway until a test lets it go on."""

import json

import numpy as np

from tests.support import SWEEP, plain, workflow, write_workflow

PLUGIN = '''
import json, os, socket, time, traceback
from pathlib import Path

import numpy as np


def by_norm(A):
    """Waits at the gate, if there is one, with the larger matrices. Probes go through."""
    is_probe = any(Path(frame.filename).name == "probes.py" for frame in traceback.extract_stack())
    if "GATE" in os.environ and A.shape[1] == 5 and not is_probe:
        wait(Path(os.environ["GATE"]))
    return np.argsort(np.linalg.norm(A, axis=0))


def wait(gate):
    from distributed import get_worker
    from threadpoolctl import threadpool_info

    if not (gate / "open").exists():
        facts = {
            "host": socket.gethostname(),
            "job": os.environ.get("SLURM_JOB_ID"),
            "blas": max(pool["num_threads"] for pool in threadpool_info()),
        }
        draft = gate / f"{facts['host']}-{os.getpid()}.draft"
        draft.write_text(json.dumps(facts))
        draft.rename(draft.with_suffix(".json"))
    while not (gate / "open").exists() and get_worker().status.name == "running":
        time.sleep(0.05)
'''


class Held:
    """The files of that sweep. Those in `home` are for the driver alone."""

    def __init__(self, folder):
        self.home, self.gate = folder / "home", folder / "gate"
        self.home.mkdir()
        self.gate.mkdir()
        self.store, self.env = self.home / "held.zarr", {"GATE": str(self.gate)}
        (self.home / "mine.py").write_text(PLUGIN)
        random = np.random.default_rng(0)
        np.save(self.home / "a.npy", random.normal(size=(60, 7, 4)))
        np.save(self.home / "b.npy", random.normal(size=(60, 7, 5)))
        grid = {"matrix_type": ["file(a.npy, axis=0)", "file(b.npy, axis=0)"], "n": None}
        keys = workflow(matrices=60, strategy=["none", "mine:by_norm"], **grid)
        self.workflow = write_workflow(self.home / "held.toml", keys)

    def start(self, machine, *options, limits=None, **env):
        """Run the driver, after the shell command `limits`."""
        command = *SWEEP, "run", self.workflow, *options
        if limits:
            command = "sh", "-c", f'{limits}; exec "$@"', "sh", *command
        return machine.start(*command, folder=self.home, **self.env, **env)

    def waiting(self, key="host"):
        """One fact of each worker that has come to the gate."""
        return [json.loads(path.read_text())[key] for path in self.gate.glob("*.json")]

    def open(self):
        (self.gate / "open").touch()

    def done(self):
        """The values in the store."""
        return int(plain(self.store).matrices_done.sum())
