"""How much of the machine's memory this process may still take."""

import sys
from collections.abc import Iterator

from gpuops.core.host.control_groups import memory_left
from gpuops.core.host.forking import loading


def _bounds() -> Iterator[int]:
    with loading():
        import psutil

    yield psutil.virtual_memory().available
    if sys.platform != "linux":
        return
    process = psutil.Process()
    if (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        yield addresses - process.memory_info().vms
    yield from memory_left()


def free_host_memory() -> int:
    return min(_bounds())
