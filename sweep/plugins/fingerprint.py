"""A digest of what a user's function does, to tell when it has changed."""

import ast
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import re
import secrets
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum
from pathlib import Path
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from sweep.plugins import tensors
from sweep.plugins.users_code import (
    is_users,
    is_users_path,
    nested,
    public_module,
    spell_code,
    spell_tree,
)

_LIBRARIES = {"numpy", "scipy", "sweep", *sys.stdlib_module_names}
_LOCKS = type(threading.Lock()), type(threading.RLock())
_CACHED = type(functools.cache(len))
# What Python notes about a function, class or module. Its versions differ in these.
_NOTES = re.compile(
    "_abc_impl|__(abstractmethods|annotate|annotate_func|annotations|annotations_cache|builtins"
    "|cached|classdictcell|conditional_annotations|dataclass_fields|dataclass_params"
    "|dict|doc|file|firstlineno|loader|module|orig_bases|package|parameters|path|replace|slotnames"
    "|spec|static_attributes|type_params|warningregistry|weakref)__"
)
_FILLERS = ("EXTENDED_ARG", "PUSH_NULL", "PRECALL")


class Fingerprint:
    """Covers a function's code, defaults and closure, and the user's code and data that it names.

    It is taken from the objects in memory, which are what runs. Comments, docstrings, layout and
    file names do not count, and installed libraries count by name. If any part cannot be read,
    `doubt` names it, and the digest is random, so that it equals no other.
    """

    def __init__(self, function: Any) -> None:
        self.doubt = ""
        self._package = str(getattr(function, "__module__", "")).partition(".")[0]
        self._seen: dict[int, tuple[Any, str]] = {}  # each thing is held, so its id stays its own
        self._depth = 0
        digest = self._digest(function)
        self.digest = secrets.token_hex(16) if self.doubt else digest

    def _digest(self, thing: Any) -> str:
        if thing is None or type(thing) in (bool, int, float, complex, str):
            return hex(thing) if type(thing) is int else ascii(thing)
        if id(thing) not in self._seen:
            self._seen[id(thing)] = thing, f"the cycle to depth {self._depth}"
            self._depth += 1
            try:
                if isinstance(thing, bytes | bytearray) and type(thing).__module__ == "builtins":
                    content = bytes(thing)
                else:
                    content = ",".join(map(self._digest, self._parts(thing))).encode()
            except Exception:  # users' objects raise anything
                self.doubt, content = self.doubt or f"a {type(thing).__name__} that it uses", b""
            self._depth -= 1
            digest = hashlib.sha256(f"{type(thing).__name__}:".encode() + content).hexdigest()
            self._seen[id(thing)] = thing, digest[:32]
        return self._seen[id(thing)][1]

    def _is_own(self, name: str | None) -> bool:
        """The user's modules, and the package of the function itself, even if it is installed."""
        package = (name or "").partition(".")[0]
        is_home = package == self._package and package not in _LIBRARIES
        return is_home or is_users(sys.modules.get(name or ""))

    def _parts(self, thing: Any) -> Iterable[Any]:
        kind = type(thing)
        if kind in (list, tuple):
            return list(thing)
        if kind in (dict, MappingProxyType):
            return [part for item in thing.items() for part in item]
        if kind in (set, frozenset):
            return sorted(map(self._digest, thing))
        if (kind is np.ndarray or isinstance(thing, np.generic)) and not thing.dtype.hasobject:
            return str(thing.dtype), thing.shape, _without_padding(thing)
        if isinstance(thing, np.ma.MaskedArray):
            _ = thing.fill_value  # which is unset in its pickle until someone has asked for it
        if tensors.is_tensor(thing):  # its pickle holds the address of its memory
            return str(thing.dtype), tensors.as_array(thing)
        # Every SciPy distribution holds NumPy's global generator, which moves on.
        if thing is np.random.mtrand._rand or kind in _LOCKS:
            return ()
        if isinstance(thing, ModuleType):
            is_own = self._is_own(thing.__name__)
            return thing.__name__, _compiled_file(thing), _members(thing) if is_own else None
        if name := self._library_name(thing):
            return name
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, type):
            return self._class(thing)
        return self._instance(thing)

    def _library_name(self, thing: Any) -> tuple[Any, ...]:
        """The shortest name under which a library offers `thing`: private modules get renamed."""
        if isinstance(thing, np.ufunc) and thing.__name__.isidentifier():
            return thing.__name__, getattr(np, thing.__name__, None) is thing
        module, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
        if not isinstance(module, str) or not isinstance(name, str):
            return ()
        if released_module := public_module(thing):
            return released_module, name
        if compiled := _compiled_file(sys.modules.get(module)):
            return name, compiled
        if self._is_own(module):
            return ()
        parts = module.split(".")
        for home in (".".join(parts[: k + 1]) for k in range(len(parts))):
            with suppress(AttributeError, KeyError):
                first, *rest = name.split(".")
                if functools.reduce(getattr, rest, vars(sys.modules[home])[first]) is thing:
                    return home, name
        return (module, name) if isinstance(thing, type) and module == "builtins" else ()

    def _function(self, function: FunctionType) -> Iterator[Any]:
        code = function.__code__
        if self._is_own(function.__globals__.get("__name__")):
            yield spell_code(code)
            yield sorted(dict(self._named(function)).items())
        else:  # made by a library, as a decorator's wrapper is
            yield function.__globals__["__name__"], code.co_qualname
            yield spell_code(code) if code.co_name == "<lambda>" else None
        yield from (function.__defaults__, function.__kwdefaults__, _members(function))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                yield name, cell.cell_contents

    def _named(self, function: FunctionType) -> Iterator[tuple[str, Any]]:
        """The globals and imports of a function. Of `module.name`, only that name counts."""
        scope = function.__globals__
        for code in nested(function.__code__):
            steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
            for k, step in enumerate(steps):
                name = step.argval
                if step.opcode in dis.hasname and name in ("import_module", "__import__"):
                    if [s.opname for s in steps[k + 1 : k + 3]] == ["LOAD_CONST", "CALL"]:
                        yield from _imported(steps[k + 1].argval, (), scope)
                    else:
                        self.doubt = f"what {function.__name__} imports with {name}"
                elif step.opname == "IMPORT_NAME":
                    level, names = steps[k - 2].argval, steps[k - 1].argval
                    yield from _imported("." * level + name, names or (), scope)
                elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in scope:
                    value = scope[name]
                    for after in steps[k + 1 :]:
                        is_part = after.opname in ("LOAD_ATTR", "LOAD_METHOD")
                        is_own = isinstance(value, ModuleType) and self._is_own(value.__name__)
                        if not (is_part and is_own and after.argval in vars(value)):
                            break
                        name, value = f"{name}.{after.argval}", vars(value)[after.argval]
                    yield name, value

    def _class(self, kind: type) -> Iterator[Any]:
        yield kind.__qualname__, kind.__bases__, type(kind)
        members = _members(kind)
        if dataclasses.is_dataclass(kind):
            for field in dataclasses.fields(kind):
                defaults = field.default, field.default_factory
                yield field.name, field.init, field.compare, field.kw_only
                yield [None if value is dataclasses.MISSING else [value] for value in defaults]
            yield [name for name, value in members if _is_generated(value)]
            members = [(name, value) for name, value in members if not _is_generated(value)]
        elif issubclass(kind, Enum) or (issubclass(kind, tuple) and hasattr(kind, "_fields")):
            # Python makes most of what these hold, and each version makes it differently.
            yield getattr(kind, "_fields", None), getattr(kind, "_field_defaults", None)
            yield [(name, item.value) for name, item in getattr(kind, "__members__", {}).items()]
            made = {*getattr(kind, "_fields", ()), *getattr(kind, "__members__", ())}
            members = [
                (name, value)
                for name, value in members
                if name not in made and (name[0] != "_" or _home(value) == kind.__module__)
            ]
        yield members

    def _instance(self, thing: Any) -> Iterator[Any]:
        kind = type(thing)
        if isinstance(thing, MethodType):
            yield from (thing.__func__, thing.__self__)
        elif kind is property:
            yield from (thing.fget, thing.fset, thing.fdel)
        elif kind is functools.cached_property:
            yield thing.func
        elif kind in (staticmethod, classmethod, _CACHED):
            yield thing.__wrapped__
        elif kind.__module__.startswith("numba.") and hasattr(thing, "__wrapped__"):
            yield thing.__wrapped__
            yield sorted(item for item in getattr(thing, "targetoptions", {}).items() if item[1])
        elif isinstance(thing, Enum):
            yield kind, thing.name, thing.value
            yield [item for item in vars(thing).items() if not item[0].endswith("_")]
        elif isinstance(thing, Path):
            yield str(thing)
        else:  # what a worker would get
            reduce = cloudpickle.Pickler.dispatch_table.get(kind)
            state = reduce(thing) if reduce else thing.__reduce_ex__(4)
            yield kind
            if isinstance(state, str):  # it goes by name
                state = state, getattr(thing, "__dict__", None)
            for part in state:
                if type(part) is dict and "__wrapped__" in part:
                    part = {key: value for key, value in part.items() if not _NOTES.fullmatch(key)}
                yield list(part) if isinstance(part, Iterator) else part


