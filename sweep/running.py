"""`sweep.run`: a sweep from Python."""

import logging
import os
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from sweep.commands.progress import Display
from sweep.engine.clusters import Opener
from sweep.engine.clusters.local import local_pool, read_workers
from sweep.engine.clusters.remote import client_pool
from sweep.engine.driver import complete
from sweep.engine.events import Observer
from sweep.errors import InputError
from sweep.workflow.preparation import WorkflowLike, prepare

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


class _Logged(Observer):
    def note(self, message: str) -> None:
        logging.getLogger("sweep").warning(message)


def run(
    workflow: WorkflowLike,
    store: str | os.PathLike[str] | None = None,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Compute what `store` lacks of a workflow, and return the store's summary.

    `workflow` is a file's path, a built-in name, a dict of a file's keys, or a Workflow. With no
    `store`, only the returned dataset is kept. Tasks run on `client`, or else on `workers` local
    threads (by default, one a core). `progress` shows a bar, in a terminal or a notebook.

    Raises InputError before anything is written, and SweepError if some work could not be done.
    Warns once if cells of this workflow are unreliable. Other notices go to the logger "sweep".

    >>> grid = dict(matrix_type="type2", n=4, M=2, p=0.3, sigma=[1, 2], strategy="lsp")
    >>> run(dict(matrices=10, trials=0, grid=grid)).matrices_done.squeeze().values
    array([[10, 10],
           [10, 10]])
    """
    from sweep.store.advice import asked_by, unreliable_advice
    from sweep.store.results import open_results

    if client is not None and workers is not None:
        raise InputError("give client or workers, not both")
    if not isinstance(store, str | os.PathLike | None) or store == "":
        raise InputError(f"store must be the path of a folder, not {store!r}")
    opener: Opener = partial(local_pool, read_workers(workers))
    if client is not None:
        opener = partial(client_pool, client)
    with ExitStack() as stack:
        observer = stack.enter_context(Display(keep=True)) if progress else _Logged()
        observer.step("Reading the workflow")
        study = prepare(workflow)
        path = Path(stack.enter_context(TemporaryDirectory()) if store is None else store)
        complete(study, path.expanduser(), opener, observer, store is not None).raise_failures()
        results = open_results(path)
    if advice := unreliable_advice(results, asked_by(study.request, results)):
        warnings.warn(advice, RuntimeWarning, stacklevel=2)
    return results
