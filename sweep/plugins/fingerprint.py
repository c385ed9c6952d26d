"""A digest of what a user's function does, by which a store notices that the function has changed.

The digest of an object is a hash of the name of its type and of the digests of its *parts*. The
parts of a list are its items, those of a function are its code and whatever that refers to, and so
on down to numbers and strings. *Own* code is the user's, and is followed in this way. Anything that
belongs to an installed library has only its name as its parts.

Stores hold these digests, so they must keep their bits. That fixes the order of the parts, how they
are nested, and whether a group of them is a list or a tuple.
"""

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
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from enum import Enum
from pathlib import Path
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from sweep.plugins import tensors, torch_modules
from sweep.plugins.declaring import DeclaredDetector
from sweep.plugins.users_code import (
    CACHED_FUNCTION,
    is_users,
    is_users_path,
    nested_code,
    public_module,
    spell_code,
    spell_tree,
)

# Packages that never count as own code, even if the function itself comes from one of them.
# Following PyTorch's source from one of its containers, such as `Sequential`, takes many minutes.
_LIBRARIES = {"numpy", "scipy", "sweep", "torch", *sys.stdlib_module_names}

# A lock has no state that bears on a result.
_LOCK_TYPES = type(threading.Lock()), type(threading.RLock())

# The attributes in which Python keeps its own notes on a function, a class or a module. They are
# left out, as Python's versions differ in them.
_BOOKKEEPING = re.compile(
    "_abc_impl|__(abstractmethods|annotate|annotate_func|annotations|annotations_cache|builtins"
    "|cached|classdictcell|conditional_annotations|dataclass_fields|dataclass_params"
    "|dict|doc|file|firstlineno|loader|module|orig_bases|package|parameters|path|replace|slotnames"
    "|spec|static_attributes|type_params|warningregistry|weakref)__"
)

# Instructions that can stand between those of an import or a call, and say nothing about it.
_FILLER_INSTRUCTIONS = ("EXTENDED_ARG", "PUSH_NULL", "PRECALL")

# The functions that import a module whose name they are given.
_IMPORT_FUNCTIONS = ("import_module", "__import__")


