"""SciPy's binary morphology."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, namespace
from gpuops.core.borders import Border
from gpuops.core.docstrings import documented
from gpuops.core.layout import Layout
from gpuops.core.windows import Window
from gpuops.ndimage.arguments import (
    Along,
    Output,
    filtered_axes,
    is_array,
    on_host,
    one_each,
    window_along,
)
from gpuops.ndimage.handing_over import NotCovered, as_array, stands_in
from gpuops.ndimage.parameters import SHARED
from gpuops.ndimage.running import on_backend
from gpuops.primitives.connected.components import border_components, select_components
from gpuops.primitives.filters.elements import Element
from gpuops.primitives.filters.masks import within
from gpuops.primitives.order import excess, extreme, nonzero
from gpuops.runtime.pointwise import complement, pointwise
from gpuops.runtime.views import stacked, unstacked

_ROUNDS_BETWEEN_LOOKS = 16


@documented()
def generate_binary_structure(rank: int, connectivity: int) -> NDArray[np.bool_]:
    """A pixel with the neighbours that differ in at most `connectivity` coordinates.

    Parameters
    ----------
    rank
        How many axes it has.
    connectivity
        How many coordinates may differ.

    Returns
    -------
    array
        A boolean window with sides of 3.

    See Also
    --------
    scipy.ndimage.generate_binary_structure, gpuops.footprints.diamond

    Examples
    --------
    >>> ndimage.generate_binary_structure(2, 1)
    array([[False,  True, False],
           [ True,  True,  True],
           [False,  True, False]])
    """
    steps = np.abs(np.indices((3,) * max(rank, 0)) - 1)
    return np.asarray(steps.sum(axis=0) <= max(connectivity, 1))


@documented(SHARED)
def iterate_structure(structure: Any, iterations: int, origin: Any = None) -> Any:
    """The structure dilated by itself, and with an `origin` also the new origin.

    Parameters
    ----------
    structure
        The boolean window.
    iterations
        How many times it counts.

    Returns
    -------
    array or tuple
        The larger structure, or that and its origin.

    See Also
    --------
    scipy.ndimage.iterate_structure, gpuops.footprints.diamond

    Examples
    --------
    >>> ndimage.iterate_structure([1, 1, 1], 2)
    array([ True,  True,  True,  True,  True])
    """
    if iterations < 2:
        return as_array(structure).copy()
    mask = grown = on_host(structure) != 0
    for _ in range(iterations - 1):
        lacking = np.subtract(mask.shape, 1)
        moved = (np.pad(grown, np.column_stack([tap, lacking - tap])) for tap in np.argwhere(mask))
        grown = np.any([np.zeros(grown.shape + lacking, bool), *moved], axis=0)
    grown = namespace(as_array(structure)).asarray(grown)
    if origin is None:
        return grown
    return grown, [iterations * each for each in one_each("origin", origin, mask.ndim)]


def connectivity_of(mask: NDArray[np.bool_]) -> int | None:
    """The connectivity for which `generate_binary_structure` gives this mask, if any."""
    if mask.shape != (3,) * mask.ndim:
        return None
    found = int(np.abs(np.argwhere(mask) - 1).sum(axis=1).max(initial=1))
    return max(found, 1) if (mask == generate_binary_structure(mask.ndim, found)).all() else None


class _Structure(NamedTuple):
    """A window along some axes of the array, and what lies outside."""

    axes: tuple[int, ...]
    window: Window
    border: Border

    @staticmethod
    def of(input: Array, structure: Any, origin: Any, border_value: int, axes: Any) -> "_Structure":
        along = Along.of(input, axes)
        given = generate_binary_structure(len(along.axes), 1) if structure is None else structure
        mask = along.expanded("structure", given) != 0
        try:
            window = Window.of_mask(mask)._replace(before=along.centre(mask.shape, origin))
        except ValueError:
            raise NotCovered("an origin outside the structure") from None
        used = filtered_axes(input.shape, mask.shape)
        border = Border("constant", bool(operator.index(border_value)))
        return _Structure(used, window_along(window, used), border)

    @property
    def connectivity(self) -> int | None:
        is_centred = self.window.before == self.window.after
        return connectivity_of(self.window.mask) if is_centred else None

    def probe(self, image: Array, dilate: bool, iterations: int = 1, mask: Array = None) -> Array:
        """Erode or dilate bool arrays that are in the caller's layout."""
        if self.window.taps == 0:
            found = _everywhere(image, not dilate)
            return found if mask is None else within(mask, found, image)
        layout = Layout.of(image.shape, self.axes)
        element = Element(stacked(image, layout), self.window, None, self.border)
        confined = None if mask is None else stacked(mask, layout)
        return unstacked(element.probe(dilate, iterations, confined), layout)


