"""The subcommands `sweep run` and `sweep workflows`, and the options that choose a cluster.

A workflow is a TOML file that describes a sweep, and a store is the Zarr folder that holds its
results. A cell is one point of the sweep's grid, and a value is the result of one cell on one
matrix. A subcommand's docstring is its `--help` text, and its imports wait until it runs.
"""

import shlex
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sweep.commands.messages import amount, duration, plural, say
from sweep.errors import InputError, unknown

if TYPE_CHECKING:
    from sweep.engine.clusters import Opener
    from sweep.engine.estimate import Estimate
    from sweep.workflow.request import Request

# The options that choose a cluster, which `sweep paper` takes too. At most one may be given.
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local workers. By default, one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Dask scheduler that runs there.")
]
Cluster = Annotated[
    str | None, typer.Option(metavar="FILE", help="Start workers as batch jobs, as this file says.")
]


def run(
    workflow: Annotated[str, typer.Argument(help="A TOML file, or a name from `sweep workflows`.")],
    store: Annotated[
        Path | None, typer.Option(help="Where results go. By default, ./WORKFLOW.zarr.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Estimate the work, and write nothing.")
    ] = False,
) -> None:
    """Compute what a store still lacks of a workflow."""
    from sweep.commands.progress import Display

    began = time.monotonic()
    path = (store or Path(f"{Path(workflow).stem}.zarr")).expanduser()
    with Display() as display:
        display.step("Reading the workflow")  # This comes first, as the imports below are slow.
        from sweep.engine.warmup import announcing_compilation
        from sweep.workflow.preparation import prepare

        with announcing_compilation(display):
            study = prepare(workflow)
            open_cluster, threads = choose_cluster(workers, scheduler, cluster)
            if dry_run:
                from sweep.engine.estimate import estimate

                work = estimate(study, path, threads, display)
            else:
                from sweep.engine.driver import complete

                outcome = complete(study, path, open_cluster, display)
    if dry_run:
        _print_estimate(work, may_stop_early=bool(study.request.stop))
        return
    if outcome.values:
        elapsed = duration(time.monotonic() - began)
        say(f"Computed {plural(outcome.values, 'value')} in {elapsed}.")
    elif not outcome.failures:
        say("Nothing to do: the store has it all.")
    _print_results(path, study.request)
    outcome.raise_failures()


def _print_estimate(estimate: "Estimate", may_stop_early: bool) -> None:
    """Print what `--dry-run` found out about the work that is left, and the store's size."""
    size = f"{amount(estimate.store_bytes)}B"
    if estimate.store_bytes > 2 * estimate.summary_bytes:
        size += f", or with per_matrix = false {amount(estimate.summary_bytes)}B"
    seconds = estimate.core_seconds
    print(f"cells       {estimate.cells:,}")
    print(f"work left   {estimate.values_left:,} of {estimate.values:,} values (cells x matrices)")
    print(f"detections  {estimate.detections_left:,}")
    print(f"tasks       {estimate.tasks:,}")
    print(f"store size  {size}")
    print(f"core-hours  {seconds / 3600:.3g} ({duration(seconds)} on one core like this one)")
    if may_stop_early:
        print("These are upper limits: with [stop], cells may end before `matrices`.")


def _print_results(store: Path, request: "Request") -> None:
    """Print a brief table of the cells that a workflow asked for, and advice on unreliable ones."""
    from sweep.report.tables import brief
    from sweep.store.advice import asked_by, unreliable_advice
    from sweep.store.results import open_for_report

    all_results = open_for_report(store)
    results = all_results.sel({str(dim): list(request.axis(str(dim))) for dim in all_results.dims})
    print(brief(results))
    advice = unreliable_advice(results, asked_by(request, results))
    if advice:
        say(advice)
    print(f"Store: {store}")


def workflows(
    name: Annotated[
        str | None, typer.Argument(help="Print this file: `sweep workflows NAME > mine.toml`.")
    ] = None,
) -> None:
    """List the built-in workflows and cluster files, or print one to copy."""
    from sweep.workflow.files import shipped

    sections = {
        "Workflows": shipped("workflow"),
        "Cluster files": shipped("cluster") | shipped("cluster", ".sbatch"),
    }
    if name is None:
        for title, files in sections.items():
            print(f"{title}:")
            for stem, path in files.items():
                print(f"  {stem:22}{_first_comment(path)}")
        return
    files = sections["Workflows"] | sections["Cluster files"]
    stem = Path(name).stem
    if stem not in files:
        raise InputError(unknown("built-in file", name, files))
    print(files[stem].read_text(), end="")


def _first_comment(path: Path) -> str:
    """Return the first line of comment in a built-in file, which says what the file is for."""
    comments = (line for line in path.read_text().splitlines() if line.startswith("# "))
    return next(comments).removeprefix("# ")


def choose_cluster(
    workers: int | None, scheduler: str | None, cluster: str | None
) -> tuple["Opener", int]:
    """Return a function that opens the cluster that the options name, and that cluster's size.

    With no option, the cluster is local and has a worker for each core. Nothing starts until the
    function is called. The size is a rough number of threads. For a scheduler, whose workers are
    not known yet, it is the size of a local cluster.

    Raise InputError if several options are given, or if the number or the cluster file is bad.
    """
    from sweep.engine.clusters.local import local_pool, read_workers

    given = [option for option in (workers, scheduler, cluster) if option is not None]
    if len(given) > 1:
        raise InputError("give one of --workers, --scheduler and --cluster")
    threads = read_workers(workers)
    if scheduler is not None:
        from sweep.engine.clusters.remote import scheduler_pool

        return partial(scheduler_pool, scheduler), threads
    if cluster is not None:
        from sweep.engine.clusters.batch.pool import batch_pool, read_cluster

        batch = read_cluster(cluster)
        return partial(batch_pool, batch), batch.threads
    return partial(local_pool, threads, from_command=True), threads


def interruption_message(arguments: list[str]) -> str:
    """Return what to say when a command is interrupted, with the way to resume it if it has one.

    `arguments` are the words that followed `sweep` on the command line.

    >>> print(interruption_message(["run", "my sweep.toml"]))
    Interrupted. What had arrived is saved. To resume:
      sweep run 'my sweep.toml'
    """
    can_resume = arguments[:1] in (["run"], ["paper"]) and "--dry-run" not in arguments
    if not can_resume:
        return "Interrupted."
    return f"Interrupted. What had arrived is saved. To resume:\n  sweep {shlex.join(arguments)}"
