"""The `sweep` command: its subcommands, its handling of signals, and its exit codes.

Each subcommand is a function in a module of this package. Typer takes the function's parameters as
the options, and its docstring as the `--help` text. A subcommand imports what it needs only when
it runs, so that `sweep --help` loads neither NumPy nor numba, and stays quick.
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
from sweep.system import ENDING_SIGNALS, HANG_UP

# The subcommands, in the order in which `sweep --help` lists them.
_COMMANDS = (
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
)

app = typer.Typer(
    help="Error rates and exact success probabilities of MIMO and multi-user detectors, swept over "
    "Dask into Zarr.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in _COMMANDS:
    app.command(cls=CheckedCommand)(_command)


def main() -> None:
    """Run the subcommand that `sys.argv` names, and turn its errors into messages.

    It always raises SystemExit. The exit code is 0 if the work is done, 1 if it failed or is
    incomplete, 2 for bad input, and 130 after an interruption.
    """
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    _handle_ending_signals()
    # The libraries make half a million objects that live to the end. Searching them for garbage,
    # as they are imported and again at exit, would take a quarter of a small run's time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="sweep")
    except InputError as error:
        _fail(f"Error: {error}", 2)
    except (SweepError, OSError) as error:
        message = f"Error: {error}"
        has_too_many_open_files = isinstance(error, OSError) and error.errno == errno.EMFILE
        if has_too_many_open_files:
            message += ". Raise the limit with `ulimit -n`"
        _fail(message, 1)
    except _Interrupted:
        _fail(runs.interruption_message(sys.argv[1:]), 130)


def _fail(message: str, exit_code: int) -> NoReturn:
    with suppress(OSError):  # After a hang-up, there may be no terminal to write to.
        print(message, file=sys.stderr)
    sys.exit(exit_code)


class _Interrupted(BaseException):
    """Ctrl-C, SIGTERM or a hang-up. It is no KeyboardInterrupt, which typer would swallow."""


def _handle_ending_signals() -> None:
    """Make Ctrl-C, SIGTERM and a hang-up raise _Interrupted. Under nohup, a hang-up is ignored."""
    for number in ENDING_SIGNALS:
        is_ignored_hang_up = number == HANG_UP and signal.getsignal(number) == signal.SIG_IGN
        if not is_ignored_hang_up:
            signal.signal(number, _interrupt)


def _interrupt(number: int, frame: object) -> NoReturn:
    """Raise _Interrupted, and let no further signal disturb the cleaning up."""
    for ending_signal in ENDING_SIGNALS:
        signal.signal(ending_signal, lambda *_: None)
    raise _Interrupted


def _print_version(is_asked_for: bool) -> None:
    if is_asked_for:
        print(f"babai-sweep {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Declare the options that come before a subcommand. Their callbacks do the work."""
