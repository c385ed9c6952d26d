"""The digests that earlier versions took of a user's function. Their bits must never change."""

import dis
import functools
import hashlib
import importlib.util
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from sweep.plugins.fingerprint import Fingerprint
from sweep.plugins.users_code import (
    is_users,
    is_users_path,
    libraries_as_before,
    nested,
    pack,
    public_module,
)


def earlier_digests(function: Any, new: Fingerprint) -> dict[str, str]:
    """Each of them, with a part of the function that could change without changing it."""
    found = {}
    # If this fails, those versions refused the function, and no store has it.
    with libraries_as_before() as differs, suppress(Exception):
        if differs:
            pack(function)
            found[Fingerprint(function).digest] = ""
        first = ReleasedFingerprint(function)
        found[first.digest] = first.blind_to or new.doubt
    return {digest: blind for digest, blind in found.items() if digest != new.digest}


class ReleasedFingerprint:
    """Covers the bytecode, so it holds for one minor version of Python.

    `blind_to` names the first thing in the function that could change without changing the digest.
    """

    def __init__(self, function: Any) -> None:
        self.blind_to = ""
        self._hash = hashlib.sha256()
        self._seen: dict[Any, Any] = {}
        self._add(function, ())
        self.digest = self._hash.hexdigest()[:32]

    def _miss(self, thing: Any) -> None:
        self.blind_to = self.blind_to or getattr(thing, "__name__", f"a {type(thing).__name__}")

    def _write(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode())

    def _add(self, thing: Any, names: tuple[str, ...]) -> None:
        """`names` are those that the code in hand mentions: of a module, only they count."""
        if thing is None or thing is ... or isinstance(thing, int | float | complex | str | bytes):
            return self._write(thing)
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            if np.ma.isMaskedArray(thing):
                self._miss(thing)
            return self._write(thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).digest())
        if thing is np.random.mtrand._rand:  # every SciPy distribution holds it, and it moves on
            return self._write("NumPy's global generator")
        if isinstance(thing, set | frozenset):
            items = [ReleasedFingerprint(item) for item in thing]
            self.blind_to = self.blind_to or max((item.blind_to for item in items), default="")
            return self._write(sorted(item.digest for item in items))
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
            if getattr(thing, "default_factory", None) or _own(type(thing).__module__):
                self._miss(thing)
            yield from thing.items()
        elif isinstance(thing, CodeType):
            yield thing.co_varnames
            for step in dis.get_instructions(thing):
                yield step.opname, step.argval
                if step.opname == "IMPORT_NAME":
                    yield _source_of(step.argval)
        elif isinstance(thing, ModuleType):
            yield thing.__name__
            if _own(thing.__name__):
                if "getattr" in names or not vars(thing).keys() & names:
                    self._miss(thing)
                yield from ((name, vars(thing)[name]) for name in names if name in vars(thing))
        elif isinstance(thing, FunctionType):
            self._add_function(thing)
        elif isinstance(thing, type):
            yield thing.__qualname__
            if _own(thing.__module__):
                hidden = ("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__")
                yield from thing.__bases__
                yield from (item for item in vars(thing).items() if item[0] not in hidden)
        elif isinstance(thing, functools.partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif isinstance(thing, property):
            yield thing.fget
        elif hasattr(thing, "__wrapped__"):  # numba.njit, functools.cache, staticmethod
            if _own(type(thing).__module__) or isinstance(thing, np.vectorize):
                self._miss(thing)
            yield thing.__wrapped__
        else:
            yield type(thing)
            try:
                state = thing.__reduce_ex__(4)
                state = [state] if isinstance(state, str) else state
                yield from (list(p) if isinstance(p, Iterator) else p for p in state)
            except TypeError:
                if type(thing).__name__ != "_abc_data":
                    self._miss(thing)

    def _add_function(self, function: FunctionType) -> None:
        if not _own(function.__globals__.get("__name__")):
            if "<" in function.__qualname__ or len(self._seen) == 1:
                self._miss(function)
            self._write(public_module(function) or function.__module__, function.__qualname__)
            return self._add(getattr(function, "__wrapped__", None), ())
        names = tuple(name for code in nested(function.__code__) for name in code.co_names)
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = function.__code__, function.__defaults__, function.__kwdefaults__, closure, used
        return self._add((*parts, vars(function)), names)


def _own(name: str | None) -> bool:
    return is_users(sys.modules.get(name or ""))


def _source_of(name: str) -> bytes | None:
    """The file of a module that a function imports only when it runs, if it is the user's."""
    with suppress(ImportError, ValueError, OSError):
        origin = getattr(importlib.util.find_spec(name), "origin", None)
        if origin and is_users_path(origin):
            return Path(origin).read_bytes()
    return None
