"""Puts links in order, of which each has at most one before it and one after it."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.graph.rules import dynamic_rule
from gpuops.runtime.context import on_host
from gpuops.runtime.operations import primitive

Numbers: TypeAlias = NDArray[np.int64]


@primitive(dynamic_rule, composed=True)
def order_links(successors: Numbers) -> tuple[Numbers, Numbers]:
    """On the host, all links chain by chain, and where each chain begins among them.

    A successor of -1 ends a chain. Open chains come first, and then the rings, which begin with
    their lowest link. Each kind is sorted by its first links.
    """
    own = np.arange(len(successors))
    back = own.copy()
    back[successors[successors >= 0]] = own[successors >= 0]
    is_head, doublings = (back == own) & (successors != own), range(len(own).bit_length())
    lowest, jump = own, back
    for _ in doublings:
        lowest, jump = np.minimum(lowest, lowest[jump]), jump[jump]
    is_ring = ~is_head[jump]
    jump = np.where(is_ring & (lowest == own), own, back)
    rank = (jump != own).astype(np.int64)
    for _ in doublings:
        rank, jump = rank + rank[jump], jump[jump]
    order = np.lexsort((rank, jump, is_ring))
    return order, np.flatnonzero(rank[order] == 0)


def chained(successors: Numbers) -> tuple[Numbers, Numbers]:
    """`order_links`, whichever backend is in use. The second has the end of the last chain too."""
    if not len(successors):
        return successors, np.zeros(1, np.int64)
    with on_host():
        order, starts = order_links(successors)
    return order, np.append(starts, len(order))
