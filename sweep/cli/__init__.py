"""The `sweep` command: arguments, progress and messages.

Commands import what they need when they run, so that `sweep --help` stays quick.
"""

import atexit
import errno
import gc
import os
import signal
import sys
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from sweep import InputError, SweepError, __version__
from sweep.cli import own_matrices, reports, runs, stores
from sweep.cli.options import CheckedCommand
from sweep.system import ENDING, HANG_UP

app = typer.Typer(
    help="Error rates and exact success probabilities of MIMO and multi-user detectors, swept over "
    "Dask into Zarr.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    runs.run,
    stores.status,
    reports.show,
    reports.plot,
    stores.verify,
    stores.merge,
    reports.paper,
    own_matrices.analyze,
    own_matrices.detect,
    runs.workflows,
):
    app.command(cls=CheckedCommand)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"babai-sweep {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


class _Interrupted(BaseException):
    """Ctrl-C, SIGTERM or a hang-up. It is no KeyboardInterrupt, which typer would swallow."""


def _interrupt(number: int, frame: object) -> NoReturn:
    for each in ENDING:  # let the cleaning up finish
        signal.signal(each, lambda *_: None)
    raise _Interrupted


def main() -> None:
    """Exit 0: done; 1: failed or incomplete; 2: bad input; 130: interrupted."""
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for number in ENDING:
        if number != HANG_UP or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, _interrupt)
    # The libraries make half a million objects that live to the end. Searching them for garbage,
    # as they are imported and again at exit, would take a quarter of a small run's time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="sweep")
    except InputError as error:
        _fail(f"Error: {error}", 2)
    except (SweepError, OSError) as error:
        no_files = isinstance(error, OSError) and error.errno == errno.EMFILE
        _fail(f"Error: {error}" + ". Raise the limit with `ulimit -n`" * no_files, 1)
    except _Interrupted:
        _fail(runs.interruption_message(sys.argv[1:]), 130)


def _fail(message: str, code: int) -> NoReturn:
    with suppress(OSError):
        print(message, file=sys.stderr)
    sys.exit(code)
