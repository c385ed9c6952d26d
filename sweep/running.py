"""The public function `sweep.run`, which does from Python what `sweep run` does in a shell."""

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


def run(
    workflow: WorkflowLike,
    store: str | os.PathLike[str] | None = None,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Compute what a store lacks of a workflow, and return the store's summary.

    A workflow describes a sweep: a grid of cells, and the matrices and trials that each cell gets.
    A store is the Zarr folder that holds the results. An interrupt saves what has arrived, and the
    same call then resumes the work.

    Parameters
    ----------
    workflow : str, path, dict or Workflow
        The path of a TOML file, the name of a built-in workflow, a dict of such a file's keys, or
        a `Workflow`.
    store : str or path, optional
        The folder for the results, which may hold some already. With no store, only the returned
        dataset is kept.
    client : distributed.Client, optional
        The Dask cluster on which the tasks run. By default, they run on local threads.
    workers : int, optional
        The number of local threads, if there is no `client`. By default, there is one for each
        core.
    progress : bool, default False
        Whether to show a bar, in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        The summary of every cell in the store, as `open_results` gives it.

    Raises
    ------
    InputError
        If the input is bad. Nothing has been written then.
    SweepError
        If some work could not be done. The store keeps the rest.

    Warns
    -----
    RuntimeWarning
        Once, if cells of this workflow are unreliable. Other notices go to the logger "sweep", or
        with `progress` to stderr.

    Examples
    --------
    >>> import sweep
    >>> grid = dict(matrix_type="type2", n=4, M=2, p=0.3, sigma=[1, 2], strategy="lsp")
    >>> results = sweep.run(dict(matrices=10, trials=0, grid=grid))
    >>> results.matrices_done.squeeze().values
    array([[10, 10],
           [10, 10]])
    """
    from sweep.store.advice import asked_by, unreliable_advice
    from sweep.store.results import open_results

    if client is not None and workers is not None:
        raise InputError("give client or workers, not both")
    if not isinstance(store, str | os.PathLike | None) or store == "":
        raise InputError(f"store must be the path of a folder, not {store!r}")
    open_cluster: Opener = partial(local_pool, read_workers(workers))
    if client is not None:
        open_cluster = partial(client_pool, client)
    with ExitStack() as cleanup:
        observer = cleanup.enter_context(Display(keep=True)) if progress else _LoggingObserver()
        observer.step("Reading the workflow")
        study = prepare(workflow)
        path = Path(cleanup.enter_context(TemporaryDirectory()) if store is None else store)
        is_kept = store is not None
        outcome = complete(study, path.expanduser(), open_cluster, observer, is_kept)
        outcome.raise_failures()
        results = open_results(path)
    advice = unreliable_advice(results, asked_by(study.request, results))
    if advice:
        warnings.warn(advice, RuntimeWarning, stacklevel=2)
    return results


class _LoggingObserver(Observer):
    """An observer that shows no progress, and sends the engine's notices to the logger "sweep"."""

    def note(self, message: str) -> None:
        logging.getLogger("sweep").warning(message)
