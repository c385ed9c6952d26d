"""What PyTorch's modules and their wrappers are made of, so that they can be pickled and digested.

Nothing here imports PyTorch: where one of its objects exists, the user's code has imported it.
Nothing here changes a user's object either.

A recipe is a tuple as `__reduce__` returns it: a function, its arguments, and any state. A script
is a module, method or function of TorchScript's.
"""

import functools
import io
import re
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any

from sweep.errors import InputError
from sweep.plugins.muting import muted_warnings

# The hooks by which the older `weight_norm` and `spectral_norm` compute a weight before each call.
_NORM_HOOKS = ("WeightNorm", "SpectralNorm")

# TorchScript tells classes of one name apart by numbers, which depend on what was scripted before.
_SCRIPT_NUMBERING = re.compile(r"___torch_mangle_\d+\.")


def is_torch(thing: Any, module_name: str, class_name: str) -> bool:
    """Return whether something is an instance of one of PyTorch's classes."""
    return isinstance(thing, getattr(sys.modules.get(module_name), class_name, ()))


def is_module(thing: Any) -> bool:
    """Return whether something is a `torch.nn.Module`."""
    return is_torch(thing, "torch.nn", "Module")


def is_script(thing: Any) -> bool:
    """Return whether something is a module, method or function of `torch.jit.script` or `trace`."""
    is_code = is_torch(thing, "torch", "ScriptMethod") or is_torch(thing, "torch", "ScriptFunction")
    return is_code or is_torch(thing, "torch.jit", "ScriptModule")


# --- Wrappers ---


def uncompiled(thing: Any) -> Any:
    """Return the module or function that `torch.compile` was given, and anything else as it is.

    Compiled code is not safe in threads, and its rounding depends on the shapes it has met so far.
    """
    dynamo = "torch._dynamo.eval_frame"
    if is_torch(thing, dynamo, "OptimizedModule"):
        return uncompiled(thing._orig_mod)
    if isinstance(thing, FunctionType) and thing.__globals__.get("__name__") == dynamo:
        notes = vars(thing)
        if "_torchdynamo_orig_callable" in notes and "_torchdynamo_disable" not in notes:
            return uncompiled(notes["_torchdynamo_orig_callable"])
    return thing


def plain_form(function: Any) -> Any:
    """Return a plug-in without `torch.compile` and `DataParallel` around it.

    `DataParallel` would cut A along its first axis, which need not be the channels.
    """
    plain = uncompiled(function)
    if type(plain) is getattr(sys.modules.get("torch.nn"), "DataParallel", None):
        return plain_form(plain.module)
    return plain


def name_of(function: Any) -> str:
    """Return a callable's name, or that of its class, as it was before PyTorch wrapped it."""
    plain = plain_form(function)
    if is_script(plain):
        return str(plain.original_name if is_module(plain) else plain.name)
    return str(getattr(plain, "__name__", _unparametrized_class(plain).__name__))


def script_method(script: Any) -> Any:
    """Return the method or function that runs when something of TorchScript's is called."""
    return script.forward if is_module(script) else script


def script_owner(script: Any) -> Any:
    """Return the module that a method of TorchScript's belongs to, and anything else as it is."""
    if is_torch(script, "torch", "ScriptMethod"):
        return sys.modules["torch.jit._recursive"].wrap_cpp_module(script.owner)
    return script


def _unparametrized_class(thing: Any) -> type:
    """Return an object's class. A parametrization, such as `weight_norm`, puts it in a subclass."""
    kind = type(thing)
    is_parametrized = is_module(thing) and kind.__module__ == "torch.nn.utils.parametrize"
    if is_parametrized and "parametrizations" in thing._modules:
        return kind.__bases__[0]
    return kind


# --- Pickling ---


def pickling_recipe(thing: Any) -> tuple[Any, ...] | None:
    """Return how to pickle an object of PyTorch's that `pickle` cannot, or None for any other.

    Raises InputError for a trace that cannot be put in evaluation mode.
    """
    plain = uncompiled(thing)
    if plain is not thing:
        return _identity, (plain,)
    if is_script(thing):
        owner = script_owner(thing)
        if owner is not thing:
            return getattr, (owner, thing.name)
        _require_evaluation_trace(thing)
        return _load_script, (sys.modules["torch.jit"].load, thing.save_to_buffer())
    kind: Any = _unparametrized_class(thing)
    if kind is not type(thing):
        return _new_parametrized, (kind, list(thing.parametrizations)), kind.__getstate__(thing)
    return None


def _identity(thing: Any) -> Any:
    return thing


def _load_script(load: Callable[[io.BytesIO], Any], saved: bytes) -> Any:
    with muted_warnings():  # PyTorch calls `jit.load` deprecated, but the user has not called it
        return load(io.BytesIO(saved))


def _new_parametrized(base: Any, tensor_names: list[str]) -> Any:
    """Return an empty module of a new subclass, in which parametrizations give these tensors."""
    properties = {name: property(functools.partial(_parametrized, name)) for name in tensor_names}
    return base.__new__(type(f"Parametrized{base.__name__}", (base,), properties))


def _parametrized(tensor_name: str, module: Any) -> Any:
    return module.parametrizations[tensor_name]()


