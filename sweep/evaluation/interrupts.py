"""Let Ctrl-C end a long call of a kernel, which Python cannot interrupt from within."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import TypeVar

import numpy as np

from sweep.numerics.arrays import Ints

T = TypeVar("T")


def interruptibly(work: Callable[[Ints], T]) -> T:
    """Wait for `work(stop)` in another thread. If the wait is broken off, stop[0] becomes 1."""
    stop, outcome = np.zeros(1, np.int64), Future[T]()

    def run() -> None:
        try:
            outcome.set_result(work(stop))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        Thread(target=run, daemon=True).start()
        while not wait([outcome], 0.1).done:  # a signal that another thread took does not wake it
            pass
    finally:
        stop[0] = 1
    return outcome.result()
