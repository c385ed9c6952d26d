"""Call a plug-in that uses PyTorch: with arrays or tensors, without gradients, and on one thread.

Nothing here imports PyTorch: the user's code has.
"""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any, NamedTuple

import numpy as np

from sweep.plugins.muting import muted_warnings
from sweep.plugins.torch_modules import (
    is_module,
    is_script,
    is_torch,
    plain_form,
    script_method,
    script_owner,
)

# What code for tensors usually raises when it is given arrays.
_NEEDS_TENSORS = (AttributeError, RuntimeError, TypeError)


def is_tensor(thing: Any) -> bool:
    """Return whether something is a `torch.Tensor`."""
    return is_torch(thing, "torch", "Tensor")


def as_array(thing: Any) -> Any:
    """Return a tensor's values as an array, and anything else as it is."""
    if not is_tensor(thing):
        return thing
    values = thing.detach().to_dense().cpu().resolve_conj().resolve_neg()
    is_narrow = values.is_floating_point() and values.element_size() < 4  # NumPy lacks most of them
    return (values.float() if is_narrow else values).numpy()


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Return the signature of a callable. That of a PyTorch module is its `forward`'s."""
    return inspect.signature(_with_signature(function))


def _with_signature(function: Any) -> Any:
    """Return a callable that has the parameters of `function`, and that `inspect` can read."""
    if type(function) is partial:
        return partial(_with_signature(function.func), *function.args, **function.keywords)
    plain = plain_form(function)
    if not is_script(plain):
        return plain.forward if is_module(plain) else plain
    parameters = []
    for argument in script_method(plain).schema.arguments:
        default = (
            argument.default_value if argument.has_default_value() else inspect.Parameter.empty
        )
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        if argument.type.kind() != "ClassType":  # which is `self`
            parameters.append(inspect.Parameter(argument.name, kind, default=default))

    def stand_in() -> None: ...

    vars(stand_in)["__signature__"] = inspect.Signature(parameters)
    return stand_in


def may_need_tensors(function: Any) -> bool:
    """Return whether a callable is PyTorch's: a module or its method, or compiled code."""
    if type(function) is partial:
        return may_need_tensors(function.func)
    owner = _owner(function)
    return is_module(owner) or is_script(owner) or plain_form(function) is not function


def _owner(function: Any) -> Any:
    """Return the object behind a partial or a method, and any other callable as it is."""
    if type(function) is partial:
        return _owner(function.func)
    return function.__self__ if isinstance(function, MethodType) else script_owner(function)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep PyTorch, if it is in use, to the calling thread inside the `with` block.

    The limit that a cluster sets for BLAS does not reach PyTorch in a worker that is a thread.
    """
    torch = sys.modules.get("torch")
    # Another thread may be half way through importing it.
    threads = getattr(torch, "get_num_threads", lambda: 1)()
    if torch is None or threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class TorchUse(NamedTuple):
    """What is known of a plug-in that is PyTorch's or holds a module, before it is called."""

    may_need_tensors: bool  # False for a plain function, which always gets arrays
    names_gradients: bool  # True if its code has `backward` or `grad`. Gradients then stay on


class _Way(NamedTuple):
    """One way to call a plug-in."""

    precision: Any  # the real dtype of its tensors, or None if it gets arrays
    has_gradients: bool


