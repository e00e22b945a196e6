"""Makes `fork` wait while another thread loads or compiles our code.

A child inherits held locks without the threads that hold them, and would hang on its first call.
"""

import logging  # noqa: F401  # so that its own lock is taken after our wait, since Numba needs it
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

_PATIENCE_SECONDS = 60
_NAP_SECONDS = 0.01
_loaders: list[int] = []  # the threads that are within `loading`
_loaders_lock = threading.RLock()
_locks: list[AbstractContextManager[object]] = []
_forker = threading.local()


def hold_at_fork(lock: AbstractContextManager[object]) -> None:
    """Make `fork` wait for a reentrant lock.

    No thread may hold one of these while it waits for another.
    """
    _locks.append(lock)


@contextmanager
def loading() -> Iterator[None]:
    """Make `fork` wait for an import that was put off until needed, and so may be on any thread."""
    with _loaders_lock:
        _loaders.append(threading.get_ident())
    try:
        yield
    finally:
        _loaders.remove(threading.get_ident())


def _is_quiet(locks_held: int) -> bool:
    return locks_held == len(_locks) and set(_loaders) <= {threading.get_ident()}


def _before() -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with ExitStack() as held:
            locks = list(_locks)
            for lock in locks:
                held.enter_context(lock)
            held.enter_context(_loaders_lock)  # so that no import begins before the fork
            if _is_quiet(len(locks)) or time.monotonic() > deadline:
                _forker.held = held.pop_all()
                return
        time.sleep(_NAP_SECONDS)


def _after() -> None:
    if held := vars(_forker).pop("held", None):
        held.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_after)
