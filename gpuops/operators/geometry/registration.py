"""Finds how far images are shifted against each other, and takes that out."""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace, per_image
from gpuops.core.borders import LinearMode
from gpuops.core.dtypes import FLOAT64, DTypeLike, Number, working_dtype
from gpuops.core.errors import BadValue
from gpuops.core.layout import Axes, checked_axes, checked_axis
from gpuops.graph.rules import WHOLE_IMAGE, WHOLE_STACK, ArraySpec, Rule
from gpuops.operators.declaration.declaring import operator
from gpuops.operators.declaration.record import on_stack
from gpuops.operators.geometry.warping import Method, shift
from gpuops.primitives.geometry.offsets import Centred, best_offsets, centred
from gpuops.runtime.context import active_backend, refuse_traced
from gpuops.runtime.operations import opaque
from gpuops.runtime.views import layout_of, permuted, stacked, unstacked, unstacked_measure

Reference: TypeAlias = Literal["first", "previous", "mean"]

_MOST_UPSAMPLING = 1000
_SCRATCH_BYTES = 48


def _offsets_rule(upsample: int, *both: Array) -> Rule:
    images, references = both[0], both[-1]
    region = WHOLE_IMAGE if references.shape[0] == images.shape[0] else WHOLE_STACK
    return Rule(ArraySpec.per_image(images, FLOAT64, images.ndim - 1), region, _SCRATCH_BYTES)


@opaque(_offsets_rule)
def _offsets(upsample: int, *both: Array) -> Array:
    """The offsets, from the fields of the centred images followed by those of their references."""
    half = len(both) // 2
    return best_offsets(Centred(*both[:half]), Centred(*both[half:]), upsample)


@operator(
    "decided",
    result="other",
    units="coordinates",
    stacked=False,
    extra_inputs={"image": "tones"},
    broadcasts=True,
    examples=[{}, {"upsample": 10}],
    trials={"upsample": (1, 4, 25)},
)
def phase_correlation(
    reference: Array, image: Array, *, upsample: int = 1, axes: Axes = None
) -> Array:
    """The offset by which `shift` lays `image` onto `reference`, to 1 / `upsample` of a pixel.

    It is the peak of their circular cross-correlation, whose spectrum is not whitened, and so is at
    most half the image's size (Guizar-Sicairos 2008). The result has the batch axes, and then one
    number for each filtered axis. A reference without batch axes serves all images; `axes` are
    those of `image`. NaN counts as the image's mean, and a flat image gives 0. It costs three FFTs.

    Parameters
    ----------
    reference
        The image that stays in place.
    upsample
        Into how many steps a pixel is divided.

    Returns
    -------
    array
        For each image, an offset in pixels along each filtered axis.

    See Also
    --------
    align, shift, match_template

    Examples
    --------
    >>> gpuops.phase_correlation([0, 0, 9, 1, 0], [9, 1, 0, 0, 0])
    array([2.])
    """
    layout, steps = (
        layout_of(image, axes),
        checks.integer("upsample", upsample, 1, _MOST_UPSAMPLING),
    )
    if tuple(reference.shape) == tuple(image.shape):
        references = stacked(reference, layout)
    elif tuple(reference.shape) == tuple(image.shape[axis] for axis in sorted(layout.axes)):
        own_axes = [sorted(layout.axes).index(axis) for axis in layout.axes]
        references = stacked(reference, layout_of(reference, own_axes))
    else:
        raise BadValue(
            f"reference must have the shape of image, {tuple(image.shape)}, or that of its "
            f"filtered axes, not {tuple(reference.shape)}"
        )
    images = stacked(image, layout)
    both = *centred(images, steps, references), *centred(references, steps, images)
    return unstacked_measure(_offsets(steps, *both), layout)


def _mean_of(film: Centred, series: int) -> Centred:
    """The mean image of each series, in the scale of the widest extent."""
    xp = namespace(film.extent)
    widest = xp.max(film.extent)
    weights = film.extent / xp.where(widest > 0, widest, full(widest, 1))

    def mean(values: Array) -> Array:
        weighed = values * per_image(astype(weights, dtype_of(values)), values)
        return xp.mean(xp.reshape(weighed, (-1, series, *values.shape[1:])), axis=0)

    return Centred(*map(mean, film))