class Fingerprint:
    """The digest of a function's code, defaults and closure, and of the own code and data it names.

    It is taken from the objects in memory, which are what runs. Comments, docstrings, layout and
    the names of files do not count, and installed libraries count by name.

    `evaluated` are the PyTorch modules that run as after `.eval()`, and they count as that. With
    None, PyTorch's objects count just as they are, as they did in earlier versions.

    Attributes
    ----------
    digest
        32 hexadecimal digits. If there is a doubt they are random, so that they equal no others.
    doubt
        Words for a part of the function that could not be read, or "" if all of it could.
    names
        The globals and the attributes that the function's own code mentions.
    """

    def __init__(self, function: Any, evaluated: Iterable[Any] | None = None) -> None:
        self.doubt = ""
        self.names: set[str] = set()
        self._unwraps = evaluated is not None and "torch" in sys.modules
        self._evaluated = set(map(id, evaluated or ()))
        self._package = str(getattr(function, "__module__", "")).partition(".")[0]
        # Each object and its digest, by id. Holding the object keeps its id from being reused.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._depth = 0  # the number of objects whose digests are under way
        digest = self._digest(function)
        self.digest = secrets.token_hex(16) if self.doubt else digest

    def _digest(self, thing: Any) -> str:
        """Return the digest of any object. That of None, a number or a string is its text."""
        if type(thing) is int:
            return hex(thing)  # Python refuses to write a very long integer in decimal
        if thing is None or type(thing) in (bool, float, complex, str):
            return ascii(thing)
        if self._unwraps and (plain := torch_modules.uncompiled(thing)) is not thing:
            return self._digest(plain)
        if id(thing) in self._seen:
            return self._seen[id(thing)][1]
        # A part that leads back to this object meets this text in place of the digest.
        self._seen[id(thing)] = thing, f"the cycle to depth {self._depth}"
        self._depth += 1
        try:
            if isinstance(thing, bytes | bytearray) and type(thing).__module__ == "builtins":
                content = bytes(thing)
            else:
                content = ",".join(map(self._digest, self._parts(thing))).encode()
        except Exception:  # users' objects can raise anything
            self.doubt = self.doubt or f"a {type(thing).__name__} that it uses"
            content = b""
        self._depth -= 1
        digest = hashlib.sha256(f"{type(thing).__name__}:".encode() + content).hexdigest()[:32]
        self._seen[id(thing)] = thing, digest
        return digest

    def _is_own(self, module_name: str | None) -> bool:
        """Return whether a module is the user's, or in the function's package (even installed)."""
        package = (module_name or "").partition(".")[0]
        is_in_same_package = package == self._package and package not in _LIBRARIES
        return is_in_same_package or is_users(sys.modules.get(module_name or ""))

    def _parts(self, thing: Any) -> Iterable[Any]:
        """Return the objects from which the digest of `thing` is made."""
        kind = type(thing)
        if kind in (list, tuple):
            return list(thing)
        if kind in (dict, MappingProxyType):
            return [key_or_value for item in thing.items() for key_or_value in item]
        if kind in (set, frozenset):
            return sorted(map(self._digest, thing))
        is_numpy = kind is np.ndarray or isinstance(thing, np.generic)
        if is_numpy and not thing.dtype.hasobject:
            return str(thing.dtype), thing.shape, _bytes_without_padding(thing)
        if isinstance(thing, np.ma.MaskedArray):
            _ = thing.fill_value  # which is unset in its pickle until someone has asked for it
        if isinstance(thing, DeclaredDetector):  # one that another function calls
            return (thing.function,)
        if torch_parts := self._torch_parts(thing):
            return torch_parts
        # Every SciPy distribution holds NumPy's global generator, whose state moves on.
        if thing is np.random.mtrand._rand or kind in _LOCK_TYPES:
            return ()
        if isinstance(thing, ModuleType):
            is_own = self._is_own(thing.__name__)
            return thing.__name__, _users_extension(thing), _members(thing) if is_own else None
        if name := self._library_name(thing):
            return name
        if isinstance(thing, FunctionType):
            return self._function_parts(thing)
        if isinstance(thing, type):
            return _class_parts(thing)
        return _instance_parts(thing)

    def _torch_parts(self, thing: Any) -> Iterable[Any] | None:
        """Return the parts of a tensor, a script or an evaluated module, or else None."""
        if tensors.is_tensor(thing):  # its pickle holds the address of its memory
            return str(thing.dtype), tensors.as_array(thing)
        if self._unwraps and torch_modules.is_script(thing):
            return torch_modules.script_parts(thing)
        if id(thing) in self._evaluated:
            return _recipe_parts(*torch_modules.evaluated_recipe(thing))
        return None

    def _library_name(self, thing: Any) -> tuple[Any, ...]:
        """Return the parts that name an object of a library, or () if it is no such object."""
        if isinstance(thing, np.ufunc) and thing.__name__.isidentifier():
            is_numpys = getattr(np, thing.__name__, None) is thing
            return thing.__name__, is_numpys
        module = getattr(thing, "__module__", None)
        name = getattr(thing, "__qualname__", None)
        if not isinstance(module, str) or not isinstance(name, str):
            return ()
        if released_module := public_module(thing):
            return released_module, name
        if extension := _users_extension(sys.modules.get(module)):
            return name, extension
        if self._is_own(module):
            return ()
        if outermost := _outermost_module_with(thing, module, name):
            return outermost, name
        if isinstance(thing, type) and module == "builtins":
            return module, name
        return ()

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        """Yield a function's code and what that names, its defaults, attributes and closure."""
        code = function.__code__
        if self._is_own(function.__globals__.get("__name__")):
            yield spell_code(code)
            yield sorted(dict(self._references(function)).items())
        else:  # a library made it, as it makes a decorator's wrapper
            yield function.__globals__["__name__"], code.co_qualname
            yield spell_code(code) if code.co_name == "<lambda>" else None
        yield from (function.__defaults__, function.__kwdefaults__, _members(function))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                yield name, cell.cell_contents

    def _references(self, function: FunctionType) -> Iterator[tuple[str, Any]]:
        """Yield the name and value of each global that a function reads, and of its own imports."""
        scope = function.__globals__
        for code in nested_code(function.__code__):
            self.names.update(code.co_names)
            steps = [
                step
                for step in dis.get_instructions(code)
                if step.opname not in _FILLER_INSTRUCTIONS
            ]
            for k, step in enumerate(steps):
                name = step.argval
                if step.opcode in dis.hasname and name in _IMPORT_FUNCTIONS:
                    next_two = [later.opname for later in steps[k + 1 : k + 3]]
                    if next_two == ["LOAD_CONST", "CALL"]:  # the only argument is a constant
                        yield from _imported_module(steps[k + 1].argval, (), scope)
                    else:
                        self.doubt = f"what {function.__name__} imports with {name}"
                elif step.opname == "IMPORT_NAME":
                    leading_dots = "." * steps[k - 2].argval
                    from_list = steps[k - 1].argval or ()
                    yield from _imported_module(leading_dots + name, from_list, scope)
                elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in scope:
                    yield self._follow_attributes(name, scope[name], steps[k + 1 :])

    def _follow_attributes(
        self, name: str, value: Any, next_steps: Sequence[dis.Instruction]
    ) -> tuple[str, Any]:
        """Return the dotted name and the value that `next_steps` take from a global own module.

        So of `helpers.scale` only `scale` counts, and not the rest of `helpers`. Any other global
        is returned as it is.
        """
        for step in next_steps:
            takes_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
            is_own_module = isinstance(value, ModuleType) and self._is_own(value.__name__)
            if not (takes_attribute and is_own_module and step.argval in vars(value)):
                break
            name = f"{name}.{step.argval}"
            value = vars(value)[step.argval]
        return name, value


