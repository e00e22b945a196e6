"""Lines of equal value."""

import itertools
import math
from typing import Any, TypeAlias

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.dtypes import Number
from gpuops.core.layout import Axes, Layout, planar_layout
from gpuops.graph.rules import Slices, dynamic_rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.primitives.geometry.contours import trace_contours
from gpuops.runtime.context import active_backend, compact, refuse_traced
from gpuops.runtime.operations import opaque

Contours: TypeAlias = list[Array]


@opaque(dynamic_rule)
def _contours(image: Array, layout: Layout, level: float) -> Any:
    points, bounds, images = np.zeros((0, 2)), np.zeros(1, np.int64), np.zeros(0, np.int64)
    if 0 not in layout.batch_shape and min(layout.image_shape) > 1:
        points, bounds, images = trace_contours(layout.stack(image, compact), level)

    def cut(points: Array) -> Contours | list[Contours]:
        found = [Contours() for _ in range(math.prod(layout.batch_shape))]
        spans = itertools.pairwise(bounds.tolist())
        for number, (start, stop) in zip(images.tolist(), spans, strict=True):
            if stop - start > 1:
                found[number].append(points[start:stop, :])
        return found if layout.batch_shape else found[0]

    return Slices(active_backend().upload(points), cut)


@operator(
    "exact",
    result="other",
    units="coordinates",
    planar=True,
    stacked=False,
    examples=[{"level": tone(0.501)}],
    trials={"level": (0.5, 20, 33.3)},
)
def find_contours(image: Array, level: Number, *, axes: Axes = None) -> Contours | list[Contours]:
    """The lines along which the image, interpolated linearly, has the value `level`.

    Each is an array of (row, column) points, with the lower values on its left as displayed. A
    closed one ends with its first point; others end at the border or at NaN. Where high pixels
    touch at a corner, they are kept apart. A batch gives a list for each image. It costs one pass.

    Parameters
    ----------
    level
        The value to follow.

    Returns
    -------
    list of arrays
        The lines, or a list of such lists for a batch.

    See Also
    --------
    label_polygons, find_boundaries

    Examples
    --------
    >>> gpuops.find_contours([[0, 0], [4, 4]], 1)
    [array([[0.25, 0.  ],
           [0.25, 1.  ]])]
    """
    refuse_traced()
    return _contours(image, planar_layout(image.shape, axes), checks.real("level", level))
