"""Remembers calls that come down to one CPU kernel, so that repeating them skips the planning.

Checking arguments and building a plan take longer than filtering a small image. A call can be
replayed if it handed the image's own memory to one kernel, returned that kernel's result, and made
no decision by the pixel values.
"""

import pickle
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Kernel
from gpuops.backends.choice import Choice
from gpuops.backends.dispatch import Run, recorded

# The operator's name, the image's shape and dtype, and the other arguments.
Key: TypeAlias = tuple[str, tuple[int, ...], np.dtype[Any], bytes]

_MOST_REMEMBERED = 1024
_LONGEST_KEY = 2**13
_ON_CPU_KERNELS = (Choice(None), Choice("numpy"))


class Replay(NamedTuple):
    kernel: Kernel
    stack_shape: tuple[int, ...]
    plan: tuple[Any, ...]
    result_shape: tuple[int, ...]

    def __call__(self, image: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            return self.kernel(image.reshape(self.stack_shape), *self.plan).reshape(
                self.result_shape
            )


replays: dict[Key | None, Replay] = {}


def key_of(name: str, args: tuple[Any, ...], kwargs: dict[str, Any], choice: Choice) -> Key | None:
    """None for a call that is not of the plainest kind."""
    if not args or type(image := args[0]) is not np.ndarray or choice not in _ON_CPU_KERNELS:
        return None
    flags = image.flags
    if not (flags.c_contiguous and flags.aligned) or recorded.get() is not None:
        return None
    try:
        # Unlike equality, this tells 1 from 1.0 and True, and it covers footprints.
        arguments = pickle.dumps((args[1:], kwargs))
    except Exception:  # the operator will say what is wrong with the argument
        return None
    return (name, image.shape, image.dtype, arguments) if len(arguments) <= _LONGEST_KEY else None


def _is_reshaped(array: object, original: NDArray[Any]) -> bool:
    if not (
        isinstance(array, np.ndarray) and array.flags.c_contiguous and original.flags.c_contiguous
    ):
        return False
    return (array.dtype, array.size, array.ctypes.data) == (
        original.dtype,
        original.size,
        original.ctypes.data,
    )


def remember(key: Key, image: NDArray[Any], run: Run, result: Any) -> None:
    if run.read_values or run.only_kernel_call is None:
        return
    kernel, (stack, *plan), returned = run.only_kernel_call
    is_plain = not any(isinstance(part, np.ndarray) for part in plan)
    if is_plain and _is_reshaped(stack, image) and _is_reshaped(result, returned):
        if len(replays) >= _MOST_REMEMBERED:
            replays.clear()
        replays[key] = Replay(kernel, stack.shape, tuple(plan), result.shape)
