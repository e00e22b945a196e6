"""xarray's arrays, whose results keep their dimensions and their coordinates."""

import sys
from typing import Any

import numpy as np

from gpuops.core import checks
from gpuops.core.arrays import Array
from gpuops.core.errors import BadValue
from gpuops.graph.meaning import BARE_LETTERS, Meaning, Move

DataArray = Any


def is_data_array(array: object) -> bool:
    return isinstance(array, getattr(sys.modules.get("xarray"), "DataArray", ()))


def numbered(axes: Any, array: DataArray) -> Any:
    """The numbers of `axes`, which may be the names of dimensions."""

    def number(axis: Any) -> Any:
        if isinstance(axis, str) and axis not in array.dims:
            raise BadValue(f"the array has the dimensions {array.dims}, and no {axis!r}")
        return array.dims.index(axis) if isinstance(axis, str) else axis

    return tuple(map(number, axes)) if checks.is_sequence(axes) else number(axes)


def data_beside(other: Any, first: DataArray) -> Array:
    """Another array's data, with its dimensions matched to those of the first by their names."""
    if not is_data_array(other):
        return other
    if not set(other.dims) <= set(first.dims):
        return other.data
    missing = [name for name in first.dims if name not in other.dims]
    return other.expand_dims(missing).transpose(*first.dims).data


def _follow(coordinates: dict[Any, Any], move: Move, names: dict[str, Any]) -> None:
    """Change the coordinates to those after a move. Those along a slanted axis go."""
    for at, letter in enumerate(move.letters):
        name, row = names.get(letter), move.matrix[at]
        places = row[at] * np.arange(move.new_shape[at]) + row[-1]
        along = [key for key, each in coordinates.items() if name in each.dims]
        is_upright = np.count_nonzero(row[:-1]) == 1 and row[at] and not np.isnan(row).any()
        is_picked = (
            (places % 1 == 0).all() and (places >= 0).all() and (places < move.old_shape[at]).all()
        )
        for key in along:
            old = coordinates.pop(key)
            if is_upright and is_picked:
                coordinates[key] = old.isel({name: places.astype(int)})
            elif is_upright and old.ndim == 1 and old.size > 1 and old.dtype.kind in "iuf":
                before = np.clip(np.floor(places).astype(int), 0, old.size - 2)
                low, high = old.values[before].astype(float), old.values[before + 1].astype(float)
                coordinates[key] = type(old)(
                    name, low + (high - low) * (places - before), old.attrs
                )


def with_coordinates(result: Array, meaning: Meaning, first: DataArray) -> DataArray:
    """A result as xarray's. It keeps the attributes unless its values now mean something else."""
    names = dict(zip(BARE_LETTERS, first.dims, strict=False))
    dims = [names.get(letter, f"dim_{at}") for at, letter in enumerate(meaning.axes)]
    coordinates = {key: each.variable.to_base_variable() for key, each in first.coords.items()}
    for move in meaning.moves:
        _follow(coordinates, move, names)
    sizes = dict(zip(dims, result.shape, strict=True))
    kept = {key: each for key, each in coordinates.items() if each.sizes.items() <= sizes.items()}
    attributes = {} if meaning.is_changed else first.attrs
    return type(first)(result, kept, dims, first.name, attributes)
