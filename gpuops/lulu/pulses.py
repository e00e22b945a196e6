"""The result of the Discrete Pulse Transform."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuops.backends.placement import place_beside
from gpuops.backends.registry import get_backend, is_cupy
from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.docstrings import documented
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadValue, named
from gpuops.core.host.storage import PathLike
from gpuops.core.plans import Forest
from gpuops.lulu import archive
from gpuops.lulu.measuring import Measures, Selection, host_passes
from gpuops.runtime.context import Target, active_backend, computing_on, on_host


def beside_forest(forest: Forest) -> contextlib.AbstractContextManager[None]:
    """Lets `Measures` compute where the forest lies."""
    if not is_cupy(forest.leaf):
        return on_host()
    return computing_on(
        Target.of(get_backend(f"cupy:{forest.leaf.device.id}"), True, lambda array: array)
    )


class Pulses:
    """An image as a constant plus pulses: connected supports, each with one height.

    Two supports are nested or disjoint, so the pulses form a forest. They are listed by rising
    area. Arrays have the type and device of the image. Make one with `dpt` or `Pulses.load`.

    For an integer image, heights, sums and reconstructions are exact, in int64. Values beyond that
    come in uint64 if they fit, and else in float64. Pulses on a GPU stay there, except that
    `variation`, `support`, the spectra and `save` work on a copy on the host.
    """

    def __init__(self, forest: Forest, deliver: Callable[[Array], Array] | None = None) -> None:
        self._forest = forest
        self._measures = Measures(forest)
        self._to_caller = deliver

    def __len__(self) -> int:
        return len(self._forest.area)

    def __repr__(self) -> str:
        return f"<{len(self)} pulses of an image of shape {self._forest.leaf.shape}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Pulses, (self._on_host.forest,)

    @functools.cached_property
    def _on_host(self) -> Measures:
        if not is_cupy(self._forest.leaf):
            return self._measures
        with beside_forest(self._forest):
            return Measures(Forest(*(array.get() for array in self._forest)))

    def _deliver(self, array: Array) -> Array:
        return self._to_caller(array) if self._to_caller else array

    def _attribute(self, compute: Callable[[], Array]) -> Array:
        """An array for the caller, read-only or copied, so that no caller can break the forest."""
        with beside_forest(self._forest):
            if self._to_caller:
                return self._to_caller(compute().copy())
            array = compute().view()
        array.flags.writeable = False
        return array

    @functools.cached_property
    def area(self) -> Array:
        """The number of pixels in each pulse."""
        return self._attribute(lambda: self._forest.area.astype(np.int64))

    @functools.cached_property
    def height(self) -> Array:
        """Each pulse's height, negative for pits."""
        return self._attribute(lambda: self._measures.exactly(self._measures.heights))

    @functools.cached_property
    def parent(self) -> Array:
        """The smallest pulse that encloses each, or -1."""
        return self._attribute(lambda: self._forest.parent)

    @functools.cached_property
    def leaf(self) -> Array:
        """For each pixel, the smallest pulse that holds it, or -1."""
        return self._attribute(lambda: self._forest.leaf)

    @property
    def base(self) -> Number:
        """The constant that is left when all pulses are gone."""
        return self._forest.base.item()

    @functools.cached_property
    def bbox(self) -> Array:
        """For each pulse, its first index along each axis, then one past its last along each."""
        return self._attribute(lambda: self._measures.boxes)

    @functools.cached_property
    def rectangularity(self) -> Array:
        """Each pulse's area over that of its bounding box."""
        return self._attribute(lambda: self._measures.rectangularity)

    @functools.cached_property
    def variation(self) -> Array:
        """Each pulse's total variation. Together they make up the image's."""
        return self._attribute(lambda: self._on_host.exactly(self._variations))

    @documented()
    def support(self, index: int) -> Array:
        """The mask of one pulse.

        Parameters
        ----------
        index
            The pulse's number.

        Returns
        -------
        array
            A boolean mask in the image's shape.

        See Also
        --------
        Pulses.select

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0]).support(0)
        array([ True, False, False, False])
        """
        with named("Pulses.support"):
            index = checks.integer("index", index, -len(self), len(self) - 1) % len(self)
        inside = np.zeros(len(self) + 1, np.int64)
        inside[index] = 1
        host_passes().sum_down(self._on_host.forest.parent, inside)
        return self._deliver(inside.astype(np.bool_)[self._on_host.forest.leaf])

    @documented()
    def select(
        self,
        *,
        min_area: Number | None = None,
        max_area: Number | None = None,
        min_height: Number | None = None,
        max_height: Number | None = None,
        min_rectangularity: float | None = None,
    ) -> Array:
        """The mask of the pulses within inclusive limits, with heights taken by absolute value.

        Parameters
        ----------
        min_area
            The fewest pixels of a pulse.
        max_area
            The most.
        min_height
            The least height, in pixel units.
        max_height
            The greatest.
        min_rectangularity
            The least share of its bounding box that it must fill.

        Returns
        -------
        array
            One bool for each pulse.

        See Also
        --------
        Pulses.reconstruct, pulse_filter

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0, 0, 2, 2, 0, 0, 0]).select(min_area=2)
        array([False,  True,  True])
        """
        with named("Pulses.select"), beside_forest(self._forest):
            selection = Selection.of(min_area, max_area, min_height, max_height, min_rectangularity)
            return self._deliver(self._measures.within(selection))

    @documented()
    def reconstruct(
        self,
        weights: Array = None,
        *,
        min_area: Number | None = None,
        max_area: Number | None = None,
        base: bool = True,
    ) -> Array:
        """The sum of the pulses within inclusive limits of area, and of the base if `base`.

        It costs one pass over the forest.

        Parameters
        ----------
        weights
            A mask of the pulses, or one factor for each.
        min_area
            The fewest pixels of a pulse.
        max_area
            The most.
        base
            Whether to add the constant that is left when all pulses are gone.

        Returns
        -------
        array
            The sum, in the image's shape.

        See Also
        --------
        Pulses.select, pulse_filter

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0, 0, 2, 2, 0, 0, 0]).reconstruct(min_area=2)
        array([5, 5, 0, 0, 0, 2, 2, 0, 0, 0])
        """
        with named("Pulses.reconstruct"), beside_forest(self._forest):
            factors = self._measures.within(Selection.of(min_area, max_area))
            if weights is not None:
                given = place_beside(weights, active_backend(), "weights")
                if given.shape != factors.shape or not self._measures.xp.isfinite(given).all():
                    raise BadValue(
                        f"weights must be {len(self)} finite values, one for each pulse, but has "
                        f"shape {given.shape}"
                    )
                factors = factors * given
            return self._deliver(self._measures.summed(factors, checks.flag("base", base)))

    def counts(self) -> tuple[Array, Array]:
        """The areas that occur, and the number of pulses of each.

        Returns
        -------
        tuple of arrays
            The areas, and their counts.

        See Also
        --------
        Pulses.variation_spectrum

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0, 0, 2, 2, 0, 0, 0]).counts()
        (array([1, 2]), array([1, 2]))
        """
        return self._spectrum(lambda dtype: np.ones(len(self), np.int64))

    def variation_spectrum(self) -> tuple[Array, Array]:
        """The areas that occur, and the total variation of the pulses of each.

        Returns
        -------
        tuple of arrays
            The areas, and their variations.

        See Also
        --------
        Pulses.pattern_spectrum, total_variation

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0, 0, 2, 2, 0, 0, 0]).variation_spectrum()
        (array([1, 2]), array([5, 9]))
        """
        return self._spectrum(self._variations)

    def pattern_spectrum(self) -> tuple[Array, Array]:
        """The areas that occur, and for each the sum of area times absolute height.

        Returns
        -------
        tuple of arrays
            The areas, and their sums.

        See Also
        --------
        Pulses.variation_spectrum

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0, 0, 2, 2, 0, 0, 0]).pattern_spectrum()
        (array([1, 2]), array([ 5, 14]))
        """
        return self._spectrum(lambda dtype: self._on_host.depths(dtype) * self._on_host.forest.area)

    @documented()
    def save(self, path: PathLike) -> None:
        """Write one versioned .npz file, at exactly `path`.

        Parameters
        ----------
        path : path
            The file's name.

        Returns
        -------
        None
            The file is either whole or absent.

        See Also
        --------
        Pulses.load

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0]).save("pulses.npz")
        """
        archive.write(path, self._on_host.forest)

    @staticmethod
    @documented()
    def load(path: PathLike) -> "Pulses":
        """Read what `save` wrote, as NumPy arrays. A damaged, foreign or newer file is refused.

        Parameters
        ----------
        path : path
            The file's name.

        Returns
        -------
        Pulses
            The transform that was saved.

        See Also
        --------
        Pulses.save

        Examples
        --------
        >>> gpuops.dpt([0, 5, 0, 0]).save("pulses.npz")
        >>> gpuops.Pulses.load("pulses.npz").reconstruct()
        array([0, 5, 0, 0])
        """
        return Pulses(archive.read(path))

    def _variations(self, dtype: type) -> Array:
        return self._on_host.depths(dtype) * self._on_host.perimeters

    def _spectrum(self, measure: Callable[[type], Array]) -> tuple[Array, Array]:
        area = self._on_host.forest.area
        starts = np.flatnonzero(np.diff(area, prepend=0))
        sums = self._on_host.exactly(lambda dtype: np.add.reduceat(measure(dtype), starts))
        return self._deliver(area[starts].astype(np.int64)), self._deliver(sums)
