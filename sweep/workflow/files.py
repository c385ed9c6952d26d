"""Find and read the TOML files that users write, and those that ship with the package.

There are two *kinds* of file. A "workflow" describes a sweep, and a "cluster" describes the
computers that run it. A user gives either the path of a file or the bare name of a shipped one.
"""

import os
import shlex
import tomllib
from pathlib import Path
from typing import Any

from sweep import limits
from sweep.errors import InputError, did_you_mean
from sweep.matrix_files.text.fields import read_text

# Where the shipped files of each kind are, relative to the package's folder. The first path is for
# an installed package, and the second for a checkout.
_FOLDERS = {"workflow": ("workflows", "../workflows"), "cluster": ("clusters", "../cluster")}

# The quotes that a word processor puts in place of straight ones.
_CURLY_QUOTES = "\u2018\u2019\u201c\u201d\u201e"


def shipped(kind: str, suffix: str = ".toml") -> dict[str, Path]:
    """Return the paths of the "workflow" or "cluster" files that ship with the package, by name."""
    package = Path(__file__).parents[1]
    installed, checkout = (package / name for name in _FOLDERS[kind])
    folder = installed if installed.is_dir() else checkout.resolve()
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}


def locate(kind: str, name: str | Path) -> Path:
    """Return the file at the path `name`, or else the shipped file of that name.

    Raise InputError if there is neither.
    """
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's own raises for an unknown user)
    built_in = shipped(kind)
    if path.exists() and not path.is_dir():
        return path
    if str(name) in built_in:
        return built_in[str(name)]
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a {kind} file")
    raise InputError(f"there is no file {path}{_missing_file_advice(kind, path, list(built_in))}")


def _missing_file_advice(kind: str, path: Path, built_in: list[str]) -> str:
    """Return how the error for a missing file ends: what was likely meant, and how to get it."""
    if path.stem in built_in:
        copy = path.with_suffix(".toml")
        if not copy.exists():  # or else the command would overwrite it
            return (
                f". For the built-in {kind} file, give only its name, {path.stem}. To get a copy "
                f"that you can edit, run `sweep workflows {path.stem} > {shlex.quote(str(copy))}`"
            )
    neighbours = [other.name for other in sorted(path.parent.glob("*.toml")) if other.is_file()]
    if question := did_you_mean(f"{path.stem}.toml", neighbours):
        return f": {question}"
    names = f"The built-in {kind} files go by name: {', '.join(built_in)}"
    if question := did_you_mean(path.stem, built_in):
        return f": {question} {names}"
    return f". {names}"


def read_toml(path: Path) -> dict[str, Any]:
    """Return the keys of a TOML file, or raise InputError with the bad line and a likely cause."""
    text = read_text(path, limit=limits.WORKFLOW_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its brackets nest too deeply") from None
    except ValueError as error:
        message = f"{path} is not valid TOML: {error}"
        if line := _line_of_error(error, text):
            message += f"\n    {line[:200]}\n{_syntax_advice(line)}"
        raise InputError(message) from None


def _line_of_error(error: ValueError, text: str) -> str:
    """Return the line of `text` that an error of tomllib points to, or "" if it points to none."""
    _, marker, position = str(error).partition("(at line ")
    if not marker:
        return ""
    number = int(position.split(",")[0])
    return text.split("\n")[number - 1].strip()


def _syntax_advice(line: str) -> str:
    if any(quote in line for quote in _CURLY_QUOTES):
        return 'Replace the curly quotes with straight ones (").'
    if "\\" in line:
        return "Write paths with / rather than \\."
    return (
        "Give each key once, as key = value. Text takes quotes, lists take [brackets], and "
        "decimals take a point with a digit on each side (0.5)."
    )
