"""The digests that earlier versions took of a user's function, so that their stores can resume.

A store notices a changed function by its digest, which `fingerprint.Fingerprint` takes today. A
store from an earlier version holds a digest of another kind, so that one is computed here too, to
compare with. Its bits must never change, and that includes the effects of its oversights. An
oversight is a *blind spot*: a part of the function that could change without changing the digest.
"""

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
    nested_code,
    pack,
    public_module,
)

# The attributes of a user's class that do not count.
_IGNORED_ATTRIBUTES = ("__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__")


def earlier_digests(function: Any, new: Fingerprint) -> dict[str, str]:
    """Return the earlier digests of a function, each with the name of a blind spot or with "".

    `new` is the function's present fingerprint, whose digest is left out.
    """
    digests = {}
    if "torch" in sys.modules:  # whose modules counted with their modes, hooks and wrappers
        as_they_are = Fingerprint(function)
        if not as_they_are.doubt:
            digests[as_they_are.digest] = ""
    # If any of this fails, those versions refused the function, and no store has it.
    with libraries_as_before() as may_differ, suppress(Exception):
        if may_differ:  # some versions took today's digest, but counted more code as the user's
            pack(function)
            digests[Fingerprint(function).digest] = ""
        released = ReleasedFingerprint(function)
        digests[released.digest] = released.blind_to or new.doubt
    digests.pop(new.digest, None)
    return digests


class ReleasedFingerprint:
    """The first kind of digest. It covers bytecode, so it holds for one minor version of Python.

    It is one running hash of the function and of all that can be reached from it, depth first.

    Attributes
    ----------
    digest
        32 hexadecimal digits.
    blind_to
        The name of the first blind spot that was met, or "" if there is none.
    """

    def __init__(self, function: Any) -> None:
        self.blind_to = ""
        self._hash = hashlib.sha256()
        # The objects met so far, in order. Holding an object keeps its id from being reused.
        self._seen: dict[Any, Any] = {}
        self._add(function, ())
        self.digest = self._hash.hexdigest()[:32]

    def _note_blind_spot(self, thing: Any) -> None:
        if not self.blind_to:
            self.blind_to = getattr(thing, "__name__", f"a {type(thing).__name__}")

    def _write(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode())

    def _add(self, thing: Any, names: tuple[str, ...]) -> None:
        """Add an object and its parts to the hash.

        `names` are the names that the function in hand mentions. Of a module, only they count.
        """
        if thing is None or thing is ... or isinstance(thing, int | float | complex | str | bytes):
            self._write(thing)
        elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            if np.ma.isMaskedArray(thing):
                self._note_blind_spot(thing)
            self._write(thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).digest())
        elif thing is np.random.mtrand._rand:  # every SciPy distribution holds it, and it moves on
            self._write("NumPy's global generator")
        elif isinstance(thing, set | frozenset):
            items = [ReleasedFingerprint(item) for item in thing]
            self.blind_to = self.blind_to or max((item.blind_to for item in items), default="")
            self._write(sorted(item.digest for item in items))
        else:
            # A module is visited again for other names, and a tuple is visited every time.
            visit = (id(thing), names if isinstance(thing, ModuleType) else ())
            if not isinstance(thing, tuple):
                if visit in self._seen:
                    self._write("again", list(self._seen).index(visit))
                    return
                self._seen[visit] = thing
            if isinstance(thing, FunctionType):
                self._add_function(thing)
                parts = []
            else:
                parts = list(self._parts(thing, names))
            self._write(type(thing).__name__, len(parts))
            for part in parts:
                self._add(part, names)

    def _add_function(self, function: FunctionType) -> None:
        """Add a library's function by its name, or a user's with its code and all that it uses."""
        if not _is_users_module(function.__globals__.get("__name__")):
            is_local_or_lambda = "<" in function.__qualname__
            is_the_plugin_itself = len(self._seen) == 1
            if is_local_or_lambda or is_the_plugin_itself:
                self._note_blind_spot(function)
            self._write(public_module(function) or function.__module__, function.__qualname__)
            self._add(getattr(function, "__wrapped__", None), ())
            return
        names = tuple(name for code in nested_code(function.__code__) for name in code.co_names)
        used_globals = [
            function.__globals__[name] for name in names if name in function.__globals__
        ]
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = function.__defaults__, function.__kwdefaults__
        self._add((function.__code__, *defaults, closure, used_globals, vars(function)), names)

    def _parts(self, thing: Any, names: tuple[str, ...]) -> Iterator[Any]:
        """Yield the objects that make up `thing`, which is not a function, and note blind spots."""
        if isinstance(thing, list | tuple):
            yield from thing
        elif isinstance(thing, Mapping):
            if getattr(thing, "default_factory", None) or _is_users_module(type(thing).__module__):
                self._note_blind_spot(thing)
            yield from thing.items()
        elif isinstance(thing, CodeType):
            yield from _code_parts(thing)
        elif isinstance(thing, ModuleType):
            yield from self._module_parts(thing, names)
        elif isinstance(thing, type):
            yield from _class_parts(thing)
        elif isinstance(thing, functools.partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif isinstance(thing, property):
            yield thing.fget
        elif hasattr(thing, "__wrapped__"):  # numba.njit, functools.cache, staticmethod
            if _is_users_module(type(thing).__module__) or isinstance(thing, np.vectorize):
                self._note_blind_spot(thing)
            yield thing.__wrapped__
        else:
            yield from self._pickled_parts(thing)

    def _module_parts(self, module: ModuleType, names: tuple[str, ...]) -> Iterator[Any]:
        """Yield a module's name and, if it is the user's, its attributes that are among `names`."""
        yield module.__name__
        if not _is_users_module(module.__name__):
            return
        attributes = vars(module)
        mentioned = [name for name in names if name in attributes]
        if "getattr" in names or not mentioned:  # the module is used in a way that is not followed
            self._note_blind_spot(module)
        for name in mentioned:
            yield name, attributes[name]

    def _pickled_parts(self, thing: Any) -> Iterator[Any]:
        """Yield an object's type and what pickling keeps of it, if it can be pickled."""
        yield type(thing)
        try:
            recipe = thing.__reduce_ex__(4)
            if isinstance(recipe, str):  # it is pickled by name
                recipe = [recipe]
            for part in recipe:
                yield list(part) if isinstance(part, Iterator) else part
        except TypeError:
            if type(thing).__name__ != "_abc_data":  # which is only a cache of an abstract class
                self._note_blind_spot(thing)


def _code_parts(code: CodeType) -> Iterator[Any]:
    """Yield the variables and instructions of some code, and the users' modules that it imports."""
    yield code.co_varnames
    for step in dis.get_instructions(code):
        yield step.opname, step.argval
        if step.opname == "IMPORT_NAME":
            yield _users_source(step.argval)


def _class_parts(kind: type) -> Iterator[Any]:
    """Yield a class's name and, if it is the user's, its bases and attributes."""
    yield kind.__qualname__
    if _is_users_module(kind.__module__):
        yield from kind.__bases__
        for name, value in vars(kind).items():
            if name not in _IGNORED_ATTRIBUTES:
                yield name, value


def _is_users_module(name: str | None) -> bool:
    return is_users(sys.modules.get(name or ""))


def _users_source(module_name: str) -> bytes | None:
    """Return the bytes of a module's file if the module is the user's, and otherwise None."""
    with suppress(ImportError, ValueError, OSError):
        origin = getattr(importlib.util.find_spec(module_name), "origin", None)
        if origin and is_users_path(origin):
            return Path(origin).read_bytes()
    return None
