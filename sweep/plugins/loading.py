"""Users' own strategies, detectors and matrix types: load them, send them to workers, call them."""

from __future__ import annotations

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle

from sweep.errors import InputError
from sweep.plugins.fingerprint import Fingerprint
from sweep.plugins.packing import pack
from sweep.plugins.released_fingerprint import ReleasedFingerprint
from sweep.plugins.users_code import is_users

if TYPE_CHECKING:
    from sweep.workflow.labels import Label

# What a function always gets, first, and what it may ask for by naming it as a parameter.
FIRST = {"strategy": ("A",), "detector": ("A", "y"), "matrix_type": ()}
OFFERED = {
    "strategy": ("M", "constellation", "p", "sigma", "detector", "rng"),
    "detector": ("M", "constellation", "p", "sigma", "rng"),
    "matrix_type": ("n", "m", "tx", "rx", "rng"),
}
_ON_DEMAND = ("m", "tx", "rx")  # given only to a parameter that has no default
USE_RNG = "give it a parameter `rng`, and draw all its random numbers from that"


class PluginError(InputError):
    """A user's function raised, or returned something else than it must."""


@dataclass(frozen=True)
class Plugin:
    """A user's function, pickled with the user's code that it needs, so that it can travel."""

    name: str
    pickled: bytes
    options: Mapping[str, Any]
    wants: tuple[str, ...]  # it gets those of these that its model has
    requires: tuple[str, ...]  # those that have no default
    fingerprint: str
    released_fingerprint: str  # what a store of format 1 holds for it
    released_blind_to: str = ""  # a part of the function that this digest cannot see, if any
    doubt: str = ""  # a part that cannot be fingerprinted: `fingerprint` is then random

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return cloudpickle.loads(self.pickled)  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_function"}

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
            return self._function(*first, **wanted, **self.options)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            mine = [frame for frame in frames if frame.filename == frames[0].filename]
            place = "".join(f" (in {frame.name}, line {frame.lineno})" for frame in mine[-1:])
            raise PluginError(
                f"{self.name} raised {type(error).__name__}: {error}{place}, {where}"
            ) from error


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


def _packed(axis: str, label: Label, function: Callable[..., Any]) -> Plugin:
    first = FIRST[axis]
    try:
        signature = inspect.signature(function)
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
    try:
        old = ReleasedFingerprint(function)
    except Exception:  # the release refused this function, so no store of format 1 has it
        old = None
    new = Fingerprint(function)
    released = (old.digest, old.blind_to or new.doubt) if old else (new.digest, "")
    return Plugin(
        label.text, pickled, label.options, wants, requires, new.digest, *released, new.doubt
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
