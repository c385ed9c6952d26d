"""Hold back Ctrl-C, SIGTERM and a hang-up until a point where it is safe to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sweep.system import HANG_UP

ENDING = signal.SIGINT, signal.SIGTERM, HANG_UP


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect signals in the list that this yields. The first takes its usual effect on leaving."""
    caught: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()
    usual = {
        number: signal.signal(number, lambda got, _: caught.append(got))
        for number in ENDING
        if on_main and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield caught
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
            raise KeyboardInterrupt  # also if the usual handler returns
