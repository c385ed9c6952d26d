"""Load a user's strategy, detector or matrix type, pack it for the workers, and run it there.

The axis of a plug-in is the key of the grid that names it: "strategy", "detector" or "matrix_type".
"""

import importlib
import inspect
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import cloudpickle

from sweep.errors import InputError
from sweep.plugins import tensors, torch_modules
from sweep.plugins.declaring import Declaration, undeclared
from sweep.plugins.fingerprint import Fingerprint
from sweep.plugins.opened_files import Reads
from sweep.plugins.released_fingerprint import earlier_digests
from sweep.plugins.training_mode import layer_in_training
from sweep.plugins.users_code import is_users, is_users_path, pack

# By axis, the arguments that a function always gets first, and those that it may ask for by name
FIRST = {"strategy": ("A",), "detector": ("A", "y"), "matrix_type": ()}
OFFERED = {
    "strategy": ("M", "constellation", "p", "sigma", "detector", "rng"),
    "detector": ("M", "constellation", "p", "sigma", "rng"),
    "matrix_type": ("n", "rows", "m", "tx", "rx", "rng"),
}
_ONLY_WITHOUT_DEFAULT = ("rows", "m", "tx", "rx")  # a parameter with a default keeps that default

USE_RNG = "give it a parameter `rng`, and draw all its random numbers from that"
_NO_FILE = (
    ". Files do not travel to workers: give an absolute path on a file system that they share, or "
    "read the file at the top of your module"
)
_RAN_IN_TRAINING = (
    "an earlier version ran its {layer} in training mode, where batch norm, dropout and spectral "
    "norm give other results, and it now runs as after .eval()"
)


class PluginError(InputError):
    """A user's function raised, or returned something else than it must."""


class PluginLabel(Protocol):
    """What loading needs of a label that names a user's function."""

    @property
    def text(self) -> str:
        """The whole label, under which results are stored."""

    @property
    def name(self) -> str:
        """The label without its arguments, such as `module:function`."""

    @property
    def options(self) -> Mapping[str, Any]:
        """The label's arguments."""

    @property
    def function(self) -> Callable[..., Any] | None:
        """The function itself, if the user gave that and not its name."""


@dataclass
class _Copy:
    """A worker's copy of a function. It lasts for a run, and so keeps what it has cached."""

    run: str
    function: Callable[..., Any]
    reads: Reads  # the files that it has opened


class _Copies(threading.local):
    """The copies of one thread. Each has its own, so a function need not be safe for several."""

    def __init__(self) -> None:
        self.by_key: dict[str, _Copy] = {}


_copies = _Copies()


@dataclass(frozen=True)
class Plugin:
    """A user's function, pickled with the user's code that it needs, so that it can travel."""

    axis: str
    name: str  # its label
    pickled: bytes
    options: Mapping[str, Any]  # the arguments in its label
    wants: tuple[str, ...]  # its parameters among OFFERED. It gets those that its model has
    requires: tuple[str, ...]  # those of `wants` that have no default
    fingerprint: str  # a digest that changes when the function does
    # The digests that earlier versions took, each with words for a part that it left out, or ""
    earlier: Mapping[str, str]
    doubt: str = ""  # a part that cannot be fingerprinted: `fingerprint` is then random
    declaration: Declaration = field(default_factory=Declaration)
    # The digests under which earlier versions got other results from it, each with the reason
    outdated: Mapping[str, str] = field(default_factory=dict)
    torch_use: tensors.TorchUse | None = None  # None if it is not PyTorch's and holds no module
    # A random name for this loading of the function. Workers make a new copy when it changes
    run: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)

    @property
    def key(self) -> str:
        """The axis and the label, by which a store knows the plug-in."""
        return f"{self.axis} {self.name}"

    @property
    def files_read(self) -> list[tuple[str, str, str]]:
        """The plug-in's `key`, a path and a digest, for each file that it read in this thread."""
        return [(self.key, path, digest) for path, digest in self._copy.reads.digests.items()]

    def check_model(self, is_complex: bool) -> None:
        """Raise PluginError if the function is written for the other model."""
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
        """Call the function once, with those of `offered` that it asks for, and return its answer.

        `where` names the cell, should the function raise.
        """
        wanted = {name: offered[name] for name in self.wants if name in offered}
        with self.running(lambda: where) as function:
            return tensors.as_array(function(*first, **wanted))

    @contextmanager
    def running(self, where: Callable[[], str]) -> Iterator[Callable[..., Any]]:
        """Yield the function with its label's arguments, for any number of calls.

        Meanwhile the files that it opens are noted. Whatever it raises becomes a PluginError, in
        which `where()` names the cell.
        """
        try:
            copy = self._copy
            with copy.reads.watching(), tensors.one_thread():
                yield partial(copy.function, **self.options) if self.options else copy.function
        except PluginError:
            raise
        except (Exception, SystemExit) as error:
            advice = _NO_FILE if isinstance(error, FileNotFoundError) else ""
            raise PluginError(
                f"{self.name} raised {type(error).__name__}: {error}{_users_line(error)}, "
                f"{where()}{advice}"
            ) from error

    @property
    def _copy(self) -> _Copy:
        copy = _copies.by_key.get(self.key)
        if copy is None or copy.run != self.run:
            load = partial(cloudpickle.loads, self.pickled)
            function = tensors.TorchCaller(load, self.torch_use) if self.torch_use else load()
            copy = _copies.by_key[self.key] = _Copy(self.run, function, Reads())
        return copy


