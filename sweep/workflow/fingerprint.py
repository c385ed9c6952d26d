"""A digest of what a user's function does, to tell when it has changed."""

import dis
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = [
    Path(str(folder)).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
    )
]


def is_users(module: ModuleType | None) -> bool:
    """Whether a module is the user's own code, which workers cannot be expected to have."""
    if module is None or module.__name__ == "__main__":
        return True
    file = getattr(module, "__file__", None)
    if file is None:  # a package without __init__.py, or part of the interpreter
        return any(map(_is_users_path, getattr(module, "__path__", ())))
    return file.endswith(".py") and _is_users_path(file)


def _is_users_path(path: str) -> bool:
    return Path(path).exists() and not any(map(Path(path).resolve().is_relative_to, _INSTALLED))


class Fingerprint:
    """Covers a function's bytecode, defaults and closure, and the user's code and data it names.

    Comments, docstrings, line numbers and file names do not count. Installed libraries count by
    name alone. It is taken from the objects in memory, which are what runs, not from the source.
    """

    def __init__(self, function: Any) -> None:
        self.modules: set[str] = set()  # of the user's, that the function reaches
        self._hash = hashlib.sha256()
        self._seen: dict[Any, Any] = {}
        self._add(function, ())
        self.digest = self._hash.hexdigest()[:32]

    def _write(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode())

    def _own(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is not None and module.__name__ != "__main__" and is_users(module):
            self.modules.add(module.__name__)
        return is_users(module)

    def _add(self, thing: Any, names: tuple[str, ...]) -> None:
        """`names` are those that the code in hand mentions: of a module, only they count."""
        if thing is None or thing is ... or isinstance(thing, int | float | complex | str | bytes):
            return self._write(thing)
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            return self._write(thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).digest())
        if thing is np.random.mtrand._rand:  # every SciPy distribution holds it, and it moves on
            return self._write("NumPy's global generator")
        if isinstance(thing, set | frozenset):
            return self._write(sorted(Fingerprint(item).digest for item in thing))
        visit = id(thing), names if isinstance(thing, ModuleType) else ()
        if not isinstance(thing, tuple):
            if visit in self._seen:
                return self._write("again", list(self._seen).index(visit))
            self._seen[visit] = thing  # held, so that its id stays its own
        parts = list(self._parts(thing, names))
        self._write(type(thing).__name__, len(parts))
        for part in parts:
            self._add(part, names)
        return None

    def _parts(self, thing: Any, names: tuple[str, ...]) -> Iterator[Any]:
        if isinstance(thing, list | tuple):
            yield from thing
        elif isinstance(thing, Mapping):
            yield from thing.items()
        elif isinstance(thing, CodeType):
            yield thing.co_varnames
            for step in dis.get_instructions(thing):
                yield step.opname, step.argval
                if step.opname == "IMPORT_NAME":
                    yield _source_of(step.argval)
        elif isinstance(thing, ModuleType):
            yield thing.__name__
            if self._own(thing.__name__):
                yield from ((name, vars(thing)[name]) for name in names if name in vars(thing))
        elif isinstance(thing, FunctionType):
            self._add_function(thing)
        elif isinstance(thing, type):
            yield thing.__qualname__
            if self._own(thing.__module__):
                hidden = ("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__")
                yield from thing.__bases__
                yield from (item for item in vars(thing).items() if item[0] not in hidden)
        elif isinstance(thing, functools.partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif isinstance(thing, property):
            yield thing.fget
        elif hasattr(thing, "__wrapped__"):  # numba.njit, functools.cache, staticmethod
            yield thing.__wrapped__
        else:
            yield type(thing)
            with suppress(TypeError):  # what cannot be pickled is refused when it has to travel
                state = thing.__reduce_ex__(4)
                state = [state] if isinstance(state, str) else state
                yield from (list(p) if isinstance(p, Iterator) else p for p in state)

    def _add_function(self, function: FunctionType) -> None:
        if not self._own(function.__globals__.get("__name__")):
            self._write(function.__module__, function.__qualname__)
            return self._add(getattr(function, "__wrapped__", None), ())
        names = tuple(_names(function.__code__))
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = function.__code__, function.__defaults__, function.__kwdefaults__, closure, used
        return self._add((*parts, vars(function)), names)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _source_of(name: str) -> bytes | None:
    """The file of a module that a function imports only when it runs, if it is the user's."""
    with suppress(ImportError, ValueError, OSError):
        origin = getattr(importlib.util.find_spec(name), "origin", None)
        if origin and _is_users_path(origin):
            return Path(origin).read_bytes()
    return None
