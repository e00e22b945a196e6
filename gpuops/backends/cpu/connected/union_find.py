"""The union-find of Numba kernels."""

from gpuops.backends.cpu.jit.compiling import Writable, inlined, unsigned


@inlined
def root_of(parent: Writable, item: int) -> int:
    while parent[unsigned(item)] != item:
        parent[unsigned(item)] = parent[unsigned(parent[unsigned(item)])]
        item = parent[unsigned(item)]
    return item