def _graphs(script: Any) -> Iterator[Any]:
    """Yield the graph of a TorchScript function, or of each method of such a module."""
    if is_module(script):
        for name in sorted(script._c._method_names()):
            yield script._c._get_method(name).inlined_graph
    else:
        yield script.inlined_graph


def _require_evaluation_trace(script: Any) -> None:
    """Raise InputError if tracing has fixed batch norm or dropout in training mode."""
    # For each operation, the places of its flag for training and of what that flag switches on:
    # the running mean, or the probability of dropping.
    places = {"batch_norm": (5, 3), "instance_norm": (5, 3)}
    for dropout in ("dropout", "alpha_dropout", "feature_dropout", "feature_alpha_dropout"):
        places[dropout] = places[f"{dropout}_"] = (2, 1)
    for graph in _graphs(script):
        for operation, (flag, switched) in places.items():
            for node in graph.findAllNodes(f"aten::{operation}"):
                inputs = list(node.inputs())
                is_tensor = inputs[switched].type().kind() == "TensorType"
                if inputs[flag].toIValue() is True and (is_tensor or inputs[switched].toIValue()):
                    raise InputError(
                        f"its {operation} is fixed in training mode, which .eval() cannot undo: "
                        "write torch.jit.trace(net.eval(), ...), or give the module itself"
                    )


# --- Digests ---


def script_parts(script: Any) -> Iterator[Any]:
    """Yield the code, the constants and the weights of something of TorchScript's."""
    owner = script_owner(script)
    if owner is not script:
        yield from (owner, script.name)
        return
    for graph in _graphs(script):
        yield _SCRIPT_NUMBERING.sub("", graph.str(print_source_ranges=False))
        constants = [node.output() for node in graph.findAllNodes("prim::Constant")]
        # The text abbreviates tensors.
        yield [value.toIValue() for value in constants if "Tensor" in str(value.type())]
    if is_module(script):
        contents = sys.modules["torch"]._C._jit_debug_module_iterators(script._c)
        submodules = dict(contents["named_modules"])
        for name, value in contents["named_attributes_r"]:
            if name not in submodules and name.rpartition(".")[2] != "training":
                yield name, value


def evaluated_recipe(module: Any) -> tuple[type, tuple[Any, ...]]:
    """Return a module's class, and its recipe for pickling as after `.eval()`.

    It is for a digest, so it leaves out what differs between equal modules: the keys of hooks,
    which count all hooks of the process, and the weights that hooks compute. A module in evaluation
    mode that has no hooks keeps its recipe.
    """
    kind = _unparametrized_class(module)
    recipe = pickling_recipe(module) or module.__reduce_ex__(4)
    if kind is not type(module):  # drop our own function, or renaming it would change digests
        recipe = None, *recipe[1:]
    if len(recipe) < 3 or type(recipe[2]) is not dict:
        return kind, recipe
    state = dict(recipe[2])
    if "training" in state:
        state["training"] = False
    tables = [name for name in state if re.fullmatch(r"_\w+_hooks\w*", name)]
    tables = [name for name in tables if isinstance(state[name], OrderedDict) and state[name]]
    keys = sorted({key for name in tables for key in state[name]})
    for name in tables:
        state[name] = OrderedDict((keys.index(key), hook) for key, hook in state[name].items())
    for hook in state.get("_forward_pre_hooks", {}).values():
        if type(hook).__name__ in _NORM_HOOKS:
            state.pop(getattr(hook, "name", None), None)
    return kind, (*recipe[:2], state, *recipe[3:])


# --- Training mode ---


def is_training(module: Any) -> bool:
    """Return whether a module itself is in training mode. A frozen script has no mode."""
    return bool(getattr(module, "training", False))


def in_evaluation_mode(function: Any, modules: list[Any]) -> Any:
    """Call `.eval()` on the modules that a function holds, and return the function.

    This is called when a pickle is loaded, so the modules are copies.
    """
    children = {id(child) for module in modules for child in module.children()}
    for module in modules:
        if id(module) not in children and any(map(is_training, module.modules())):
            with suppress(NotImplementedError):  # `torch.export` fixes the mode
                module.eval()
    return function


def has_two_modes(module: Any) -> bool:
    """Return whether a module, apart from its children, may compute otherwise in training mode."""
    kinds = [type(module), *map(type, module._forward_pre_hooks.values())]
    return any(
        _asks_for_mode(vars(base).values()) and _is_switched_on(base, module)
        for kind in kinds
        for base in kind.__mro__
        if base is not sys.modules["torch.nn"].Module
    )


def _asks_for_mode(members: Iterable[Any]) -> bool:
    """Return whether any of a class's methods reads `training`, or takes the place of `train`."""
    methods = [member for member in members if isinstance(member, FunctionType | MethodType)]
    return any(each.__name__ == "train" or "training" in each.__code__.co_names for each in methods)


def _is_switched_on(kind: type, module: Any) -> bool:
    """Return False for a layer of PyTorch's whose settings make its two modes the same."""
    if not kind.__module__.startswith("torch.nn.modules."):
        return True
    if kind.__module__.endswith(".transformer"):  # where the mode only chooses a faster path
        return False
    for setting in ("track_running_stats", "dropout", "p"):
        if hasattr(module, setting):
            return bool(getattr(module, setting))
    return True
