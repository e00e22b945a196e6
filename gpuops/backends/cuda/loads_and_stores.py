"""What a window kernel fuses: the `Load` and the `Store` of loads_and_stores.cuh."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuops.backends.cuda.device.arguments import Struct, pointer, struct
from gpuops.backends.cuda.device.bodies import body_fields, body_text
from gpuops.backends.cuda.device.launching import Kernel, TemplateArgument, image_groups
from gpuops.backends.cuda.device.memory import empty
from gpuops.backends.fusing import FusedStack
from gpuops.core.arrays import Array

LOAD, STORE = "Load<Loading>", "Store<Storing>"


class Group(NamedTuple):
    """As many images as one launch can index."""

    images: slice
    image_count: int
    load: Struct
    store: Struct


class FusedLaunch:
    """Launches a kernel that loads the stack's own dtype, and gives `own` values in some shape."""

    def __init__(
        self, fused: FusedStack, own: np.dtype[Any], image_shape: tuple[int, ...] | None = None
    ) -> None:
        self.fused = fused
        self.result: Array = empty(fused, fused.array_shape(image_shape), fused.stored_dtype(own))
        self._store = fused.storing(own, self.result.size)

    def kernel(
        self, file: str, name: str, *template: TemplateArgument, generated: str = ""
    ) -> Kernel:
        """The load and the store are its first template arguments."""
        loading = body_text("Loading", self.fused.load.expression)
        storing = body_text("Storing", self._store.expression, self.fused.own)
        return Kernel(file, name, (LOAD, STORE, *template), loading + storing + generated)

    def parts(self, cells_per_image: int = 0) -> Iterator[Group]:
        """Give the cells if an image, with its border, has more than its input and its result."""
        total = len(self.result)
        cells = max(cells_per_image, self.fused.size // total, self.result.size // total)
        for images in image_groups(cells, total):
            load, store = (
                loop.part(images.start, images.stop, total)
                for loop in (self.fused.load, self._store)
            )
            target = pointer(self.result[images])
            storing = struct(body_fields(store, 0, self.fused.own), target)
            yield Group(images, images.stop - images.start, body_fields(load, 0), storing)


def converted(fused: FusedStack, dtype: np.dtype[Any]) -> FusedStack:
    return fused._replace(load=fused.load.converted(dtype))


def as_bits(fused: FusedStack) -> FusedStack:
    """The stack for a kernel that selects.

    That reads each sample many times, so it is in memory.
    """
    return fused.continued(fused.samples().view(f"u{fused.dtype.itemsize}"))