class TorchCaller:
    """Calls a plug-in that uses PyTorch, in the first way that works.

    Arrays come before tensors, and gradients are off unless the call fails without them. A failed
    call leaves nothing behind: each call gets copies of its arguments, and after a failure `load`
    gives a fresh copy of the plug-in.
    """

    def __init__(self, load: Callable[[], Callable[..., Any]], use: TorchUse) -> None:
        self._load = load
        self._function = load()
        self._torch = sys.modules["torch"]
        owner = _owner(self._function)
        self._device, precisions = _device_and_precisions(owner)
        self._tensor_parameters = _tensor_parameters(owner)
        self._must_rehearse = use.may_need_tensors
        self._ways = [
            _Way(precision, has_gradients)
            for precision in ([None, *precisions] if use.may_need_tensors else [None])
            for has_gradients in ([True] if use.names_gradients else [False, True])
        ]

    def __call__(self, *arrays: Any, **named: Any) -> Any:
        """Return the plug-in's answer. If no way works, raise the first error.

        An error on arrays that only shows a need for tensors is passed over. Later calls start
        with the way that has worked.
        """
        errors = []
        if self._must_rehearse:
            error = self._rehearse(arrays, named)
            if error and not isinstance(error, _NEEDS_TENSORS):
                errors.append(error)
        for place, way in enumerate(self._ways):
            try:
                answer = self._call(way, arrays, named)
            except Exception as error:  # users' code can raise anything
                errors.append(error)
                self._function = self._load()
                continue
            if place or self._must_rehearse:  # a precision that has worked is never changed
                later = self._ways[place:]
                self._ways = [each for each in later if way.precision in (None, each.precision)]
                self._must_rehearse = False
            return answer
        raise errors[0]

    def _rehearse(self, arrays: tuple[Any, ...], named: dict[str, Any]) -> Exception | None:
        """Try arrays on a copy that is then thrown away, and return the error if they fail.

        After a failure, only the ways with tensors remain.

        Gradients are on, since without them PyTorch lets a parameter be mixed with an array.
        """
        try:
            with muted_warnings():
                self._call(_Way(None, has_gradients=True), arrays, named)
        except Exception as error:
            self._ways = [way for way in self._ways if way.precision is not None]
            return error
        finally:
            self._function = self._load()
        return None

    def _call(self, way: _Way, arrays: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """Call the plug-in in one way. If that fails, the arguments are as they were."""
        given = [self._converted(array, way) for array in arrays]
        options = {}
        for name, value in named.items():
            if isinstance(value, np.ndarray) or name in self._tensor_parameters:
                options[name] = self._converted(np.asarray(value), way)
            else:
                options[name] = copy.deepcopy(value) if name == "rng" else value
        with self._torch.set_grad_enabled(way.has_gradients):
            return self._function(*given, **options)

    def _converted(self, array: Any, way: _Way) -> Any:
        """Return a copy of an array, which is a tensor if the way says so."""
        if way.precision is None:
            return array.copy(order="K")
        torch, dtype = self._torch, way.precision
        if array.dtype.kind == "c":
            dtype = torch.promote_types(dtype, torch.complex64)
        return torch.from_numpy(array).to(self._device, dtype, copy=True)


def _device_and_precisions(owner: Any) -> tuple[Any, list[Any]]:
    """Return the device for a callable's tensors, and the real dtypes that are worth trying.

    Both are those of a module's parameters. Without any, the device is that of its buffers, whose
    dtype is tried after PyTorch's default: a table in double precision says little of the inputs.
    """
    default = sys.modules["torch"].zeros(0)
    parameters = list(owner.parameters()) if is_module(owner) else []
    buffers = list(owner.buffers()) if is_module(owner) else []
    device = [*parameters, *buffers, default][0].device
    examples = _first_floating(parameters) or [default, *_first_floating(buffers)]
    return device, list(dict.fromkeys(tensor.real.dtype for tensor in examples))


def _first_floating(tensors: list[Any]) -> list[Any]:
    """Return a list of the first tensor of real or complex floats, or an empty list."""
    return [tensor for tensor in tensors if tensor.is_floating_point() or tensor.is_complex()][:1]


def _tensor_parameters(owner: Any) -> set[str]:
    """Return the parameters that TorchScript takes only as tensors, such as a traced `sigma`."""
    if not is_script(owner) or not hasattr(owner, "forward"):
        return set()
    arguments = owner.forward.schema.arguments
    return {argument.name for argument in arguments if argument.type.kind() == "TensorType"}
