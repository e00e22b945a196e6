"""The functions that always go to SciPy: those that call Python back, and a few rare ones."""

from collections.abc import Callable
from typing import Any

from gpuops.core.arrays import Array
from gpuops.ndimage.handing_over import NotCovered, stands_in

Callback = Callable[..., Any]
_CALLBACK, _FOURIER = "a function that is called back", "a multiplier of the spectrum"


@stands_in()
def fourier_ellipsoid(
    input: Array, size: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Any:
    """Multiply a spectrum by that of an ellipsoid."""
    raise NotCovered(_FOURIER)


@stands_in()
def fourier_gaussian(
    input: Array, sigma: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Any:
    """Multiply a spectrum by that of a Gaussian."""
    raise NotCovered(_FOURIER)


@stands_in()
def fourier_shift(input: Array, shift: Any, n: int = -1, axis: int = -1, output: Any = None) -> Any:
    """Multiply a spectrum by that of a shift."""
    raise NotCovered(_FOURIER)


@stands_in()
def fourier_uniform(
    input: Array, size: Any, n: int = -1, axis: int = -1, output: Any = None
) -> Any:
    """Multiply a spectrum by that of a box."""
    raise NotCovered(_FOURIER)


@stands_in()
def generic_filter(
    input: Array,
    function: Callback,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Any:
    """Apply a function to each window."""
    raise NotCovered(_CALLBACK)


@stands_in()
def generic_filter1d(
    input: Array,
    function: Callback,
    filter_size: int,
    axis: int = -1,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: int = 0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
) -> Any:
    """Apply a function to each extended line."""
    raise NotCovered(_CALLBACK)


@stands_in()
def generic_gradient_magnitude(
    input: Array,
    derivative: Callback,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Any:
    """The norm of a given derivative along each axis."""
    raise NotCovered(_CALLBACK)


@stands_in()
def generic_laplace(
    input: Array,
    derivative2: Callback,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Any:
    """The sum of a given second derivative along each axis."""
    raise NotCovered(_CALLBACK)


@stands_in()
def geometric_transform(
    input: Array,
    mapping: Callback,
    output_shape: Any = None,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
    extra_arguments: tuple[Any, ...] = (),
    extra_keywords: dict[str, Any] | None = None,
) -> Any:
    """Interpolate at the places that a function gives."""
    raise NotCovered(_CALLBACK)


@stands_in()
def labeled_comprehension(
    input: Array,
    labels: Any,
    index: Any,
    func: Callback,
    out_dtype: Any,
    default: Any,
    pass_positions: bool = False,
) -> Any:
    """Apply a function to the values of each label."""
    raise NotCovered(_CALLBACK)


@stands_in()
def vectorized_filter(
    input: Array,
    function: Callback,
    *,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = None,
    origin: Any = None,
    axes: Any = None,
    batch_memory: int = 2**30,
) -> Any:
    """Apply a function to many windows at once."""
    raise NotCovered(_CALLBACK)


@stands_in()
def histogram(
    input: Array, min: float, max: float, bins: int, labels: Any = None, index: Any = None
) -> Any:
    """A histogram for each label."""
    raise NotCovered("an array of histograms as objects")


@stands_in()
def value_indices(arr: Array, *, ignore_value: Any = None) -> Any:
    """Where each value occurs."""
    raise NotCovered("a list of places for each value")


@stands_in()
def watershed_ift(input: Array, markers: Array, structure: Any = None, output: Any = None) -> Any:
    """The watershed by the image foresting transform."""
    raise NotCovered("its own kind of watershed")
