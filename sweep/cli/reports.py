"""`sweep show`, `sweep plot` and `sweep paper`."""

from pathlib import Path
from typing import Annotated

import typer

from sweep.cli.runs import Cluster, Scheduler, Workers, choose_cluster
from sweep.cli.stores import Store
from sweep.model.measures import MEASURES
from sweep.report.words import say

Selection = Annotated[
    list[str] | None,
    typer.Option(
        "--sel",
        metavar="KEY=VALUE",
        help="Keep a value, a list or a range: p=0.3, strategy=lsp,gsp or snr_db=-5:10.",
    ),
]
_VARIABLES = f"sp (the default), error, {', '.join(MEASURES)}, or another variable of the store."


def show(
    store: Store,
    sel: Selection = None,
    var: Annotated[str | None, typer.Option(metavar="NAME", help=_VARIABLES)] = None,
    form: Annotated[
        str, typer.Option("--format", metavar="FORMAT", help="table, csv, markdown or latex.")
    ] = "table",
) -> None:
    """Print results as a table."""
    from sweep.report import selection, tables

    print(tables.show(store, selection.parse_selection(sel or ()), var, form, say))


def plot(
    store: Store,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg file.")
    ],
    sel: Selection = None,
    var: Annotated[str, typer.Option(metavar="NAME", help=_VARIABLES, show_default=False)] = "sp",
    x: Annotated[
        str | None,
        typer.Option(
            "--x", metavar="DIM", help="sigma, snr_db, ebn0_db, p, M, n, strategy or detector."
        ),
    ] = None,
    best: Annotated[
        str | None,
        typer.Option(metavar="DIM", help="strategy or detector: draw a map of which one is best."),
    ] = None,
    y: Annotated[
        str | None,
        typer.Option("--y", metavar="DIM", help="With --best, the map's other axis, such as p."),
    ] = None,
) -> None:
    """Draw results: theory as lines, simulation as points with 95 % intervals."""
    from sweep.report import plots, selection

    plots.draw(store, selection.parse_selection(sel or ()), var, x, y, best, output, say)
    print(f"Figure: {output}")


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the stores, figures and report go.")
    ] = Path("paper"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Rerun the paper's experiments. Exits with 1 if a value disagrees for no known reason."""
    from sweep.engine.warmup import announcing_compilation
    from sweep.report.paper.reproduce import reproduce
    from sweep.report.progress import Display

    opener, _ = choose_cluster(workers, scheduler, cluster)
    with Display() as display, announcing_compilation(display):
        report = reproduce(out.expanduser(), opener, display)
    print(report.summary)
    print(f"Report: {report.path}")
    raise typer.Exit(int(not report.holds))
