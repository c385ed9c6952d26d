"""`sweep status`, `sweep verify` and `sweep merge`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

Store = Annotated[Path, typer.Argument(help="A store that `sweep run` wrote.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def status(store: Store, as_json: AsJson = False) -> None:
    """Say how far a store is. Exits with 1 unless it is complete."""
    from sweep.engine import status as engine
    from sweep.engine.failures import describe

    state = engine.status(store.expanduser())
    if as_json:
        print(json.dumps(asdict(state), indent=2))
        raise typer.Exit(int(not state.complete))
    grid = " x ".join(f"{size} {dim}" for dim, size in state.sizes.items())
    lines = {
        "store": f"{state.store}: {'complete' if state.complete else 'incomplete'}",
        "grid": f"{grid}, seed {state.seed}",
        "samples": f"up to {state.matrices:,} matrices x {state.trials:,} trials a cell"
        + ", rare sampling" * (state.sampling == "rare")
        + ", summary only" * (not state.per_matrix),
        "cells": f"{state.cells_done:,} of {state.cells:,} done",
        "values": f"{state.values_done:,} of {state.values:,} done (cells x matrices)",
        "running": state.writer,
        "stopped": ", ".join(f"{count:,} by {why}" for why, count in state.stopped.items()),
        "cut short": state.cut_short and f"{state.cut_short:,} searches, which may be inexact",
        "unreliable": state.unreliable and f"{state.unreliable:,} cells rest on too few matrices",
        "measures": state.lacks_measures
        and "some are outdated: `sweep run` simulates their trials again",
        "damaged": state.damaged and f"{len(state.damaged)} files: `sweep verify` names them",
    }
    for title, text in lines.items():
        if text:
            print(f"{title:11}{text}")
    for failure in state.failures:
        print(f"{'failed':11}{describe(failure)}")
    raise typer.Exit(int(not state.complete))


def verify(store: Store) -> None:
    """Check every file of a store against its checksum. Exits with 1 if one is damaged."""
    from sweep.store.opening import open_store

    stored = open_store(store.expanduser()).check()
    for key, fault in sorted(stored.damage.items()):
        print(f"{key}: {fault}")
    verdict = "`sweep run` recomputes what they held" if stored.damage else "the store is sound"
    print(f"{len(stored.folder.ledger):,} files checked, {len(stored.damage)} damaged: {verdict}.")
    raise typer.Exit(int(bool(stored.damage)))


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
    from sweep.engine import driver as engine
    from sweep.engine.warmup import announcing_compilation

    with Display() as display, announcing_compilation(display):
        display.step("Merging")
        sources = [store.expanduser() for store in stores]
        engine.merge(sources, output.expanduser(), display, rename_m=rename_m)
    print(f"Store: {output}")
