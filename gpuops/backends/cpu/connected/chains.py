"""Follows chains of links, one after another."""

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.cpu.jit.compiling import Input, Writable, kernel, unsigned

_BEGINS_CHAIN, _HAS_PREDECESSOR, _LISTED = range(3)


@kernel
def _follow(successors: Input, states: Writable, order: Writable, starts: Writable) -> int:
    """List the open chains and then the closed ones, and return how many there are."""
    for successor in successors:
        if successor >= 0:
            states[unsigned(successor)] = _HAS_PREDECESSOR
    links = chains = 0
    for wanted in (_BEGINS_CHAIN, _HAS_PREDECESSOR):
        for first in range(len(successors)):
            if states[first] != wanted:
                continue
            starts[chains] = links
            chains += 1
            link = first
            while link >= 0 and states[unsigned(link)] != _LISTED:
                states[unsigned(link)] = _LISTED
                order[unsigned(links)] = link
                links += 1
                link = successors[unsigned(link)]
    return chains


def order_links(successors: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    order, starts = np.empty_like(successors), np.empty_like(successors)
    chains = _follow(successors, np.zeros(len(successors), np.uint8), order, starts)
    return order, starts[:chains]