@pointwise
def _everywhere(image: Array, value: bool) -> Array:
    return image | ~image if value else image & ~image


@on_backend
def _probed(
    image: Array, *masks: Array, structure: _Structure, dilations: Sequence[bool], iterations: int
) -> Array:
    image = nonzero(image)
    for dilate in dilations:
        image = structure.probe(image, dilate, iterations, *map(nonzero, masks))
    return image


@on_backend
def _propagated(image: Array, mask: Array, *, structure: _Structure, connectivity: int) -> Array:
    image, layout = nonzero(image), Layout.of(image.shape, structure.axes)
    within_mask, seeds = nonzero(mask), structure.probe(image, True)
    reached = select_components(stacked(within_mask, layout), stacked(seeds, layout), connectivity)
    return extreme(image, unstacked(reached, layout), True)


def _until_stable(image: Array, masks: list[Array], structure: _Structure, dilate: bool) -> Array:
    if dilate and masks and structure.connectivity:
        return _propagated(image, *masks, structure=structure, connectivity=structure.connectivity)
    # Without its centre, a structure can move a pattern about for ever. SciPy then never returns.
    for _ in range(image.size // _ROUNDS_BETWEEN_LOOKS + 2):
        settings: dict[str, Any] = {"structure": structure, "dilations": (dilate,)}
        before = _probed(image, *masks, **settings, iterations=_ROUNDS_BETWEEN_LOOKS - 1)
        image = _probed(before, *masks, **settings, iterations=1)
        if not (image != before).any():
            return image
    raise RuntimeError("the result never stops changing; give iterations, or a structure's centre")


def _output(output: Any, input: Array) -> Output:
    """The output of binary morphology, for which SciPy heeds an array but no dtype."""
    return Output.of(output if is_array(output) else None, bool, input.shape)


def _apply(
    input: Array,
    structure: _Structure,
    dilations: Sequence[bool],
    iterations: int,
    mask: Any,
    output: Any,
) -> Array:
    wanted, masks = _output(output, input), [] if mask is None else [as_array(mask)]
    if masks and masks[0].shape != input.shape:
        raise RuntimeError(f"mask must have the input's shape {input.shape}, not {masks[0].shape}")
    rounds = operator.index(iterations)
    if rounds >= 1:
        return wanted.given(
            _probed(input, *masks, structure=structure, dilations=dilations, iterations=rounds)
        )
    for dilate in dilations:
        input = _until_stable(input, masks, structure, dilate)
    return wanted.given(input)


@stands_in()
def binary_erosion(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    mask: Any = None,
    output: Any = None,
    border_value: int = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """Shrink a mask. With `iterations` below 1, until nothing changes.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.binary_erosion, gpuops.erosion

    Examples
    --------
    >>> ndimage.binary_erosion([0, 1, 1, 1, 0, 1])
    array([False, False,  True, False, False, False])
    """
    window = _Structure.of(input, structure, origin, border_value, axes)
    return _apply(input, window, (False,), iterations, mask, output)


@stands_in()
def binary_dilation(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    mask: Any = None,
    output: Any = None,
    border_value: int = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """Grow a mask. With `iterations` below 1, until nothing changes.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.binary_dilation, gpuops.dilation

    Examples
    --------
    >>> ndimage.binary_dilation([0, 1, 1, 1, 0, 1])
    array([ True,  True,  True,  True,  True,  True])
    """
    window = _Structure.of(input, structure, origin, border_value, axes)
    return _apply(input, window, (True,), iterations, mask, output)


@stands_in()
def binary_opening(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    output: Any = None,
    origin: Any = 0,
    mask: Any = None,
    border_value: int = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """Erosions followed by dilations.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.binary_opening, gpuops.opening

    Examples
    --------
    >>> ndimage.binary_opening([0, 1, 1, 1, 0, 1])
    array([False,  True,  True,  True, False, False])
    """
    window = _Structure.of(input, structure, origin, border_value, axes)
    return _apply(input, window, (False, True), iterations, mask, output)


@stands_in()
def binary_closing(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    output: Any = None,
    origin: Any = 0,
    mask: Any = None,
    border_value: int = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """Dilations followed by erosions.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.binary_closing, gpuops.closing

    Examples
    --------
    >>> ndimage.binary_closing([0, 1, 1, 1, 0, 1])
    array([False,  True,  True,  True,  True, False])
    """
    window = _Structure.of(input, structure, origin, border_value, axes)
    return _apply(input, window, (True, False), iterations, mask, output)


@stands_in()
def binary_propagation(
    input: Array,
    structure: Any = None,
    mask: Any = None,
    output: Any = None,
    border_value: int = 0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Grow a mask within another, until nothing changes.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.binary_propagation, gpuops.reconstruction

    Examples
    --------
    >>> ndimage.binary_propagation([0, 1, 0, 0, 0, 0], mask=[0, 1, 1, 1, 0, 1])
    array([False,  True,  True,  True, False, False])
    """
    window = _Structure.of(input, structure, origin, border_value, axes)
    return _apply(input, window, (True,), 0, mask, output)


@on_backend
def _without_holes(image: Array, *, axes: tuple[int, ...], connectivity: int) -> Array:
    layout = Layout.of(image.shape, axes)
    background = complement(nonzero(stacked(image, layout)))
    return unstacked(complement(border_components(background, connectivity)), layout)


@stands_in()
def binary_fill_holes(
    input: Array, structure: Any = None, output: Any = None, origin: Any = 0, *, axes: Any = None
) -> Array | None:
    """Fill the background that the border does not reach. It returns None if it fills `output`.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.binary_fill_holes, gpuops.fill_holes

    Examples
    --------
    >>> ndimage.binary_fill_holes([0, 1, 1, 1, 0, 1])
    array([False,  True,  True,  True,  True,  True])
    """
    window, wanted = _Structure.of(input, structure, origin, 1, axes), _output(output, input)
    if window.connectivity:
        found = wanted.given(
            _without_holes(input, axes=window.axes, connectivity=window.connectivity)
        )
    else:
        nothing = namespace(input).zeros_like(input, dtype=bool)
        found = wanted.given(~_until_stable(nothing, [input == 0], window, True))
    return found if wanted.array is None else None


@on_backend
def _matches(image: Array, *, hit: _Structure, miss: _Structure) -> Array:
    image, mirrored = nonzero(image), miss._replace(window=miss.window.mirrored())
    return excess(hit.probe(image, False), mirrored.probe(image, True))


@stands_in()
def binary_hit_or_miss(
    input: Array,
    structure1: Any = None,
    structure2: Any = None,
    output: Any = None,
    origin1: Any = 0,
    origin2: Any = None,
    *,
    axes: Any = None,
) -> Array | None:
    """Where one structure fits the mask and another misses it. None if it fills `output`.

    Parameters
    ----------
    structure1
        The samples that must be in the mask.
    structure2
        Those that must not, by default all others.
    origin1 : int or sequence
        How far the first is moved.
    origin2 : int or sequence
        How far the second is moved, by default as far.

    Returns
    -------
    array
        The result, which is `output` if that is an array.

    See Also
    --------
    scipy.ndimage.binary_hit_or_miss, gpuops.hit_or_miss

    Examples
    --------
    >>> ndimage.binary_hit_or_miss([0, 1, 1, 1, 0, 1], [0, 1, 0])
    array([False, False, False, False, False,  True])
    """
    if structure1 is None:
        structure1 = generate_binary_structure(len(Along.of(input, axes).axes), 1)
    structure2 = on_host(structure1) == 0 if structure2 is None else structure2
    hit = _Structure.of(input, structure1, origin1, 0, axes)
    miss = _Structure.of(input, structure2, origin1 if origin2 is None else origin2, 0, axes)
    wanted = _output(output, input)
    found = wanted.given(_matches(input, hit=hit, miss=miss))
    return found if wanted.array is None else None
