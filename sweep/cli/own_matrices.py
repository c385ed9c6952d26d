"""The subcommands on a user's own matrices: `sweep analyze` and `sweep detect`.

They read their files here, and leave the rest to `sweep.commands`. A file holds one matrix or a
stack of them. Most numbers are passed on as text, so that the package's own readers check them.
A subcommand's docstring is its `--help` text, and its imports wait until it runs.
"""

import json
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sweep.cli.stores import AsJson
from sweep.commands.messages import say
from sweep.errors import InputError

Matrix = Annotated[Path, typer.Argument(help="A .npy, .npz, .mat or text file.")]

# The options that give the prior of x and the noise.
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

# The options that say where a file has its numbers, and how they are laid out.
Var = Annotated[str | None, typer.Option(metavar="NAME", help="The variable with the matrix.")]
CellIndex = Annotated[int | None, typer.Option(help="The cell of a cell array, from 0.")]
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

# The strategies, or the detectors, that `sweep analyze` compares.
Labels = Annotated[
    list[str] | None, typer.Option(metavar="LABEL", help="Try only these. May be repeated.")
]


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
    cell: CellIndex = None,
    axis: Axis = None,
    transpose: Transpose = False,
    header_rows: HeaderRows = None,
    index_columns: IndexColumns = None,
    parts: Parts = None,
    shape: Shape = None,
    as_json: AsJson = False,
) -> None:
    """Compare strategies and detectors on a matrix, or on a stack of them."""
    from sweep.commands.analysis_text import analysis_lines
    from sweep.commands.analyze import analyze_stack
    from sweep.commands.progress import Display
    from sweep.engine.warmup import announcing_compilation
    from sweep.evaluation.one_matrix import interruptibly
    from sweep.matrix_files import read_matrices

    matrix = matrix.expanduser()
    stack = read_matrices(
        matrix,
        var=var,
        cell=cell,
        axis=axis,
        transpose=transpose,
        header_rows=header_rows,
        index_columns=index_columns,
        parts=parts,
        shape=shape,
        tell=say,
    )
    run_analysis = partial(
        analyze_stack,
        stack,
        matrix,
        M=M,
        constellation=constellation,
        p=p,
        noise={"sigma": sigma, "snr_db": snr_db, "ebn0_db": ebn0_db},
        strategy_labels=strategy or (),
        detector_labels=detector or (),
        trials=trials,
        tell=say,
    )
    with announcing_compilation(Display()):
        analysis = interruptibly(lambda stop: run_analysis())
    if as_json:
        print(json.dumps(asdict(analysis), indent=2))
    else:
        print("\n".join(analysis_lines(analysis)))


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
    cell: CellIndex = None,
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
    from sweep.commands.detect import as_text, check_output, read_method, save
    from sweep.commands.progress import Display
    from sweep.engine.warmup import announcing_compilation
    from sweep.evaluation.one_matrix import interruptibly
    from sweep.functions import detect_with
    from sweep.matrix_files import read_matrices, read_observations
    from sweep.values import Whole

    matrix = matrix.expanduser()
    observations = observations.expanduser()
    if output:
        output = output.expanduser()
        check_output(output, [matrix, observations])
    stack = read_matrices(
        matrix,
        var=var,
        cell=cell,
        axis=axis,
        transpose=transpose,
        header_rows=header_rows,
        index_columns=index_columns,
        parts=parts,
        shape=shape,
        tell=say,
    )
    if index is None and len(stack) > 1:
        raise InputError(f"{matrix} holds {len(stack)} matrices: pick one with --index, from 0")
    index = Whole(0, len(stack) - 1)(index or 0, "--index")
    if constellation is not None:
        stack = stack + 0j  # In the complex model, even a real matrix counts as complex.
    method = read_method(
        stack,
        index,
        matrix,
        M=M,
        constellation=constellation,
        p=p,
        noise={"sigma": sigma, "snr_db": snr_db, "ebn0_db": ebn0_db},
        strategy_label=strategy,
        detector_label=detector,
        tell=say,
    )
    y = read_observations(
        observations,
        length=stack.shape[1],
        var=y_var,
        cell=y_cell,
        layout=y_layout,
        header_rows=y_header_rows,
        index_columns=y_index_columns,
        parts=y_parts,
        shape=y_shape,
        tell=say,
    )
    with announcing_compilation(Display()), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        x = interruptibly(lambda stop: detect_with(method, stack[index], y))
    for warning in caught:
        say(f"Warning: {warning.message}")
    if output:
        save(x, output)
    else:
        print(as_text(x), end="")