def _outermost_module_with(thing: Any, module: str, qualified_name: str) -> str | None:
    """Return the shortest start of a dotted `module` that offers `thing` under its name, if any.

    A library may rename its private modules, but it keeps the public ones above them.
    """
    packages = module.split(".")
    first, *attributes = qualified_name.split(".")
    for length in range(1, len(packages) + 1):
        candidate = ".".join(packages[:length])
        with suppress(AttributeError, KeyError):
            offered = functools.reduce(getattr, attributes, vars(sys.modules[candidate])[first])
            if offered is thing:
                return candidate
    return None


def _class_parts(kind: type) -> Iterator[Any]:
    """Yield a class's name, bases, metaclass and members.

    Python makes many of the members of a dataclass, an Enum or a NamedTuple, and each version makes
    them differently. What the user declared counts in their place.
    """
    yield kind.__qualname__, kind.__bases__, type(kind)
    members = _members(kind)
    is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    if dataclasses.is_dataclass(kind):
        for field in dataclasses.fields(kind):
            defaults = field.default, field.default_factory
            yield field.name, field.init, field.compare, field.kw_only
            yield [None if value is dataclasses.MISSING else [value] for value in defaults]
        yield [name for name, value in members if _is_made_by_dataclass(value)]
        members = [(name, value) for name, value in members if not _is_made_by_dataclass(value)]
    elif issubclass(kind, Enum) or is_named_tuple:
        yield getattr(kind, "_fields", None), getattr(kind, "_field_defaults", None)
        yield [(name, item.value) for name, item in getattr(kind, "__members__", {}).items()]
        declared = {*getattr(kind, "_fields", ()), *getattr(kind, "__members__", ())}
        members = [
            (name, value)
            for name, value in members
            if name not in declared and (name[0] != "_" or _written_in(value) == kind.__module__)
        ]
    yield members


def _instance_parts(thing: Any) -> Iterator[Any]:
    """Yield the function inside a wrapper, and for any other object the state that it has."""
    kind = type(thing)
    if isinstance(thing, MethodType):
        yield from (thing.__func__, thing.__self__)
    elif kind is property:
        yield from (thing.fget, thing.fset, thing.fdel)
    elif kind is functools.cached_property:
        yield thing.func
    elif kind in (staticmethod, classmethod, CACHED_FUNCTION):
        yield thing.__wrapped__
    elif kind.__module__.startswith("numba.") and hasattr(thing, "__wrapped__"):
        yield thing.__wrapped__
        options = getattr(thing, "targetoptions", {})
        yield sorted((option, value) for option, value in options.items() if value)
    elif isinstance(thing, Enum):
        yield kind, thing.name, thing.value
        yield [(name, value) for name, value in vars(thing).items() if not name.endswith("_")]
    elif isinstance(thing, Path):
        yield str(thing)
    else:
        yield from _pickled_parts(thing)


