"""SciPy's distance transforms."""

from typing import Any

import numpy as np

from gpuops.core.arrays import Array, astype, full, namespace
from gpuops.core.dtypes import FLOAT32, FLOAT64, WHOLE_IN_FLOAT32
from gpuops.core.layout import Layout
from gpuops.core.limits import SPACING
from gpuops.ndimage.arguments import check_kernel_axes, is_array, one_each
from gpuops.ndimage.handing_over import NotCovered, stands_in
from gpuops.ndimage.running import on_backend
from gpuops.operators.connected.nearest import nearest_indices
from gpuops.primitives.geometry.distance import distance
from gpuops.primitives.order import nonzero
from gpuops.runtime.pointwise import pointwise
from gpuops.runtime.views import stack_channels, stacked, unstacked

_METRICS = {
    "taxicab": "cityblock",
    "cityblock": "cityblock",
    "manhattan": "cityblock",
    "chessboard": "chessboard",
}


def _check_request(
    input: Array,
    wants: tuple[bool, bool],
    distances: Any,
    indices: Any,
    dtype: Any,
    error: type[Exception] = RuntimeError,
) -> None:
    """`wants` tells whether to return distances, and whether indices."""
    check_kernel_axes(input.ndim)
    if not any(wants):
        raise RuntimeError("at least one of return_distances and return_indices must be True")
    expected = {
        "distances": (input.shape, dtype),
        "indices": ((input.ndim, *input.shape), np.int32),
    }
    for (name, (shape, own)), is_wanted, given in zip(
        expected.items(), wants, (distances, indices), strict=True
    ):
        if is_array(given) and not is_wanted:
            raise RuntimeError(f"return_{name} must be True if {name} is given")
        if is_array(given) and (given.shape, given.dtype) != (shape, own):
            raise error(f"{name} must be an array of {np.dtype(own)} and of shape {shape}")


def _returned(*pairs: tuple[Array | None, Any]) -> Any:
    """Fill the arrays that were given for some results, and return the other results."""
    for found, given in pairs:
        if is_array(given):
            given[...] = found
    rest = [found for found, given in pairs if found is not None and not is_array(given)]
    return tuple(rest) if len(rest) > 1 else next(iter(rest), None)


def _steps(input: Array, sampling: Any) -> tuple[float, ...]:
    steps = tuple(
        abs(float(step))
        for step in one_each("sampling", 1 if sampling is None else sampling, input.ndim)
    )
    if not all(SPACING[0] <= step <= SPACING[1] for step in steps):
        raise NotCovered(f"the sampling {sampling}")
    return steps


@on_backend
def _euclidean(image: Array, *, steps: tuple[float, ...]) -> Array:
    layout = Layout.of(image.shape, None)
    return unstacked(distance(nonzero(stacked(image, layout)), "euclidean", steps, FLOAT64), layout)


@on_backend
def _nearest(image: Array, *, steps: tuple[float, ...]) -> Array:
    layout = Layout.of(image.shape, None)
    found = nearest_indices(stacked(image, layout), "euclidean", steps, False, order="F")
    return stack_channels([unstacked(each, layout) for each in found], 0)


def _to_the_corner(input: Array, steps: tuple[float, ...]) -> Array:
    """SciPy's distances where there is no zero: to one before the first pixel on the first axis."""
    xp = namespace(input)
    places = xp.indices(input.shape, FLOAT64)
    places[0] += 1
    return xp.sqrt(sum((place * step) ** 2 for place, step in zip(places, steps, strict=True)))


@stands_in()
def distance_transform_edt(
    input: Array,
    sampling: Any = None,
    return_distances: bool = True,
    return_indices: bool = False,
    distances: Any = None,
    indices: Any = None,
) -> Any:
    """The Euclidean distance to the nearest zero, or where that lies, or both.

    Returns
    -------
    array or tuple
        The distances, the indices or both, but not those that fill an array given for them.

    See Also
    --------
    scipy.ndimage.distance_transform_edt, gpuops.distance_transform

    Examples
    --------
    >>> ndimage.distance_transform_edt([0, 1, 1, 1, 0, 1])
    array([0., 1., 2., 1., 0., 1.])
    """
    _check_request(input, (return_distances, return_indices), distances, indices, FLOAT64)
    steps, first = _steps(input, sampling), (0,) * input.ndim
    lengths = _euclidean(input, steps=steps) if return_distances else None
    places = _nearest(input, steps=steps) if return_indices else None
    if input.size and lengths is not None and lengths[first] == np.inf:
        lengths = _to_the_corner(input, steps)
    if input.size and places is not None and places[0][first] < 0:
        places[1:] = 0
    return _returned((lengths, distances), (places, indices))


