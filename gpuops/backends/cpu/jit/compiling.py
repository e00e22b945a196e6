"""Compiles kernels with Numba when they are first called, and caches them on disk."""

import contextlib
import functools
import hashlib
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from gpuops.backends.buffers import when_running
from gpuops.backends.cpu.jit.collecting import uncollected
from gpuops.backends.cpu.jit.target import FEATURES
from gpuops.core.compiler_note import compiling
from gpuops.core.host.forking import hold_at_fork
from gpuops.graph.rules import ArraySpec

F = TypeVar("F", bound=Callable[..., Any])
# A kernel's C-ordered arrays. One that is annotated `Input` may be read-only.
Writable: TypeAlias = NDArray[Any]
Input: TypeAlias = Annotated[NDArray[Any], "read-only"]

# Kernels never allocate, so their array views need no reference counts.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# An index cast to this is known not to count from the end, which saves a test at each access.
unsigned: Any = np.uint64
signed: Any = np.int64

hold_at_fork(global_compiler_lock)


def _declared_types(function: Any, found: Iterable[Any]) -> tuple[Any, ...]:
    """Narrow integers and writable inputs would each be compiled apart, so they are widened."""

    def declared(name: str, kind: Any) -> Any:
        annotation = function.__annotations__.get(name)
        if annotation is int:
            return numba.int64
        if annotation is float and isinstance(kind, numba.types.Integer):
            return numba.float64  # or else the code would later be given fractions, and cut them
        return kind.copy(readonly=True) if annotation == Input else numba.types.unliteral(kind)

    return tuple(map(declared, function.__code__.co_varnames, found))


def helper(function: F, **options: Any) -> F:
    """Compile a function that only kernels call."""
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    find = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kwargs: find(
        _declared_types(function, args), kwargs
    )
    return dispatcher


def inlined(function: F) -> F:
    return helper(function, forceinline=True)


@functools.cache
def _circumstances() -> bytes:
    """What shapes the code besides a kernel's own file, which is all that Numba watches."""
    package = Path(__file__).parents[3]
    patterns = "core/*.py", "backends/*.py", "backends/shared/*.py", "backends/cpu/**/*.py"
    sources = [path.read_bytes() for each in patterns for path in sorted(package.glob(each))]
    settings = sorted(FEATURES.items()), numba.config.BOUNDSCHECK, numba.config.OPT, np.__version__
    return hashlib.sha256(b"".join([repr(settings).encode(), *sources])).digest()


class kernel:
    """Makes a function callable from Python as machine code that releases the GIL.

    Each combination of argument types is compiled as a function of its own name. Numba keeps one
    index file for each name, and processes that add to the same index at once can corrupt it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function: Any = function
        self._compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        key = tuple([getattr(argument, "dtype", None) for argument in arguments])
        compiled = self._compiled.get(key)
        if compiled is None:
            with global_compiler_lock, uncollected(), compiling():
                compiled = self._compiled[key] = self._compiled.get(key) or self._compile(arguments)
        return compiled(*arguments)

    def unchecked(self, *arguments: Any) -> Callable[..., Any]:
        """The code that such a call has run. It spares Numba's slow look at the types of tuples."""
        compiled: Any = self._compiled[tuple([getattr(each, "dtype", None) for each in arguments])]
        return compiled.get_overload(compiled.signatures[0])

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        original = self._function
        signature = _declared_types(original, map(numba.typeof, arguments))
        constants = [cell.cell_contents for cell in original.__closure__ or ()]
        identity = repr((signature, constants)).encode() + _circumstances()
        function = types.FunctionType(
            original.__code__, original.__globals__, closure=original.__closure__
        )
        function.__qualname__ = f"{original.__name__}_{hashlib.sha256(identity).hexdigest()[:16]}"
        return _cached(function, signature)


def _cached(function: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    for _ in range(2):
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except numba.core.errors.NumbaError:
            raise
        except Exception:  # a cached file is damaged, so forget it, and let it be written anew
            with contextlib.suppress(OSError, RuntimeError):
                FunctionCache(function).flush()
                continue
            break  # no folder is writable, or the disk is full
    return numba.njit(signature, **_OPTIONS)(function)


def flat_input(stack: NDArray[Any]) -> NDArray[Any]:
    """All values in C order, in a dtype that Numba computes with."""
    if stack.dtype == np.float16:
        widened = ArraySpec.of(stack, np.float32)
        stack = when_running(np.asarray, stack, np.float32, result=widened)
    return stack.ravel().view(np.uint8) if stack.dtype == np.bool_ else stack.ravel()