def _drift(film: Centred, series: int, reference: str, upsample: int) -> NDArray[np.float64]:
    """Each image's offset.

    The film has the first image of each series, then the second, and so on.
    """
    download, count = active_backend().download, film.mean.shape[0]
    if reference == "mean":
        return download(best_offsets(film, _mean_of(film, series), upsample))
    found = np.zeros((count, film.deviations.ndim - 1))
    if count > series:
        earlier = film.part(slice(0, series if reference == "first" else count - series))
        found[series:] = download(best_offsets(film.part(slice(series, count)), earlier, upsample))
    if reference == "first":
        return found
    return found.reshape(count // series, -1).cumsum(axis=0).reshape(found.shape)


def _aligning(stack: Array, *arguments: Any) -> Rule:
    *_, settings = arguments
    own = dtype_of(stack)
    dtype = own if settings.method == "nearest" else working_dtype(own, settings.dtype)
    return Rule(ArraySpec.of(stack, dtype), WHOLE_STACK, _SCRATCH_BYTES // 3)


class _Aligning(NamedTuple):
    frames: int
    reference: str
    upsample: int
    method: Method
    mode: LinearMode
    cval: Number
    dtype: DTypeLike


@opaque(_aligning)
def _aligned(stack: Array, deviations: Array, mean: Array, extent: Array, how: _Aligning) -> Array:
    refuse_traced()
    offsets: Any = 0
    if stack.shape[0]:
        film = Centred(deviations, mean, extent)
        offsets = _drift(film, stack.shape[0] // how.frames, how.reference, how.upsample)
    axes = tuple(range(1, stack.ndim))
    return on_stack(shift)(
        stack, offsets, method=how.method, axes=axes, mode=how.mode, cval=how.cval, dtype=how.dtype
    )


@operator(
    "computed",
    stacked=False,
    widens=False,
    motion=lambda arguments, old, new: np.eye(len(old) + 1),  # the scene stays where it was
    examples=[{"axis": 0}],
    trials={"upsample": (1, 4)},
    keeps_range=True,
)
def align(
    stack: Array,
    axis: int,
    *,
    reference: Reference = "first",
    upsample: int = 10,
    method: Method = "linear",
    axes: Axes = None,
    mode: LinearMode = "constant",
    cval: Number = 0,
    dtype: DTypeLike = None,
) -> Array:
    """Take the drift out of a series: `shift` each image along `axis` by its `phase_correlation`.

    The images have the other filtered axes. Each is laid onto the "first", onto the "mean" of all,
    or onto the "previous" one as that was aligned, which suits a scene that changes but adds up
    errors. Each channel is a series of its own; to move all by one channel's drift, use `shift`.
    A file's alpha and masks are not moved.

    Parameters
    ----------
    stack
        The series of images.
    axis
        The axis of the array that leads from one image to the next.
    reference
        What each image is laid onto.
    upsample
        Into how many steps a pixel is divided.

    Returns
    -------
    array
        The series without its drift, in floats unless the method is "nearest".

    See Also
    --------
    phase_correlation, shift

    Examples
    --------
    >>> gpuops.align([[0, 5, 0, 0], [0, 0, 5, 0]], 0)
    array([[0., 5., 0., 0.],
           [0., 5., 0., 0.]])
    """
    along = checked_axis("axis", axis, stack.ndim)
    filtered = tuple(each for each in checked_axes(axes, stack.ndim) if each != along)
    if not filtered:
        raise BadValue(f"axis {axis} is that of the series, so the images need another in axes")
    checks.choice("reference", reference, get_args(Reference))
    checks.choice("method", method, get_args(Method))
    steps = checks.integer("upsample", upsample, 1, _MOST_UPSAMPLING)
    order = along, *(each for each in range(stack.ndim) if each != along)
    film = permuted(stack, order)
    layout = layout_of(film, [order.index(each) for each in filtered])
    images = stacked(film, layout)
    how = _Aligning(film.shape[0], reference, steps, method, mode, cval, dtype)
    aligned = unstacked(_aligned(images, *centred(images, steps), how), layout)
    return permuted(aligned, tuple(map(order.index, range(stack.ndim))))
