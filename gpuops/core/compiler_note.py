"""Tells someone who waits for a job that the time goes into compiling."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

_PATIENCE_SECONDS = 1.0  # loading from the cache on disk takes less
_NOTE = "gpuops: compiling kernels, which are kept for later runs; `gpuops warm` does that ahead"


class _Listener:
    def __init__(self, show: Callable[[str], object]) -> None:
        self._show = show
        self._first = threading.Lock()
        self.patience = _PATIENCE_SECONDS

    def tell_once(self) -> None:
        if self._first.acquire(blocking=False):
            self._show(_NOTE)


_listeners: list[_Listener] = []


@contextlib.contextmanager
def noting_compilation(show: Callable[[str], object]) -> Iterator[None]:
    """`show` gets the note once compiling, on any thread, has taken long in all."""
    _listeners.append(listener := _Listener(show))
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    listeners, start = list(_listeners), time.monotonic()
    timers = [threading.Timer(max(each.patience, 0), each.tell_once) for each in listeners]
    for timer in timers:
        timer.start()
    try:
        yield
    finally:
        for listener, timer in zip(listeners, timers, strict=True):
            timer.cancel()
            listener.patience -= time.monotonic() - start
            if listener.patience <= 0:
                listener.tell_once()