def _users_line(error: BaseException) -> str:
    """Return " (in function, line 12)" for the last line of the user's own file that raised."""
    package = Path(__file__).parent
    frames = traceback.extract_tb(error.__traceback__)
    foreign = [frame for frame in frames if Path(frame.filename).parent != package]
    candidates = [frame for frame in foreign if is_users_path(frame.filename)] or foreign
    if not candidates:
        return ""
    last = [frame for frame in candidates if frame.filename == candidates[0].filename][-1]
    return f" (in {last.name}, line {last.lineno})"


def load_plugin(axis: str, label: PluginLabel, folder: Path) -> Plugin:
    """Return the function that a label holds or names. A module is looked for in `folder` first."""
    if label.function is not None:
        return _packed(axis, label, label.function)
    with _imported(label.name, folder) as function:
        plugin = _packed(axis, label, function)
    try:
        cloudpickle.loads(plugin.pickled)  # as a worker would, without the user's modules
    except Exception as error:
        raise InputError(f"{axis} {label.text} cannot be sent to workers ({error})") from None
    return plugin


def _packed(axis: str, label: PluginLabel, given: Callable[..., Any]) -> Plugin:
    """Check a function's parameters, pickle it and take its digests."""
    outermost = torch_modules.plain_form(given)  # either may be around the other
    wrapped, declaration = undeclared(outermost)
    function = torch_modules.plain_form(wrapped)
    if axis != "detector" and wrapped is not outermost:
        raise InputError(
            f"{axis} {label.text} is declared with sweep.detector: give it as a detector"
        )
    wants, requires = _parameters(axis, label, function, declaration.reference)
    try:
        pickled, modules = pack(function)
    except InputError as error:
        raise InputError(f"{axis} {label.text} cannot be used: {error}") from None
    except Exception as error:
        raise InputError(
            f"{axis} {label.text} cannot be sent to workers ({error}): it must not use open files, "
            "locks or the like from outside itself"
        ) from None
    fingerprint = Fingerprint(function, modules)
    torch_use = None
    may_need_tensors = tensors.may_need_tensors(given) or tensors.may_need_tensors(wrapped)
    if modules or may_need_tensors:
        names_gradients = not fingerprint.names.isdisjoint(("backward", "grad"))
        torch_use = tensors.TorchUse(may_need_tensors, names_gradients)

    earlier: dict[str, str] = {}
    outdated: dict[str, str] = {}
    if not declaration.digest_suffix:  # earlier versions knew only plain functions
        earlier = earlier_digests(wrapped, fingerprint)
    if modules and (layer := layer_in_training(function, modules, fingerprint.names)):
        outdated = dict.fromkeys(earlier, _RAN_IN_TRAINING.format(layer=layer))
        earlier = {}
    return Plugin(
        axis=axis,
        name=label.text,
        pickled=pickled,
        options=label.options,
        wants=wants,
        requires=requires,
        fingerprint=fingerprint.digest + declaration.digest_suffix,
        earlier=earlier,
        outdated=outdated,
        torch_use=torch_use,
        doubt=fingerprint.doubt,
        declaration=declaration,
    )


def _parameters(
    axis: str, label: PluginLabel, function: Callable[..., Any], gets_truth: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the offered values that a function wants, and those of them that it cannot lack.

    Raises InputError if they, with the label's arguments, do not fit its signature.
    """
    first, truth = FIRST[axis], ("x",) if gets_truth else ()
    try:
        signature = tensors.signature_of(function)
        parameters = list(signature.parameters.values())[len(first) :]
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        named = OFFERED[axis] if takes_any else [parameter.name for parameter in parameters]
        required = [each.name for each in parameters if each.default is inspect.Parameter.empty]
        already_given = {*label.options, *getattr(function, "keywords", ())}  # also by a partial
        wants = tuple(
            name
            for name in OFFERED[axis]
            if name in named
            and name not in already_given
            and (name in required or name not in _ONLY_WITHOUT_DEFAULT)
        )
        signature.bind(*first, **dict.fromkeys(wants + truth), **label.options)
    except (TypeError, ValueError) as error:
        advice = ""
        if axis == "detector" and "'x'" in str(error):
            advice = ". A detector takes the true `x` if, and only if, it has reference=True"
        raise InputError(
            f"{axis} {label.text} cannot be called ({error}): its parameters come from "
            f"({', '.join(first + OFFERED[axis] + truth)}) and from its label's arguments{advice}"
        ) from None
    return wants, tuple(name for name in wants if name in required)


@contextmanager
def _imported(name: str, folder: Path) -> Iterator[Any]:
    """Yield the object that `module:function` names, from a fresh import.

    The user's modules are forgotten afterwards, since they may be edited between runs.
    """
    module, function = name.split(":")
    modules_before = dict(sys.modules)
    wrote_no_bytecode = sys.dont_write_bytecode
    if module != "__main__" and is_users(modules_before.get(module)):
        sys.modules.pop(module, None)
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # bytecode would hide an edit made within the same second
    try:
        try:
            imported = getattr(importlib.import_module(module), function)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"cannot load the plug-in {name} ({type(error).__name__}: {error}): its module "
                f"must be in {folder} or installed"
            ) from None
        yield imported
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = wrote_no_bytecode
        new_modules = sys.modules.keys() - modules_before
        for new in [key for key in new_modules if is_users(sys.modules[key])]:
            del sys.modules[new]
        if module in modules_before:
            sys.modules[module] = modules_before[module]