def _pickled_parts(thing: Any) -> Iterator[Any]:
    """Yield an object's type and what pickling keeps of it, which is what a worker would get."""
    reducer = cloudpickle.Pickler.dispatch_table.get(type(thing))
    recipe = reducer(thing) if reducer else thing.__reduce_ex__(4)
    if isinstance(recipe, str):  # it is pickled by name, which would hide its attributes
        recipe = recipe, getattr(thing, "__dict__", None)
    yield from _recipe_parts(type(thing), recipe)


def _recipe_parts(kind: type, recipe: Iterable[Any]) -> Iterator[Any]:
    """Yield a type, and the parts of a recipe by which an object of that type is pickled."""
    yield kind
    for part in recipe:
        if type(part) is dict and "__wrapped__" in part:  # with notes copied from a function
            yield {key: value for key, value in part.items() if not _BOOKKEEPING.fullmatch(key)}
        elif isinstance(part, Iterator):
            yield list(part)
        else:
            yield part


def _bytes_without_padding(values: Any) -> bytes:
    """Return an array's bytes, with zeros for those between or within numbers that mean nothing."""
    array = np.asarray(values)
    if array.dtype.names:
        clean = np.zeros(array.shape, array.dtype)
        for name in array.dtype.names:
            column = array[name]
            clean_column = np.frombuffer(_bytes_without_padding(column), column.dtype)
            clean[name] = clean_column.reshape(column.shape)
        return bytes(clean.reshape(-1).view(np.uint8))
    is_x87_long_double = array.dtype.char in "gG" and np.finfo(array.dtype).nmant == 63
    if is_x87_long_double:  # which uses 10 of its 12 or 16 bytes
        raw = np.frombuffer(array.tobytes(), np.uint8).reshape(-1, np.dtype("g").itemsize).copy()
        raw[:, 10:] = 0
        return raw.tobytes()
    return bytes(values.tobytes())


def _members(owner: Any) -> list[tuple[str, Any]]:
    """Return the attributes of a function, class or module in order, without Python's notes."""
    attributes = vars(owner).items()
    return sorted((name, value) for name, value in attributes if not _BOOKKEEPING.fullmatch(name))


def _written_in(method: Any) -> str | None:
    """Return the name of the module in which a method or a property was written."""
    function = getattr(method, "__func__", None) or getattr(method, "fget", method)
    return getattr(function, "__globals__", {}).get("__name__")


def _is_made_by_dataclass(method: Any) -> bool:
    unwrapped = getattr(method, "__wrapped__", method)
    code = getattr(unwrapped, "__code__", None)
    return code is not None and code.co_qualname.startswith("__create_fn__")


def _users_extension(module: ModuleType | None) -> bytes | None:
    """Return the bytes of an extension module that the user has built, and otherwise None."""
    file = getattr(module, "__file__", None) or ""
    if file.endswith(".so") and is_users_path(file):
        return Path(file).read_bytes()
    return None


def _imported_module(
    name: str, from_list: Iterable[str], scope: dict[str, Any]
) -> Iterator[tuple[str, Any]]:
    """Yield a name and a value for a module that a function imports, if it is the user's.

    The value has both the module as it is in this process and the source that a worker would read.
    `from_list` holds the names after `from name import`, and `scope` is the function's globals.
    """
    with suppress(ImportError):
        name = importlib.util.resolve_name(name, scope.get("__package__"))
        if name == "__main__" or not _is_users_package(name.partition(".")[0]):
            return
        module = __import__(name, fromlist=[*from_list, "__name__"])
        file = getattr(module, "__file__", None) or ""
        tree = ast.parse(Path(file).read_bytes()) if file.endswith(".py") else None
        yield f"import {name}", (module, spell_tree(tree))


def _is_users_package(name: str) -> bool:
    """Return whether a top-level module or package is the user's, without importing it."""
    spec = importlib.util.find_spec(name)
    if spec is None:
        return False
    locations = [spec.origin, *(spec.submodule_search_locations or ())]
    return any(location and is_users_path(location) for location in locations)
