"""The subcommands that present results: `sweep show`, `sweep plot` and `sweep paper`.

A store is the Zarr folder that holds the results of a sweep. The work is done in `sweep.report`.
A subcommand's docstring is its `--help` text, and its imports wait until it runs.
"""

from pathlib import Path
from typing import Annotated

import typer

from sweep.cli.runs import Cluster, Scheduler, Workers, choose_cluster
from sweep.cli.stores import Store
from sweep.commands.messages import say
from sweep.model.rates import MEASURES

# What --var can name, for its help.
_VARIABLES = f"sp (the default), error, {', '.join(MEASURES)}, or another variable of the store."

# The options that `show` and `plot` share. Together they make a View: which results to present,
# and in what words.
Selection = Annotated[
    list[str] | None,
    typer.Option(
        "--sel",
        metavar="KEY=VALUE",
        help="Keep a value, a list or a range: p=0.3, strategy=lsp,gsp or snr_db=-5:10.",
    ),
]
Variable = Annotated[str | None, typer.Option("--var", metavar="NAME", help=_VARIABLES)]
Goal = Annotated[
    str | None,
    typer.Option(
        "--at", metavar="RATE=VALUE", help="The SNR that each curve needs, as for ber=1e-3."
    ),
]
Names = Annotated[
    list[str] | None,
    typer.Option(
        "--name", metavar="OLD=NEW", help="Your own word for a label, a dimension or a variable."
    ),
]
Title = Annotated[
    str | None, typer.Option("--title", metavar="TEXT", help="Your own title, or '' for none.")
]


def show(
    store: Store,
    sel: Selection = None,
    var: Variable = None,
    at: Goal = None,
    name: Names = None,
    title: Title = None,
    form: Annotated[
        str, typer.Option("--format", metavar="FORMAT", help="table, csv, markdown or latex.")
    ] = "table",
) -> None:
    """Print results as a table."""
    from sweep.report import tables
    from sweep.report.view import View

    view = View.typed(sel, var, at, name, title)
    print(tables.show(store, view, form, say))


def plot(
    store: Store,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg file.")
    ],
    sel: Selection = None,
    var: Variable = None,
    at: Goal = None,
    x: Annotated[
        str | None,
        typer.Option(
            "--x",
            metavar="NAME",
            help="A dimension, a noise key, a label's argument such as k, nodes, mse, or an "
            "output of your detector.",
        ),
    ] = None,
    curves: Annotated[
        list[str] | None,
        typer.Option(metavar="DIM,...", help="The dimensions that share one pair of axes."),
    ] = None,
    name: Names = None,
    title: Title = None,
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
    from sweep.report import plots
    from sweep.report.view import View

    view = View.typed(sel, var, at, name, title)
    plots.draw(store, view, x=x, y=y, curves=curves or None, best=best, output=output, tell=say)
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
    from sweep.commands.progress import Display
    from sweep.engine.warmup import announcing_compilation
    from sweep.report.paper.reproduce import reproduce

    open_cluster, _ = choose_cluster(workers, scheduler, cluster)
    with Display() as display, announcing_compilation(display):
        report = reproduce(out.expanduser(), open_cluster, display)
    print(report.summary)
    print(f"Report: {report.path}")
    raise typer.Exit(0 if report.holds else 1)
