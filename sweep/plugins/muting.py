"""Ignore the warnings of one thread for a while.

`warnings.catch_warnings` cannot: it swaps the filters of the whole process, and threads that use it
at once may leave the wrong filters in place.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_muted = ContextVar("is_muted", default=False)


class _MatchesWhileMuted(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return subclass is cls or _is_muted.get()


class _MutedWarning(Warning, metaclass=_MatchesWhileMuted):
    """A category that has every warning of a muted thread, and no other."""


@contextmanager
def muted_warnings() -> Iterator[None]:
    """Ignore the warnings that this thread gives inside the `with` block."""
    warnings.simplefilter("ignore", _MutedWarning)  # the filter stays, and is idle afterwards
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
