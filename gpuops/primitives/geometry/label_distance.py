"""Distances within labels that may touch."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, crop, flat, namespace
from gpuops.core.windows import neighbours
from gpuops.graph.rules import whole_image_rule
from gpuops.primitives.geometry.distance import distance
from gpuops.primitives.order import kept_where, nonzero
from gpuops.primitives.statistics.regions import Numbering, numbering_of
from gpuops.runtime.context import active_backend
from gpuops.runtime.operations import primitive
from gpuops.runtime.pointwise import pointwise, total_of


def _touching_rows(numbering: Numbering, labels: Array) -> NDArray[np.int64]:
    """Each pair of labels that are neighbours, as two rows of the numbering."""
    xp, download = namespace(labels), active_backend().download
    ndim, stride = labels.ndim - 1, numbering.rows.stride
    is_object, found = nonzero(labels), [np.empty((2, 0), np.int64)]
    for step in neighbours(ndim, ndim):
        shape = np.subtract(labels.shape[1:], np.abs(step)).tolist()
        if step < (0,) * ndim or 0 in shape:
            continue
        corners = np.maximum(np.negative(step), 0), np.maximum(step, 0)
        here, there = (crop(numbering.numbers, corner, shape) for corner in corners)
        are_objects = crop(is_object, corners[0], shape) & crop(is_object, corners[1], shape)
        touch = are_objects & (here != there)
        image = download(xp.nonzero(flat(touch))[0]) // np.prod(shape)
        found.append(np.stack([download(here[touch]), download(there[touch])]) + image * stride)
    one, other = np.concatenate(found, axis=1)
    return np.stack(
        np.divmod(np.unique(one * numbering.rows.length + other), numbering.rows.length)
    )


def _colours(count: int, pairs: NDArray[np.int64]) -> NDArray[np.int32]:
    """Colour a graph with few numbers from 1. Each in turn goes to a maximal independent set."""
    priority = np.random.default_rng(0).permutation(count)
    stronger, weaker = np.where(priority[pairs[0]] > priority[pairs[1]], pairs, pairs[::-1])
    colours = np.zeros(count, np.int32)
    while not colours.all():
        colour, is_open = colours.max() + 1, colours == 0
        while is_open.any():
            wins = is_open.copy()
            wins[weaker[is_open[stronger]]] = False
            colours[wins] = colour
            is_open &= ~wins
            is_open[weaker[wins[stronger]]] = is_open[stronger[wins[weaker]]] = False
    return colours


@pointwise
def _has_colour(colours: Array, colour: int) -> Array:
    return colours == colour


def masks_of_labels_apart(labels: Array) -> Iterator[Array]:
    """A few masks that share all labels among them, so that no two labels in one mask touch."""
    numbering = numbering_of(labels, takes_negative=True)
    by_row = _colours(numbering.rows.length, _touching_rows(numbering, labels))
    colours = kept_where(nonzero(labels), numbering.painted(by_row))
    return (_has_colour(colours, colour) for colour in range(1, int(by_row.max()) + 1))


@primitive(
    lambda labels, metric, spacing, dtype: whole_image_rule(labels, dtype, 32), composed=True
)
def distance_to_others(
    labels: Array, metric: str, spacing: tuple[float, ...], dtype: np.dtype[Any]
) -> Array:
    """Each nonzero integer's distance to the nearest other value.

    Such a pixel touches the label, so labels that lie apart can share a transform.
    """
    distances = (distance(mask, metric, spacing, dtype) for mask in masks_of_labels_apart(labels))
    return functools.reduce(total_of, distances)
