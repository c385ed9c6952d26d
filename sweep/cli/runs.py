"""`sweep run` and `sweep workflows`, and the options that choose a cluster."""

import shlex
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sweep.commands.messages import amount, duration, say
from sweep.errors import InputError, unknown

if TYPE_CHECKING:
    from sweep.engine.clusters import Opener
    from sweep.engine.estimate import Estimate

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

    began, path = time.monotonic(), (store or Path(f"{Path(workflow).stem}.zarr")).expanduser()
    with Display() as display:
        display.step("Reading the workflow")
        from sweep.engine.warmup import announcing_compilation
        from sweep.workflow.preparation import prepare

        with announcing_compilation(display):
            study = prepare(workflow)
            opener, threads = choose_cluster(workers, scheduler, cluster)
            if dry_run:
                from sweep.engine.estimate import estimate

                found = estimate(study, path, threads, display)
            else:
                from sweep.engine.driver import complete

                outcome = complete(study, path, opener, display)
    if dry_run:
        return _print_estimate(found, bool(study.request.stop))
    if outcome.values:
        values = f"{outcome.values:,} value{'s' * (outcome.values > 1)}"
        say(f"Computed {values} in {duration(time.monotonic() - began)}.")
    elif not outcome.failures:
        say("Nothing to do: the store has it all.")
    from sweep.report.tables import brief
    from sweep.store.advice import asked_by, unreliable_advice
    from sweep.store.results import open_for_report

    stored = open_for_report(path)
    asked = stored.sel({str(dim): list(study.request.axis(str(dim))) for dim in stored.dims})
    print(brief(asked))
    if advice := unreliable_advice(asked, asked_by(study.request, asked)):
        say(advice)
    print(f"Store: {path}")
    return outcome.raise_failures()


def choose_cluster(
    workers: int | None, scheduler: str | None, cluster: str | None
) -> tuple["Opener", int]:
    """How to open the cluster that the options name, and about how many threads it will have."""
    from sweep.engine.clusters.local import local_pool, read_workers

    if sum(option is not None for option in (workers, scheduler, cluster)) > 1:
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


def _print_estimate(estimate: "Estimate", stops: bool) -> None:
    seconds, size = estimate.core_seconds, amount(estimate.store_bytes)
    print(f"cells       {estimate.cells:,}")
    print(f"work left   {estimate.values_left:,} of {estimate.values:,} values (cells x matrices)")
    print(f"detections  {estimate.detections_left:,}")
    print(f"tasks       {estimate.tasks:,}")
    if estimate.store_bytes > 2 * estimate.summary_bytes:
        size += f"B, or with per_matrix = false {amount(estimate.summary_bytes)}"
    print(f"store size  {size}B")
    print(f"core-hours  {seconds / 3600:.3g} ({duration(seconds)} on one core like this one)")
    if stops:
        print("These are upper limits: with [stop], cells may end before `matrices`.")


def interruption_message(arguments: list[str]) -> str:
    """What to say when the command with these arguments is interrupted."""
    if arguments[:1] not in (["run"], ["paper"]) or "--dry-run" in arguments:
        return "Interrupted."
    return f"Interrupted. What had arrived is saved. To resume:\n  sweep {shlex.join(arguments)}"


def workflows(
    name: Annotated[
        str | None, typer.Argument(help="Print this file: `sweep workflows NAME > mine.toml`.")
    ] = None,
) -> None:
    """List the built-in workflows and cluster files, or print one to copy."""
    from sweep.workflow.files import shipped

    kinds = {
        "Workflows": shipped("workflow"),
        "Cluster files": shipped("cluster") | shipped("cluster", ".sbatch"),
    }
    files = {key: path for kind in kinds.values() for key, path in kind.items()}
    if name is None:
        for title, kind in kinds.items():
            print(f"{title}:")
            for key, path in kind.items():
                headline = next(x for x in path.read_text().splitlines() if x.startswith("# "))
                print(f"  {key:22}{headline[2:]}")
    elif Path(name).stem in files:
        print(files[Path(name).stem].read_text(), end="")
    else:
        raise InputError(unknown("built-in file", name, files))