def _without_padding(values: Any) -> bytes:
    """An array's bytes, with zeros where those between or within its numbers mean nothing."""
    array = np.asarray(values)
    if array.dtype.names:
        clean = np.zeros(array.shape, array.dtype)
        for name in array.dtype.names:
            bare = np.frombuffer(_without_padding(array[name]), array[name].dtype)
            clean[name] = bare.reshape(array[name].shape)
        return bytes(clean.reshape(-1).view(np.uint8))
    if array.dtype.char in "gG" and np.finfo(array.dtype).nmant == 63:  # 80 bits of 96 or 128
        raw = np.frombuffer(array.tobytes(), np.uint8).reshape(-1, np.dtype("g").itemsize).copy()
        raw[:, 10:] = 0
        return raw.tobytes()
    return bytes(values.tobytes())


def _members(owner: Any) -> list[tuple[str, Any]]:
    return sorted(item for item in vars(owner).items() if not _NOTES.fullmatch(item[0]))


def _home(method: Any) -> str | None:
    """The module in which a method or a property was written."""
    function = getattr(method, "__func__", None) or getattr(method, "fget", method)
    return getattr(function, "__globals__", {}).get("__name__")


def _is_generated(method: Any) -> bool:
    code = getattr(getattr(method, "__wrapped__", method), "__code__", None)
    return code is not None and code.co_qualname.startswith("__create_fn__")


def _compiled_file(module: ModuleType | None) -> bytes | None:
    """The file of an extension module that the user has built."""
    file = getattr(module, "__file__", None) or ""
    return Path(file).read_bytes() if file.endswith(".so") and is_users_path(file) else None


def _imported(name: str, names: Iterable[str], scope: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A user's module that is imported on a call: as it is here, and as a worker would read it."""
    with suppress(ImportError):
        name = importlib.util.resolve_name(name, scope.get("__package__"))
        spec = name != "__main__" and importlib.util.find_spec(name.partition(".")[0])
        places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
        if any(place and is_users_path(place) for place in places):
            module = __import__(name, fromlist=[*names, "__name__"])
            file = getattr(module, "__file__", None) or ""
            tree = ast.parse(Path(file).read_bytes()) if file.endswith(".py") else None
            yield f"import {name}", (module, spell_tree(tree))
