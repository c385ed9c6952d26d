"""PyTorch's tensors and modules in users' code. Only that code ever imports PyTorch."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np


def is_tensor(thing: Any) -> bool:
    """Return whether something is a `torch.Tensor`."""
    return isinstance(thing, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_module(thing: Any) -> bool:
    """Return whether something is a `torch.nn.Module`."""
    return isinstance(thing, getattr(sys.modules.get("torch.nn"), "Module", ()))


def as_array(thing: Any) -> Any:
    """Return a tensor's values as an array, and anything else as it is."""
    if not is_tensor(thing):
        return thing
    values = thing.detach().to_dense().cpu().resolve_conj()
    is_narrow = values.is_floating_point() and values.element_size() < 4  # NumPy lacks most of them
    return (values.float() if is_narrow else values).numpy()


def for_module(module: Any, array: Any) -> Any:
    """Return an array as a tensor with the precision and the device of a module's parameters."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(0))
    dtype = like.real.dtype if like.is_complex() else like.dtype
    if np.iscomplexobj(array):
        dtype = torch.promote_types(dtype, torch.complex64)
    return torch.as_tensor(array, dtype=dtype, device=like.device)


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Return the signature of a callable. That of a PyTorch module is its `forward`'s."""
    return inspect.signature(getattr(function, "forward") if is_module(function) else function)  # noqa: B009


def taking_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a callable that takes arrays: the function itself, unless it is a PyTorch module."""
    return _ModuleCaller(function) if is_module(function) else function


class _ModuleCaller:
    """Calls a module with arrays, until it turns out to need tensors."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self._needs_tensors = False

    def __call__(self, *arrays: Any, **named: Any) -> Any:
        if not self._needs_tensors:
            with suppress(AttributeError, RuntimeError, TypeError):
                return self._module(*arrays, **named)
        for name in named.keys() & {"constellation", "x"}:
            named[name] = for_module(self._module, named[name])
        answer = self._module(*(for_module(self._module, array) for array in arrays), **named)
        self._needs_tensors = True
        return answer
