"""`sweep analyze` and `sweep detect`: the commands on a user's own matrices."""

import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from sweep.cli.stores import AsJson
from sweep.commands.messages import say
from sweep.errors import InputError

Matrix = Annotated[Path, typer.Argument(help="A .npy, .npz, .mat or text file.")]
Symbols = Annotated[
    str | None, typer.Option("--M", metavar="M", help="Symbols are 0, +-1, ..., +-(2M-1).")
]
Constellation = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="In place of --M: qpsk, 8psk, 16qam, file(points.csv), ..."),
]
Activity = Annotated[
    str | None, typer.Option("--p", metavar="P", help="The chance of a non-zero symbol.")
]
Sigma = Annotated[
    str | None, typer.Option(metavar="S", help="Noise deviation, per real component.")
]
Snr = Annotated[
    str | None, typer.Option(metavar="DB", help="In place of --sigma: the file's mean SNR.")
]
Ebn0 = Annotated[
    str | None, typer.Option(metavar="DB", help="In place of --sigma: the file's mean Eb/N0.")
]
Var = Annotated[str | None, typer.Option(metavar="NAME", help="The variable with the matrix.")]
Cell = Annotated[int | None, typer.Option(help="The cell of a cell array, from 0.")]
Axis = Annotated[
    str | None,
    typer.Option(metavar="AXES", help="The axes that stack matrices, from 0, such as 2 or 0,1."),
]
Transpose = Annotated[bool, typer.Option("--transpose", help="Transpose each matrix.")]
HeaderRows = Annotated[
    str | None, typer.Option(metavar="N", help="The lines of a text file that are no rows.")
]
IndexColumns = Annotated[
    str | None, typer.Option(metavar="N", help="Its first columns, that are no entries.")
]
Parts = Annotated[
    str | None,
    typer.Option(metavar="pairs|halves", help="How real and imaginary parts lie in a row."),
]
Shape = Annotated[
    str | None, typer.Option(metavar="ROWSxCOLUMNS", help="Fill this shape, row by row.")
]
Labels = Annotated[
    list[str] | None, typer.Option(metavar="LABEL", help="Try only these. May be repeated.")
]


def _layout(*options: str | None) -> dict[str, Any]:
    return dict(zip(("header_rows", "index_columns", "parts", "shape"), options, strict=True))


def analyze(
    matrix: Matrix,
    M: Symbols = None,
    constellation: Constellation = None,
    p: Activity = None,
    sigma: Sigma = None,
    snr_db: Snr = None,
    ebn0_db: Ebn0 = None,
    strategy: Labels = None,
    detector: Labels = None,
    trials: Annotated[
        str | None,
        typer.Option(
            metavar="N",
            help="Trials a matrix for a detector with no formula. [default: 10,000 in all]",
        ),
    ] = None,
    var: Var = None,
    cell: Cell = None,
    axis: Axis = None,
    transpose: Transpose = False,
    header_rows: HeaderRows = None,
    index_columns: IndexColumns = None,
    parts: Parts = None,
    shape: Shape = None,
    as_json: AsJson = False,
) -> None:
    """Compare strategies and detectors on a matrix, or on a stack of them."""
    from sweep.commands import analyze as channel
    from sweep.commands.analyze import in_words
    from sweep.commands.progress import Display
    from sweep.commands.setting import Given
    from sweep.engine.warmup import announcing_compilation
    from sweep.evaluation.one_matrix import interruptibly
    from sweep.matrix_files import read_matrices

    matrix = matrix.expanduser()
    layout = _layout(header_rows, index_columns, parts, shape)
    stack = read_matrices(
        matrix, var=var, cell=cell, axis=axis, transpose=transpose, tell=say, **layout
    )
    asked = (
        Given(M, constellation, p, sigma, snr_db, ebn0_db),
        strategy or (),
        detector or (),
        trials,
    )
    with announcing_compilation(Display()):
        found = interruptibly(lambda stop: channel.analyze(stack, matrix, *asked, say))
    print(json.dumps(asdict(found), indent=2) if as_json else "\n".join(in_words(found)))


def detect(
    matrix: Matrix,
    observations: Annotated[Path, typer.Argument(help="A file with one y, or a table of them.")],
    M: Symbols = None,
    constellation: Constellation = None,
    p: Activity = None,
    sigma: Sigma = None,
    snr_db: Snr = None,
    ebn0_db: Ebn0 = None,
    strategy: Annotated[str, typer.Option(metavar="LABEL", help="The column ordering.")] = "none",
    detector: Annotated[
        str,
        typer.Option(
            metavar="LABEL",
            help="rb, zf, mmse, mmse-sic, kbest(k=16), map, ep, ... or module:function.",
        ),
    ] = "rb",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv, .tsv, .txt, .npy or .mat file.")
    ] = None,
    var: Var = None,
    cell: Cell = None,
    axis: Axis = None,
    transpose: Transpose = False,
    header_rows: HeaderRows = None,
    index_columns: IndexColumns = None,
    parts: Parts = None,
    shape: Shape = None,
    index: Annotated[int | None, typer.Option(help="The matrix of a stack, from 0.")] = None,
    y_var: Annotated[str | None, typer.Option(metavar="NAME", help="The variable with y.")] = None,
    y_cell: Annotated[int | None, typer.Option(help="The cell with y, from 0.")] = None,
    y_layout: Annotated[
        str | None, typer.Option(metavar="rows|columns", help="Where a square table has each y.")
    ] = None,
    y_header_rows: HeaderRows = None,
    y_index_columns: IndexColumns = None,
    y_parts: Parts = None,
    y_shape: Shape = None,
) -> None:
    """Recover x from observations: a row for each, in the matrix's own column order."""
    from sweep.commands import detect as symbols
    from sweep.commands.progress import Display
    from sweep.commands.setting import Given
    from sweep.engine.warmup import announcing_compilation
    from sweep.evaluation.one_matrix import interruptibly
    from sweep.matrix_files import read_matrices, read_observations
    from sweep.values import Whole

    matrix, observations = matrix.expanduser(), observations.expanduser()
    if output:
        output = output.expanduser()
        symbols.check_output(output, [matrix, observations])
    layout = _layout(header_rows, index_columns, parts, shape)
    stack = read_matrices(
        matrix, var=var, cell=cell, axis=axis, transpose=transpose, tell=say, **layout
    )
    if index is None and len(stack) > 1:
        raise InputError(f"{matrix} holds {len(stack)} matrices: pick one with --index, from 0")
    index = Whole(0, len(stack) - 1)(index or 0, "--index")
    given = Given(M, constellation, p, sigma, snr_db, ebn0_db)
    find = symbols.detection(stack, index, matrix, given, strategy, detector, say)
    layout = _layout(y_header_rows, y_index_columns, y_parts, y_shape)
    y = read_observations(
        observations,
        length=stack.shape[1],
        var=y_var,
        cell=y_cell,
        layout=y_layout,
        tell=say,
        **layout,
    )
    with announcing_compilation(Display()), warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", RuntimeWarning)
        x = interruptibly(lambda stop: find(y))
    for doubt in doubts:
        say(f"Warning: {doubt.message}")
    if output:
        symbols.save(x, output)
    else:
        print(symbols.as_text(x), end="")
