"""How much memory a chunk may take, and the chunk that fits it."""

import math
import re
from typing import TypeAlias

from gpuops.backends.base import Backend
from gpuops.core import checks, limits
from gpuops.core.errors import BadValue
from gpuops.core.memory import free_host_memory
from gpuops.pipelines import tiling
from gpuops.pipelines.planning import Needs

MemoryLimit: TypeAlias = int | float | str | None

_HOST_BYTES = 2**30
_SHARE_OF_FREE_MEMORY = 0.8
# Larger chunks gain nothing, and leave the first upload and the last download with no overlap.
_MOST_CHUNK_ELEMENTS = 2**25
_SURELY_FITTING_ELEMENTS = 2**16
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def byte_count(limit: MemoryLimit) -> int | None:
    """From a number of bytes, or text such as "2GB" or "512 MiB"."""
    if limit is None:
        return None
    if not isinstance(limit, str):
        return math.ceil(checks.positive("memory_limit", limit))
    found = re.fullmatch(r"\s*(\d{1,20}\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", limit.lower())
    if not found or float(found[1]) == 0:
        raise BadValue(f"memory_limit must be a size such as '2GB' or '512MiB', not {limit!r}")
    number, prefix, is_binary = found.groups()
    return math.ceil(float(number) * (1024 if is_binary else 1000) ** _UNITS[prefix])


def holds_whole_images(needs: Needs, limit: int | None, backend: Backend) -> bool:
    """Whether the smallest chunk fits. Without a limit, memory is spent to save a pass."""
    sides = tiling.chunk_shape(list(needs.shape), needs, 1)
    elements = tiling.chunk_elements(sides, needs)
    size = elements * needs.bytes_per_element
    if limit:
        return size <= limit and elements <= limits.IMAGE_PIXELS
    if elements <= _SURELY_FITTING_ELEMENTS:
        return True
    free = backend.free_memory() or free_host_memory()
    return size <= free * _SHARE_OF_FREE_MEMORY and elements <= limits.IMAGE_PIXELS


def why_too_large(needs: Needs, sides: list[int], room: str) -> str:
    size = tiling.chunk_elements(sides, needs) * needs.bytes_per_element
    why = "the smallest tile, with its halo, is too large"
    if needs.whole_steps:
        step = min(needs.whole_steps, key=lambda whole: whole.takes_tiles).step
        why = f"{step.name} needs each image whole"
        if step.operator and step.operator.by_components:
            why += ", unless it is a bool mask"
    return f"{why}: about {size / 1e6:.3g} MB, which is more than {room}"


def chunk_sides(needs: Needs, limit: int | None, backend: Backend) -> list[int]:
    free = backend.free_memory()
    budget = limit or (_HOST_BYTES if free is None else int(free * _SHARE_OF_FREE_MEMORY))
    elements = budget // backend.chunks_in_flight // needs.bytes_per_element
    if backend._device_count > 1:
        elements //= backend._device_count if limit else 1
        elements = min(elements, -(-math.prod(needs.shape) // backend._device_count))
    sides = tiling.chunk_shape(list(needs.shape), needs, min(elements, _MOST_CHUNK_ELEMENTS))
    if limit and tiling.chunk_elements(sides, needs) * needs.bytes_per_element > limit:
        raise BadValue(why_too_large(needs, sides, f"memory_limit, {limit / 1e6:.3g} MB"))
    return sides