@pointwise
def _as_counts(lengths: Array, dtype: np.dtype[Any]) -> Array:
    """Distances as integers. Where there is no zero, all bits are set."""
    xp = namespace(lengths)
    return astype(astype(xp.where(xp.isinf(lengths), full(lengths, -1), lengths), np.int32), dtype)


@on_backend
def _in_steps(image: Array, *, metric: str, dtype: np.dtype[Any]) -> Array:
    layout = Layout.of(image.shape, None)
    real = FLOAT32 if sum(image.shape) < WHOLE_IN_FLOAT32 else FLOAT64
    found = distance(nonzero(stacked(image, layout)), metric, (1.0,) * image.ndim, real)
    return unstacked(_as_counts(found, dtype), layout)


def _refuse_indices(return_indices: bool) -> None:
    if return_indices:
        raise NotCovered("its own choice among equally near zeros")


@stands_in()
def distance_transform_cdt(
    input: Array,
    metric: Any = "chessboard",
    return_distances: bool = True,
    return_indices: bool = False,
    distances: Any = None,
    indices: Any = None,
) -> Any:
    """The number of steps to the nearest zero.

    Parameters
    ----------
    metric : str or array
        "chessboard", "taxicab", or a window of the steps.

    Returns
    -------
    array or tuple
        The distances, the indices or both, but not those that fill an array given for them.

    See Also
    --------
    scipy.ndimage.distance_transform_cdt, gpuops.distance_transform

    Examples
    --------
    >>> ndimage.distance_transform_cdt([0, 1, 1, 1, 0, 1])
    array([0, 1, 2, 1, 0, 1], dtype=int32)
    """
    _check_request(
        input, (return_distances, return_indices), distances, indices, np.int32, ValueError
    )
    if not isinstance(metric, str):
        raise NotCovered("a metric that is given as an array")
    if metric not in _METRICS:
        raise ValueError(f"invalid metric provided: {metric!r} is none of {', '.join(_METRICS)}")
    _refuse_indices(return_indices)
    return _returned(
        (_in_steps(input, metric=_METRICS[metric], dtype=np.dtype(np.int32)), distances)
    )


@stands_in()
def distance_transform_bf(
    input: Array,
    metric: str = "euclidean",
    sampling: Any = None,
    return_distances: bool = True,
    return_indices: bool = False,
    distances: Any = None,
    indices: Any = None,
) -> Any:
    """The distance to the nearest zero, in any of three metrics.

    Parameters
    ----------
    metric : str
        "euclidean", "taxicab" or "chessboard".

    Returns
    -------
    array or tuple
        The distances, the indices or both, but not those that fill an array given for them.

    See Also
    --------
    scipy.ndimage.distance_transform_bf, gpuops.distance_transform

    Examples
    --------
    >>> ndimage.distance_transform_bf([0, 1, 1, 1, 0, 1])
    array([0., 1., 2., 1., 0., 1.])
    """
    dtype = FLOAT64 if metric.lower() == "euclidean" else np.dtype(np.uint32)
    _check_request(input, (return_distances, return_indices), distances, indices, dtype)
    if dtype != FLOAT64 and metric.lower() not in _METRICS:
        raise RuntimeError(f"metric must be 'euclidean' or one of {', '.join(_METRICS)}")
    _refuse_indices(return_indices)
    if dtype == FLOAT64:
        return _returned((_euclidean(input, steps=_steps(input, sampling)), distances))
    return _returned((_in_steps(input, metric=_METRICS[metric.lower()], dtype=dtype), distances))
