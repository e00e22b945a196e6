"""The two ends of a window kernel: the `Load` and the `Store` of ends.cuh."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpuops.backends.cuda.device.arguments import Struct, pointer, struct
from gpuops.backends.cuda.device.bodies import body_fields, body_text
from gpuops.backends.cuda.device.launching import Kernel, TemplateArgument, image_groups
from gpuops.backends.flows import Flow
from gpuops.core.arrays import Array

LOAD, STORE = "Load<Loading>", "Store<Storing>"


class Part(NamedTuple):
    """As many images as one launch can index."""

    images: slice
    image_count: int
    load: Struct
    store: Struct


class Ends:
    """For a kernel that loads the flow's own dtype, and gives `own` values in some shape."""

    def __init__(
        self, flow: Flow, own: np.dtype[Any], image_shape: tuple[int, ...] | None = None
    ) -> None:
        self.flow = flow
        self.result: Array = cupy.empty(flow.array_shape(image_shape), flow.stored_dtype(own))
        self._store = flow.storing(own, self.result.size)

    def kernel(
        self, file: str, name: str, *template: TemplateArgument, generated: str = ""
    ) -> Kernel:
        """The two ends are its first template arguments."""
        loading = body_text("Loading", self.flow.load.expression)
        storing = body_text("Storing", self._store.expression, self.flow.own)
        return Kernel(file, name, (LOAD, STORE, *template), loading + storing + generated)

    def parts(self, cells_per_image: int = 0) -> Iterator[Part]:
        """Give the cells if an image, with its border, has more than its input and its result."""
        total = len(self.result)
        cells = max(cells_per_image, self.flow.size // total, self.result.size // total)
        for images in image_groups(cells, total):
            load, store = (
                loop.part(images.start, images.stop, total)
                for loop in (self.flow.load, self._store)
            )
            target = pointer(self.result[images])
            storing = struct(body_fields(store, 0, self.flow.own), target)
            yield Part(images, images.stop - images.start, body_fields(load, 0), storing)


def converted(flow: Flow, dtype: np.dtype[Any]) -> Flow:
    return flow._replace(load=flow.load.converted(dtype))


def as_bits(flow: Flow) -> Flow:
    """For a kernel that selects. It reads each sample many times, so they are in memory."""
    return flow.continued(flow.samples().view(f"u{flow.dtype.itemsize}"))
