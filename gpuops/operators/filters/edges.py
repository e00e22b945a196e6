"""Edges, and thresholds with hysteresis."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from gpuops.core import checks, factors
from gpuops.core.arrays import (
    Array,
    dtype_of,
    full,
    namespace,
)
from gpuops.core.borders import IGNORE, LinearMode
from gpuops.core.checks import PerAxis
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes
from gpuops.core.windows import Window, checked_connectivity
from gpuops.graph.parameters import derived
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.examples import tone
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.filters.derivatives import gradient
from gpuops.primitives.connected.components import select_components
from gpuops.primitives.filters.directional import gradient_ridges
from gpuops.primitives.filters.selection import extremum
from gpuops.primitives.order import above, extreme
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.reductions import reduced
from gpuops.runtime.views import each_image

Hysteresis: TypeAlias = Literal["connected", "neighbour"]


def _check_order(low: Number | None, high: Number | None) -> None:
    if low is not None and high is not None and low > high:
        raise BadValue(f"low must not be above high, but {low} is above {high}")


@pointwise
def _weak_and_strong(
    ridges: Array, largest: Array, low: float | None, high: float | None
) -> tuple[Array, Array]:
    xp = namespace(ridges)
    strong_from = 0.2 * largest if high is None else full(ridges, high)
    weak_from = 0.1 * largest if low is None else full(ridges, low)
    # A default gives way to the threshold that was given. A slope of 0 is never an edge.
    if high is None:
        strong_from = xp.maximum(strong_from, weak_from)
    least = full(ridges, float(np.finfo(dtype_of(ridges)).smallest_normal))
    weak = ridges >= xp.maximum(xp.minimum(weak_from, strong_from), least)
    return weak, ridges >= xp.maximum(strong_from, least)


@operator(
    "decided",
    planar=True,
    units="mask",
    examples=[{"sigma": 1.5, "low": tone(3 / 255), "high": tone(6 / 255)}],
    trials={"low": (None, 1), "high": (None, 3)},
    numbers="low high",
)
def canny(
    image: Array,
    sigma: PerAxis[float] = 1,
    *,
    low: float | None = None,
    high: float | None = None,
    hysteresis: Hysteresis = "connected",
    axes: Axes = None,
    mode: LinearMode = "reflect",
    cval: Number = 0,
) -> Array:
    """Mark edges with lines one pixel wide.

    The Gaussian gradient is thinned along its direction. Slopes from `high` on are edges. So are
    those from `low` on that are 8-connected to one through each other ("connected"), or that touch
    one ("neighbour"). The defaults are 10% and 20% of each image's largest slope. It costs two
    Gaussian filters and a labelling.

    Parameters
    ----------
    low
        The least slope of an edge that is joined to a strong one, in pixel units per pixel.
    high
        The least slope of a strong edge.
    hysteresis
        How a weak edge must be joined, as given above.

    Returns
    -------
    array
        The boolean mask of the edges.

    See Also
    --------
    gradient_magnitude, hysteresis_threshold

    Examples
    --------
    >>> gpuops.canny(np.tile([0, 0, 0, 5, 10, 10, 10], (2, 1))).astype(int)
    array([[0, 0, 0, 1, 0, 0, 0],
           [0, 0, 0, 1, 0, 0, 0]])
    """
    low = None if low is None else derived(checks.real, "low", low, 0)
    high = None if high is None else derived(checks.real, "high", high, 0)
    derived(_check_order, low, high)
    checks.choice("hysteresis", hysteresis, get_args(Hysteresis))
    sigmas = factors.checked_sigmas(sigma, 2)
    slopes = on_stack(gradient)(image, method="gaussian", sigma=sigmas, mode=mode, cval=cval)
    ridges, largest = gradient_ridges(*slopes), None
    if low is None or high is None:
        largest = each_image(reduced(("max", ridges))[0], ridges)
    weak, strong = _weak_and_strong(ridges, largest, low, high)
    if hysteresis == "neighbour":
        return extreme(weak, extremum(strong, Window.box((3, 3)), IGNORE, True), False)
    return select_components(weak, strong, 2)


@operator(
    "exact",
    units="mask",
    examples=[{"low": tone(0.5), "high": tone(0.7)}],
    numbers="low high",
)
def hysteresis_threshold(
    image: Array, low: Number, high: Number, *, connectivity: int = 1, axes: Axes = None
) -> Array:
    """Threshold at `low`, and keep only the regions that reach `high` somewhere.

    Both thresholds are inclusive. It costs one labelling.

    Parameters
    ----------
    low
        The least value of a pixel that is kept.
    high
        The value that a region must reach somewhere.

    Returns
    -------
    array
        A boolean mask in the image's shape.

    See Also
    --------
    binarize, select_components, canny

    Examples
    --------
    >>> gpuops.hysteresis_threshold([2, 5, 0, 2, 2], 2, 5)
    array([ True,  True, False, False, False])
    """
    low = derived(checks.level, "low", low)
    high = derived(checks.level, "high", high)
    derived(_check_order, low, high)
    connectivity = checked_connectivity(connectivity, image.ndim - 1)
    weak, strong = (above(image, level, or_equal=True) for level in (low, high))
    return select_components(weak, strong, connectivity)
