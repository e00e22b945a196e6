"""Remembers the tapes of calls on the CPU, so that repeating a call skips its planning."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import Choice
from gpuops.backends.dispatch import recorded
from gpuops.backends.tape import Recorder, Tape, recording
from gpuops.core.errors import Decline

# All other arguments, then each image's shape and dtype.
Key: TypeAlias = tuple[object, ...]

_MOST_REMEMBERED = 1024
_LONGEST_KEY = 2**18
_MOST_KEY_BYTES = 2**25  # of all keys together
_ON_CPU_KERNELS = (Choice(None), Choice("numpy"))


class _Replay(NamedTuple):
    tape: Tape
    is_tuple: bool


_replays: dict[Key, _Replay | None] = {}


def _key(images: Sequence[object], others: object, choice: Choice) -> Key | None:
    """None for a call that is not of the plainest kind."""
    if choice not in _ON_CPU_KERNELS or recorded.get() is not None:
        return None
    forms: list[object] = []
    for image in images:
        if type(image) is not np.ndarray or not (image.flags.c_contiguous and image.flags.aligned):
            return None
        forms += image.shape, image.dtype
    try:
        # Unlike equality, this tells 1 from 1.0 and True, and it covers footprints.
        arguments = pickle.dumps(others)
    except Exception:  # the operator will say what is wrong with the argument
        return None
    if b"torch" in arguments:  # a pickle does not show whether a tensor is being differentiated
        return None
    return (arguments, *forms) if len(arguments) <= _LONGEST_KEY else None


def _remember(key: Key, replay: _Replay | None) -> None:
    is_large = len(key[0]) * _MOST_REMEMBERED > _MOST_KEY_BYTES  # type: ignore[arg-type]
    room = _MOST_KEY_BYTES // _LONGEST_KEY if is_large else _MOST_REMEMBERED
    if len(_replays) >= room:
        _replays.clear()
    _replays[key] = replay


def replayed(
    run: Callable[[], Any], images: Sequence[NDArray[Any]], others: object, choice: Choice
) -> Any:
    """The result of `run`, which depends on nothing but `images` and `others`."""
    key = _key(images, others, choice)
    if key is None:
        return run()
    if replay := _replays.get(key):
        try:
            with np.errstate(all="ignore"):
                results = replay.tape(*images)
        except Decline:
            return run()
        return tuple(results) if replay.is_tuple else results[0]
    if key in _replays:
        return run()
    recorder = Recorder(images)
    token = recording.set(recorder)
    try:
        result = run()
    finally:
        recording.reset(token)
    is_tuple = type(result) is tuple
    tape = recorder.finished(result if is_tuple else [result])
    _remember(key, tape and _Replay(tape, is_tuple))
    return result
