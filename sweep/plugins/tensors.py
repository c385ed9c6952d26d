"""PyTorch's tensors and modules in plug-ins. Nothing here imports it: the user's code has."""

import sys
from typing import Any

import numpy as np


def is_tensor(thing: Any) -> bool:
    """Whether it is one of PyTorch's."""
    return isinstance(thing, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_module(thing: Any) -> bool:
    """Whether it is a `torch.nn.Module`."""
    return isinstance(thing, getattr(sys.modules.get("torch.nn"), "Module", ()))


def as_array(thing: Any) -> Any:
    """A tensor's values as an array, wherever they are and whatever they derive from."""
    if not is_tensor(thing):
        return thing
    values = thing.detach().to_dense().cpu().resolve_conj()
    is_narrow = values.is_floating_point() and values.element_size() < 4  # NumPy lacks most of them
    return (values.float() if is_narrow else values).numpy()


def for_module(module: Any, array: Any) -> Any:
    """An array as a tensor, with the precision and on the device of a module's parameters."""
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(0))
    dtype = like.real.dtype if like.is_complex() else like.dtype
    if np.iscomplexobj(array):
        dtype = torch.promote_types(dtype, torch.complex64)
    return torch.as_tensor(array, dtype=dtype, device=like.device)
