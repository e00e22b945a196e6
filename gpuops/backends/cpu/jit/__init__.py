"""How code becomes threads and vector instructions. All use of Numba's and LLVM's internals."""

import functools
import importlib
from types import ModuleType

from gpuops.backends.cpu.jit.collecting import uncollected
from gpuops.core.errors import BackendError, Decline
from gpuops.core.host.forking import loading

_DISABLED = "NUMBA_DISABLE_JIT is set"


@functools.cache
def numba_fault() -> str | None:
    """Why Numba cannot be used, if it cannot."""
    try:
        with loading(), uncollected():
            import numba

            if numba.config.DISABLE_JIT:  # our own modules do not load then
                return _DISABLED
            import gpuops.backends.cpu.jit.lanes  # noqa: F401
    except Exception as error:  # a broken installation may raise anything
        return f"Numba does not load: {type(error).__name__}: {error}"
    return None


@functools.cache
def has_llvm() -> bool:
    """Whether loops can be fused, which needs llvmlite but not Numba."""
    try:
        with loading():
            import gpuops.backends.cpu.jit.loop_code  # noqa: F401
    except Exception:  # a broken installation may raise anything
        return False
    return True


def require_numba(purpose: str) -> None:
    if fault := numba_fault():
        advice = "unset it" if fault == _DISABLED else "try: pip install -U numba"
        raise BackendError(f"{purpose} needs Numba, but {fault}; {advice}")


def module_with_numba(name: str) -> ModuleType:
    """Import a module that needs Numba, whose loading costs as much as several compilations."""
    if fault := numba_fault():
        raise Decline(fault)
    with loading():
        return importlib.import_module(f"gpuops.backends.cpu.{name}")
