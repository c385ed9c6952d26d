"""How kernels are compiled, and where the machine code is kept.

numba's own cache misses an edit to a callee in another file, and fails where it cannot write.
So a kernel's cache folder is named after a digest of this CPU and of all the source that its module
imports. It lies in the first writable one of a few places. With none, kernels compile in memory.
"""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy
from numba.core import codegen, event

from sweep import system
from sweep.numerics.compiler import KernelCache, KernelCompiler, register_part

F = TypeVar("F", bound=Callable[..., Any])

CPU_FEATURES: str = (
    codegen.get_host_cpu_features()
    if numba.config.CPU_FEATURES is None
    else numba.config.CPU_FEATURES
)


_IMPORT = re.compile(r"^ *(?:from|import) (sweep[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)


@cache
def _source(module: str) -> str | None:
    """The text of one of the package's modules, or None if there is no such module."""
    stem = Path(__file__).parents[2].joinpath(*module.split("."))
    for path in (stem.with_suffix(".py"), stem / "__init__.py"):
        with suppress(OSError):
            return path.read_text(encoding="utf-8")
    return None


def _with_imports(module: str) -> dict[str, str]:
    """The texts of a module and of all the package's modules that it imports, however remotely."""
    found: dict[str, str] = {}
    due = [module]
    while due:
        if (name := due.pop()) not in found and (source := _source(name)) is not None:
            found[name] = source
            for parent, names in _IMPORT.findall(source):
                due += [parent] if parent != "sweep" else []
                due += [f"{parent}.{child}" for child in re.findall(r"\b[a-z]\w*", names)]
    found.pop(system.__name__, None)  # no kernel holds any of it
    return found


@cache
def _cache_folder(module: str) -> Path | None:
    if _source(module) is None:
        return None
    versions = sys.implementation.cache_tag, numba.__version__, numpy.__version__
    build = f"{versions} {CPU_FEATURES} {numba.config.BOUNDSCHECK}"
    digest = hashlib.sha256(build.encode())
    for _, source in sorted(_with_imports(module).items()):
        digest.update(source.encode())
    for root in _cache_roots():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid == system.user_id():  # cached code is run: trust nobody else's
                folder = root / digest.hexdigest()[:16]
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _cache_roots() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.environ[variable], "babai-sweep")
    with suppress(RuntimeError):
        yield Path.home() / ".cache" / "babai-sweep"
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f"babai-sweep-{system.user_id()}")


_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if (folder := _cache_folder(function.__module__)) is not None:
        compiled._cache = KernelCache(function, folder)
    return cast(F, compiled)


def routine(function: F) -> F:
    """Compile a function that only kernels call. It cannot allocate or return an array."""
    register_part(function)
    return function


def inline(function: F) -> F:
    """Like `routine`, but always merged into its caller."""
    register_part(function, inline=True)
    return function


def allocating(function: F) -> F:
    """Like `routine`, for one that makes an array and returns it."""
    register_part(function, allocates=True)
    return function


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, happening: Any) -> None:
            if happening.data["dispatcher"].py_func.__module__.startswith("sweep."):
                callback()

        def on_end(self, happening: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
