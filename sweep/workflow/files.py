"""Find and read the TOML files that users write, and those that ship with the package."""

import os
import shlex
import tomllib
from pathlib import Path
from typing import Any

from sweep import limits
from sweep.errors import InputError, did_you_mean
from sweep.matrix_files.text.fields import read_text

# Where each kind of file is: in an installed package, and in a checkout.
_FOLDERS = {"workflow": ("workflows", "../workflows"), "cluster": ("clusters", "../cluster")}


def shipped(kind: str, suffix: str = ".toml") -> dict[str, Path]:
    """The ready "workflow" or "cluster" files, by name."""
    installed, checkout = (Path(__file__).parents[1] / name for name in _FOLDERS[kind])
    folder = installed if installed.is_dir() else checkout.resolve()
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}


def locate(kind: str, name: str | Path) -> Path:
    """The file at this path, or else the shipped one of this name."""
    path, ready = Path(os.path.expanduser(name)), shipped(kind)  # noqa: PTH111
    if path.exists() and not path.is_dir():
        return path
    if str(name) in ready:
        return ready[str(name)]
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a {kind} file")
    raise InputError(f"there is no file {path}{_way_out(kind, path, list(ready))}")


def _way_out(kind: str, path: Path, built_in: list[str]) -> str:
    """The end of the message for a missing file: what was likely meant, and how to get that."""
    if path.stem in built_in:
        copy = shlex.quote(str(path.with_suffix(".toml")))
        if not path.with_suffix(".toml").exists():  # which the command would overwrite
            return (
                f". For the built-in {kind} file, give only its name, {path.stem}. To get a copy "
                f"that you can edit, run `sweep workflows {path.stem} > {copy}`"
            )
    neighbours = [other.name for other in sorted(path.parent.glob("*.toml")) if other.is_file()]
    if question := did_you_mean(f"{path.stem}.toml", neighbours):
        return f": {question}"
    names = f"The built-in {kind} files go by name: {', '.join(built_in)}"
    if question := did_you_mean(path.stem, built_in):
        return f": {question} {names}"
    return f". {names}"


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. An error shows the line, and the likely cause."""
    text = read_text(path, limit=limits.WORKFLOW_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its brackets nest too deeply") from None
    except ValueError as error:
        _, found, rest = str(error).partition("(at line ")
        line = text.split("\n")[int(rest.split(",")[0]) - 1].strip() if found else ""
        shown = f"\n    {line[:200]}\n{_advice(line)}" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}") from None


def _advice(line: str) -> str:
    if any(quote in line for quote in "\u2018\u2019\u201c\u201d\u201e"):
        return 'Replace the curly quotes with straight ones (").'
    if "\\" in line:
        return "Write paths with / rather than \\."
    return (
        "Give each key once, as key = value. Text takes quotes, lists take [brackets], and "
        "decimals take a point with a digit on each side (0.5)."
    )
