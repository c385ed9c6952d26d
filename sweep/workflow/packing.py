"""Pickle a user's function together with the user's code that it needs."""

import functools
import io
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle

from sweep.workflow.fingerprint import is_users

_CACHED = type(functools.cache(len))


def pack(function: Callable[..., Any], modules: set[str]) -> bytes:
    """Bytes that load as a separate copy of `function`, where `modules` cannot be imported."""
    theirs = cloudpickle.list_registry_pickle_by_value()
    added = [sys.modules[name] for name in modules - theirs]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler = _Pickler(file := io.BytesIO())
        pickler.classes = []
        pickler.dump(function)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    # cloudpickle remembers classes, and loading in this process would overwrite the user's own
    # with methods whose globals are frozen as they are now.
    for kind in pickler.classes:
        name = cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS.pop(kind, None)
        cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.pop(name, None)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    classes: list[type]

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, type):
            self.classes.append(thing)
        elif isinstance(thing, _CACHED) and is_users(sys.modules.get(thing.__module__)):
            return _cached, (thing.__wrapped__, thing.cache_parameters())  # else it goes by name
        return super().reducer_override(thing)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
