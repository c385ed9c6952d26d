"""The subcommands that look after stores: `sweep status`, `sweep verify` and `sweep merge`.

A store is the Zarr folder that holds the results of a sweep. A cell is one point of the sweep's
grid, and a value is the result of one cell on one matrix. A subcommand's docstring is its `--help`
text, and its imports wait until it runs.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sweep.engine.status import Status

# An argument and an option that subcommands in other modules take too.
Store = Annotated[Path, typer.Argument(help="A store that `sweep run` wrote.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def status(store: Store, as_json: AsJson = False) -> None:
    """Say how far a store is. Exits with 1 unless it is complete."""
    import sweep.engine.status

    state = sweep.engine.status.status(store.expanduser())
    if as_json:
        print(json.dumps(asdict(state), indent=2))
    else:
        for title, text in _status_lines(state):
            print(f"{title:11}{text}")
    raise typer.Exit(0 if state.complete else 1)


def _status_lines(state: "Status") -> list[tuple[str, str]]:
    """Return the title and the text of each line that `sweep status` prints."""
    from sweep.engine.failures import describe

    grid = " x ".join(f"{size} {dim}" for dim, size in state.sizes.items())
    samples = f"up to {state.matrices:,} matrices x {state.trials:,} trials a cell"
    if state.sampling == "rare":
        samples += ", rare sampling"
    if not state.per_matrix:
        samples += ", summary only"
    lines = [
        ("store", f"{state.store}: {'complete' if state.complete else 'incomplete'}"),
        ("grid", f"{grid}, seed {state.seed}"),
        ("samples", samples),
        ("cells", f"{state.cells_done:,} of {state.cells:,} done"),
        ("values", f"{state.values_done:,} of {state.values:,} done (cells x matrices)"),
    ]
    if state.writer:
        lines.append(("running", state.writer))
    if state.stopped:
        reasons = [f"{count:,} by {reason}" for reason, count in state.stopped.items()]
        lines.append(("stopped", ", ".join(reasons)))
    if state.cut_short:
        lines.append(("cut short", f"{state.cut_short:,} searches, which may be inexact"))
    if state.unreliable:
        lines.append(("unreliable", f"{state.unreliable:,} cells rest on too few matrices"))
    if state.lacks_measures:
        lines.append(("measures", "some are outdated: `sweep run` simulates their trials again"))
    if state.damaged:
        lines.append(("damaged", f"{len(state.damaged)} files: `sweep verify` names them"))
    for failure in state.failures:
        lines.append(("failed", describe(failure)))
    return lines


def verify(store: Store) -> None:
    """Check every file of a store against its checksum. Exits with 1 if one is damaged."""
    from sweep.store.opening import open_store

    stored = open_store(store.expanduser()).check()
    for key, fault in sorted(stored.damage.items()):
        print(f"{key}: {fault}")
    verdict = "`sweep run` recomputes what they held" if stored.damage else "the store is sound"
    print(f"{len(stored.folder.ledger):,} files checked, {len(stored.damage)} damaged: {verdict}.")
    raise typer.Exit(1 if stored.damage else 0)


def merge(
    stores: Annotated[list[Path], typer.Argument(help="Stores of one seed. They do not change.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A new store, or one to add them to.")
    ],
    rename_m: Annotated[
        bool, typer.Option("--rename-m", help="Call the stores' axis m rows in the output.")
    ] = False,
) -> None:
    """Join stores over different or overlapping grids, counting no sample twice."""
    from sweep.commands.progress import Display
    from sweep.engine import driver
    from sweep.engine.warmup import announcing_compilation

    with Display() as display, announcing_compilation(display):
        display.step("Merging")
        sources = [store.expanduser() for store in stores]
        driver.merge(sources, output.expanduser(), display, rename_m=rename_m)
    print(f"Store: {output}")
