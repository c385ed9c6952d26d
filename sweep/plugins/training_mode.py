"""Tell whether a plug-in's results depended on the training mode of the PyTorch modules it holds.

Earlier versions ran a module in the mode that it had, and today it runs as after `.eval()`. Their
stores resume only if that makes no difference. This is read from the code, and a doubt counts as a
difference.
"""

import dis
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from sweep.plugins.torch_modules import has_two_modes, is_module, is_training, name_of

_LOADS_VARIABLE = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_FAST_BORROW")
_LOADS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


def layer_in_training(function: Any, modules: Sequence[Any], names: Collection[str]) -> str:
    """Return the name of a layer whose training mode may bear on a function's results, or "".

    `modules` are all that the function holds, and `names` are those that its own code mentions.
    """
    already_set = {id(layer) for module in _modules_it_sets(function) for layer in module.modules()}
    training = [each for each in modules if is_training(each) and id(each) not in already_set]
    suspects = [module for module in training if has_two_modes(module)]
    if "training" in names:  # which a function outside the module's class may read
        suspects += training
    return name_of(suspects[0]) if suspects else ""


def _modules_it_sets(plugin: Any) -> Iterator[Any]:
    """Yield the modules on which a plug-in calls `.eval()` or `.train()` before any other use.

    It reads the bytecode in order, and follows each chain of loads, such as `self.net.eval`, to the
    object that it names. A module at the end of any other chain counts as used.
    """
    function, variables = _entry(plugin)
    if not isinstance(function, FunctionType):
        return
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            variables[name] = cell.cell_contents
    used: set[int] = set()
    value: Any = None
    for step in dis.get_instructions(function):
        previous, value = value, None
        if step.opname in _LOADS_VARIABLE:
            scope = function.__globals__ if step.opname == "LOAD_GLOBAL" else variables
            value = scope.get(step.argval)
        elif step.opname in _LOADS_ATTRIBUTE:
            if is_module(previous) and step.argval in ("eval", "train"):
                if used.isdisjoint(map(id, previous.modules())):
                    yield previous
                continue
            children = previous._modules if is_module(previous) else {}
            value = {**getattr(previous, "__dict__", {}), **children}.get(step.argval)
        if is_module(previous) and value is None:
            used.update(map(id, previous.modules()))


def _entry(plugin: Any) -> tuple[Any, dict[str, Any]]:
    """Return the function that a call of a plug-in enters, and its arguments that are fixed."""
    if isinstance(plugin, partial):
        function, variables = _entry(plugin.func)
        return function, variables | plugin.keywords
    if isinstance(plugin, FunctionType):
        code = plugin.__code__
        last_first = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(last_first, reversed(plugin.__defaults__ or ()), strict=False))
        return plugin, defaults | (plugin.__kwdefaults__ or {})
    method = plugin
    if not isinstance(plugin, MethodType):
        method = getattr(plugin, "forward" if is_module(plugin) else "__call__", None)
    if isinstance(method, MethodType):
        return method.__func__, {"self": method.__self__}
    return None, {}
