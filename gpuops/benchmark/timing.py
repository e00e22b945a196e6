"""Times a pipeline on a backend: the first call, the transfers and the steady state, apart."""

import functools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.base import Backend
from gpuops.backends.choice import use_backend
from gpuops.backends.registry import get_backend
from gpuops.benchmark import catalogue
from gpuops.benchmark.scene import scene
from gpuops.core.dtypes import saturating_cast
from gpuops.core.layout import Axes, checked_axes
from gpuops.graph.rules import listed
from gpuops.pipeline import Pipeline

PORTABLE = "portable"
BUILT_IN = (
    "median_filter(size=3)",
    "median_filter(size=7)",
    "bilateral_filter(sigma_spatial=2, sigma_range=25, radius=4)",
    "non_maximum_suppression(size=5)",
    "erosion(size=15)",
    "gaussian_filter(sigma=2)",
    "area_opening(area=65)",
)
_STEADY_SECONDS, _MOST_CALLS = 0.3, 200
# The portable definitions take up to a thousand times as long, so they get a part of the array.
_PORTABLE_ELEMENTS = 2**16
_SMALLEST_ELEMENTS = 2**10


class Timing(NamedTuple):
    pipeline: str
    backend: str
    shape: tuple[int, ...]
    dtype: str
    first_call: float  # seconds, with compiling or loading the kernels
    transfer: float  # up and down
    steady: float  # the median, on data that is on the device
    simulated: bool
    pays_from: int | None = None  # elements from which a device beats NumPy, transfers included

    @property
    def megapixels_per_second(self) -> float:
        return math.prod(self.shape) / self.steady / 1e6


def sample(shape: Sequence[int], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The scene, repeated to fill `shape`."""
    plane = scene() if len(shape) > 1 else scene()[240]
    if len(shape) > 2 and shape[-1] <= 4:
        return np.repeat(sample(shape[:-1], dtype)[..., None], shape[-1], axis=-1)
    indices = np.ix_(
        *(np.arange(n) % side for n, side in zip(shape[-2:], plane.shape, strict=True))
    )
    values = np.broadcast_to(plane[indices], shape)
    if dtype.kind == "f":
        values = values + np.random.default_rng(0).random(shape, np.float32)
    return np.array(
        values > 100 if dtype.kind == "b" else saturating_cast(values, dtype), order="C"
    )


def seconds(work: Callable[[], Any], backend: Backend) -> float:
    backend.synchronize()
    start = time.perf_counter()
    work()
    backend.synchronize()
    return time.perf_counter() - start


def steady_seconds(work: Callable[[], Any], backend: Backend) -> float:
    times = [seconds(work, backend)]
    while sum(times) < _STEADY_SECONDS and len(times) < _MOST_CALLS and not backend.simulated:
        times.append(seconds(work, backend))
    return statistics.median(times)


def timed(
    name: str, work: Callable[..., Any], arrays: Sequence[NDArray[Any]], target: str
) -> Timing:
    backend_name = "numpy" if target == PORTABLE else target
    backend = get_backend(backend_name)
    results = []
    with use_backend(backend_name, kernels=target != PORTABLE):
        placed = [backend.upload(array) for array in arrays]
        first = seconds(lambda: results.append(work(*placed)), backend)
        steady = steady_seconds(lambda: work(*placed), backend)

        def there_and_back() -> None:
            for array in arrays:
                backend.upload(array)
            for result in listed(results[0]):
                if backend.owns(result):
                    backend.download(result)

        transfer = 0.0 if placed[0] is arrays[0] else steady_seconds(there_and_back, backend)
    shape, dtype = arrays[0].shape, arrays[0].dtype.name
    return Timing(name, target, shape, dtype, first, transfer, steady, backend.simulated)


def measure(pipeline: Pipeline, array: NDArray[Any], axes: Axes, target: str) -> Timing:
    """Time a pipeline, with the array as each of its inputs."""
    work = functools.partial(pipeline, axes=axes)
    return timed(str(pipeline), work, [array] * len(pipeline.inputs), target)


def _is_slow(target: str) -> bool:
    return target == PORTABLE or get_backend(target).simulated


def _halved(array: NDArray[Any], axes: Axes) -> NDArray[Any]:
    """Half of an array: fewer images if there are many, and else a smaller one."""
    filtered = checked_axes(axes, array.ndim)
    axis = max(
        range(array.ndim), key=lambda a: (a not in filtered and array.shape[a] > 4, array.shape[a])
    )
    return np.ascontiguousarray(np.split(array, [array.shape[axis] // 2], axis)[0])


def _pays_from(pipeline: Pipeline, array: NDArray[Any], axes: Axes, target: str) -> int | None:
    """The least size at which the device stays ahead, found by halving the array."""
    found = None
    while array.size >= _SMALLEST_ELEMENTS:
        device, host = (measure(pipeline, array, axes, name) for name in (target, "numpy"))
        if device.steady + device.transfer >= host.steady:
            break
        found = array.size
        array = _halved(array, axes)
    return found


def compare(
    pipelines: Sequence[Pipeline], array: NDArray[Any], axes: Axes, targets: Sequence[str]
) -> Iterator[Timing]:
    small = array
    while small.size > _PORTABLE_ELEMENTS:
        small = _halved(small, axes)
    for pipeline in pipelines:
        for target in targets:
            timing = measure(pipeline, small if _is_slow(target) else array, axes, target)
            if timing.transfer and not timing.simulated:
                timing = timing._replace(pays_from=_pays_from(pipeline, array, axes, target))
            yield timing


def picture(height: int, width: int, is_colour: bool) -> NDArray[np.uint8]:
    grey = sample((height, width), np.dtype(np.uint8))
    return np.dstack([grey, grey[::-1], grey[:, ::-1]]) if is_colour else grey


def catalogue_cases(
    words: Sequence[str], side: int, targets: Sequence[str]
) -> list[Callable[[], Timing]]:
    """A measurement to be made for each target, of each call whose text has one of the words."""

    def case(call: catalogue.Call, target: str) -> Callable[[], Timing]:
        return lambda: timed(str(call), call.run, call.images(picture), target)

    small = min(side, math.isqrt(_PORTABLE_ELEMENTS) // 2)
    calls = [catalogue.calls(small if _is_slow(each) else side, picture) for each in targets]
    return [
        case(call, target)
        for alike in zip(*calls, strict=True)
        for call, target in zip(alike, targets, strict=True)
        if not words or any(word in str(call) for word in words)
    ]
