"""Pickle a user's function together with the user's code that it needs."""

import functools
import io
import re
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from sweep.plugins.users_code import is_users

_CACHED = type(functools.cache(len))


def pack(function: Callable[..., Any]) -> bytes:
    """Bytes that load as a separate copy of `function`, even without the user's modules."""
    theirs = cloudpickle.list_registry_pickle_by_value()
    try:
        _Pickler(file := io.BytesIO()).dump(function)
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - theirs:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is functools.cached_property:  # under Python 3.11 it holds a lock
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        if not isinstance(thing, ModuleType | FunctionType | type | _CACHED):
            return super().reducer_override(thing)
        name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
        if is_users(module := sys.modules.get(name)):
            if isinstance(thing, _CACHED):  # it would go by name
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            if module is not None and module.__name__ == name != "__main__":
                cloudpickle.register_pickle_by_value(module)
        recipe = super().reducer_override(thing)
        if isinstance(thing, type) and isinstance(recipe, tuple):
            # With the token that cloudpickle gives a class, loading in this process would overwrite
            # the user's own class with methods whose globals are frozen as they are now.
            arguments = tuple(None if _is_token(part) else part for part in recipe[1])
            return recipe[0], arguments, *recipe[2:]
        return recipe


def _is_token(argument: Any) -> bool:
    return isinstance(argument, str) and re.fullmatch("[0-9a-f]{32}", argument) is not None


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
