"""Makes `fork` wait while another thread loads or compiles our code.

A child inherits held locks without the threads that hold them, and would hang on its first call.
"""

import _imp
import logging  # noqa: F401  # so that its own lock is taken after our wait, since Numba needs it
import os
import sys
import threading
import time
import traceback
from contextlib import AbstractContextManager, ExitStack
from types import FrameType

_PATIENCE_SECONDS = 60
_NAP_SECONDS = 0.01
_locks: list[AbstractContextManager[object]] = []
_forker = threading.local()


def hold_at_fork(lock: AbstractContextManager[object]) -> None:
    """For a reentrant lock. No thread may hold one of these while it waits for another."""
    _locks.append(lock)


def _imports_for_us(innermost: FrameType) -> bool:
    is_importing = False
    for frame, _ in traceback.walk_stack(innermost):
        is_importing |= frame.f_code.co_filename == "<frozen importlib._bootstrap>"
        if is_importing and str(frame.f_globals.get("__name__")).startswith("gpuops."):
            return True
    return False


def _is_quiet(locks_held: int) -> bool:
    others = sys._current_frames()
    del others[threading.get_ident()]
    return locks_held == len(_locks) and not any(map(_imports_for_us, others.values()))


def _before() -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with ExitStack() as held:
            locks = list(_locks)
            for lock in locks:
                held.enter_context(lock)
            _imp.acquire_lock()  # so that no import begins between the look and the fork
            held.callback(_imp.release_lock)
            if _is_quiet(len(locks)) or time.monotonic() > deadline:
                _forker.held = held.pop_all()
                return
        time.sleep(_NAP_SECONDS)


def _after() -> None:
    if held := vars(_forker).pop("held", None):
        held.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_after)
