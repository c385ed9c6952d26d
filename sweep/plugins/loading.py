"""Users' own strategies, detectors and matrix types: load them, send them to workers, call them."""

from __future__ import annotations

import importlib
import inspect
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle

from sweep.errors import InputError
from sweep.plugins import tensors
from sweep.plugins.fingerprint import Fingerprint
from sweep.plugins.opened_files import Reads
from sweep.plugins.released_fingerprint import earlier_digests
from sweep.plugins.users_code import is_users, is_users_path, pack

if TYPE_CHECKING:
    from sweep.workflow.labels import Label

# What a function always gets, first, and what it may ask for by naming it as a parameter.
FIRST = {"strategy": ("A",), "detector": ("A", "y"), "matrix_type": ()}
OFFERED = {
    "strategy": ("M", "constellation", "p", "sigma", "detector", "rng"),
    "detector": ("M", "constellation", "p", "sigma", "rng"),
    "matrix_type": ("n", "rows", "m", "tx", "rx", "rng"),
}
_ON_DEMAND = ("rows", "m", "tx", "rx")  # given only to a parameter that has no default
USE_RNG = "give it a parameter `rng`, and draw all its random numbers from that"
_NO_FILE = (
    ". Files do not travel to workers: give an absolute path on a file system that they share, or "
    "read the file at the top of your module"
)


class PluginError(InputError):
    """A user's function raised, or returned something else than it must."""


@dataclass
class _Loaded:
    """A worker's copy of a function, which lasts for a run, and so keeps what it has cached."""

    run: str
    function: Callable[..., Any]
    reads: Reads
    takes_tensors: bool = False


class _Copies(threading.local):
    """Each thread has its own, so that a function need not be safe for several."""

    def __init__(self) -> None:
        self.by_name: dict[str, _Loaded] = {}


_copies = _Copies()


@dataclass(frozen=True)
class Plugin:
    """A user's function, pickled with the user's code that it needs, so that it can travel."""

    axis: str
    name: str
    pickled: bytes
    options: Mapping[str, Any]
    wants: tuple[str, ...]  # it gets those of these that its model has
    requires: tuple[str, ...]  # those that have no default
    fingerprint: str
    # The digests that earlier versions took, each with a part that it could not see, if any
    earlier: Mapping[str, str]
    doubt: str = ""  # a part that cannot be fingerprinted: `fingerprint` is then random
    run: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)

    @property
    def _loaded(self) -> _Loaded:
        known = _copies.by_name.get(key := f"{self.axis} {self.name}")
        if known is None or known.run != self.run:
            known = _copies.by_name[key] = _Loaded(
                self.run, cloudpickle.loads(self.pickled), Reads()
            )
        return known

    @property
    def files_read(self) -> list[tuple[str, str, str]]:
        """Its "axis label", with the path and the digest of each file that it has read here."""
        name = f"{self.axis} {self.name}"
        return [(name, *item) for item in self._loaded.reads.digests.items()]

    def check_model(self, is_complex: bool) -> None:
        """Refuse a function that is written for the other model."""
        if is_complex and "M" in self.requires:
            raise PluginError(
                f"{self.name} needs M, which the complex model does not have: let it take "
                "`constellation` (the points) and complex arrays, or give M in place of the "
                "constellation"
            )
        if not is_complex and "constellation" in self.requires:
            raise PluginError(
                f"{self.name} needs `constellation`, which the real model does not have: let it "
                "take M and real arrays, or give a constellation in place of M"
            )

    def __call__(self, where: str, *first: Any, **offered: Any) -> Any:
        """Call the function with what it asks for. `where` names the cell, should it raise."""
        wanted = {key: offered[key] for key in self.wants if key in offered}
        try:
            loaded = self._loaded
            with loaded.reads.watching():
                return tensors.as_array(_call(loaded, first, wanted | dict(self.options)))
        except (Exception, SystemExit) as error:
            frames = [
                x for x in traceback.extract_tb(error.__traceback__) if x.filename != __file__
            ]
            frames = [x for x in frames if is_users_path(x.filename)] or frames
            mine = [frame for frame in frames if frame.filename == frames[0].filename]
            where += _NO_FILE * isinstance(error, FileNotFoundError)
            place = "".join(f" (in {frame.name}, line {frame.lineno})" for frame in mine[-1:])
            raise PluginError(
                f"{self.name} raised {type(error).__name__}: {error}{place}, {where}"
            ) from error


def _call(loaded: _Loaded, first: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """A function gets arrays. So does a PyTorch module, until it turns out to need tensors."""
    function = loaded.function
    if not loaded.takes_tensors:
        try:
            return function(*first, **named)
        except (AttributeError, RuntimeError, TypeError):
            if not tensors.is_module(function):
                raise
    if "constellation" in named:
        named = named | {"constellation": tensors.for_module(function, named["constellation"])}
    answer = function(*(tensors.for_module(function, array) for array in first), **named)
    loaded.takes_tensors = True
    return answer


def load_plugin(axis: str, label: Label, folder: Path) -> Plugin:
    """The function that a label holds or names. A module is looked for in `folder` first."""
    if label.function:
        return _packed(axis, label, label.function)
    with _imported(label.name, folder) as function:
        plugin = _packed(axis, label, function)
    try:
        cloudpickle.loads(plugin.pickled)  # as a worker would, without the user's modules
    except Exception as error:
        raise InputError(f"{axis} {label} cannot be sent to workers ({error})") from None
    return plugin


def _what_is_called(function: Any) -> Any:
    return function.forward if tensors.is_module(function) else function


def _packed(axis: str, label: Label, function: Callable[..., Any]) -> Plugin:
    first = FIRST[axis]
    try:
        signature = inspect.signature(_what_is_called(function))
        parameters = list(signature.parameters.values())[len(first) :]
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        named = OFFERED[axis] if takes_all else [parameter.name for parameter in parameters]
        fixed = {*label.options, *getattr(function, "keywords", ())}  # those of a partial
        wants = tuple(key for key in OFFERED[axis] if key in named and key not in fixed)
        needed = [p.name for p in parameters if p.default is p.empty]
        wants = tuple(key for key in wants if key in needed or key not in _ON_DEMAND)
        signature.bind(*first, **dict.fromkeys(wants), **label.options)
        requires = tuple(key for key in wants if key in needed)
    except (TypeError, ValueError) as error:
        form = ", ".join(first + OFFERED[axis])
        raise InputError(
            f"{axis} {label} cannot be called ({error}): its parameters come from ({form}) and "
            "from its label's arguments"
        ) from None
    try:
        pickled = pack(function)
    except Exception as error:
        raise InputError(
            f"{axis} {label} cannot be sent to workers ({error}): it must not use open files, "
            "locks or the like from outside itself"
        ) from None
    new = Fingerprint(function)
    return Plugin(
        axis=axis,
        name=label.text,
        pickled=pickled,
        options=label.options,
        wants=wants,
        requires=requires,
        fingerprint=new.digest,
        earlier=earlier_digests(function, new),
        doubt=new.doubt,
    )


@contextmanager
def _imported(name: str, folder: Path) -> Iterator[Any]:
    """Import afresh, and forget the user's modules afterwards: they may be edited between runs."""
    module, function = name.split(":")
    before, had_bytecode = dict(sys.modules), sys.dont_write_bytecode
    if module != "__main__" and is_users(before.get(module)):
        sys.modules.pop(module, None)
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # it would hide an edit made within the same second
    try:
        try:
            found = getattr(importlib.import_module(module), function)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"cannot load the plug-in {name} ({type(error).__name__}: {error}): its module "
                f"must be in {folder} or installed"
            ) from None
        yield found
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = had_bytecode
        for new in [key for key in sys.modules.keys() - before if is_users(sys.modules[key])]:
            del sys.modules[new]
        if module in before:
            sys.modules[module] = before[module]
