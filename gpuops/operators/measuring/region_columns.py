"""The properties of regions, from their totals. Names and values are those of scikit-image."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuops.core import checks
from gpuops.core.dtypes import FLOAT64
from gpuops.core.errors import BadType, BadValue, suggestion
from gpuops.core.plans import axis_pairs
from gpuops.operators.measuring.region_totals import Column, Need, Totals
from gpuops.primitives.statistics.regions import box_of

Spacing: TypeAlias = tuple[float, ...]


class Property(NamedTuple):
    """How a property is computed. Its values have a row for each region, and any channels last."""

    values: Callable[[Totals, Spacing], Column]
    needs: tuple[Need, ...] = ()
    is_planar: bool = False


def _labels(totals: Totals, _: Spacing) -> Column:
    return totals.label.astype(np.int64 if totals.label.max(initial=0) < 2**63 else np.uint64)


def _area(totals: Totals, spacing: Spacing) -> Column:
    return totals.area * float(math.prod(spacing))


def _centroid(totals: Totals, spacing: Spacing) -> Column:
    return totals.sums[:, 1 : 1 + len(spacing)] / totals.area[:, None] * spacing


def _weighted_centroid(totals: Totals, spacing: Spacing) -> Column:
    return (totals.weighted / totals.total[..., None] * spacing).swapaxes(1, 2)


def _equivalent_diameter(totals: Totals, spacing: Spacing) -> Column:
    return (2 * len(spacing) * _area(totals, spacing) / math.pi) ** (1 / len(spacing))


def _covariance(totals: Totals, spacing: Spacing) -> Column:
    """The coordinates' covariance.

    About a pixel near the centroid the sums are small, and so exact.
    """
    ndim, area = len(spacing), totals.area
    firsts = totals.sums[:, 1 : 1 + ndim]
    centre = firsts // area[:, None]
    off = firsts - centre * area[:, None]
    found = np.empty((len(area), ndim, ndim))
    for column, (a, b) in enumerate(axis_pairs(ndim), 1 + ndim):
        products = totals.sums[:, column] - centre[:, a] * firsts[:, b] - centre[:, b] * off[:, a]
        spread = area * products.astype(FLOAT64) - off[:, a].astype(FLOAT64) * off[:, b]
        found[:, a, b] = found[:, b, a] = spread / area / area * (spacing[a] * spacing[b])
    return found


def _variances(totals: Totals, spacing: Spacing) -> tuple[Column, Column]:
    """The variances along the shortest and the longest principal axis."""
    covariance = _covariance(totals, spacing)
    if len(spacing) != 2:
        values = np.linalg.eigvalsh(covariance)
        return np.maximum(values[:, 0], 0), values[:, -1]
    down, both, across = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    middle, apart = (down + across) / 2, np.hypot((down - across) / 2, both)
    return np.maximum(middle - apart, 0), middle + apart


def _axis_length(end: int) -> Property:
    """The length of an axis of the solid ellipsoid with the same second moments."""

    def values(totals: Totals, spacing: Spacing) -> Column:
        return 2 * np.sqrt((len(spacing) + 2) * _variances(totals, spacing)[end])

    return Property(values, ("spread",))


def _eccentricity(totals: Totals, spacing: Spacing) -> Column:
    least, most = _variances(totals, spacing)
    return np.where(most > 0, np.sqrt(1 - least / most), 0)


def _orientation(totals: Totals, spacing: Spacing) -> Column:
    covariance = _covariance(totals, spacing)
    down, both, across = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    diagonal = np.where(both > 0, math.pi / 4, -math.pi / 4)
    return np.where(down == across, diagonal, np.arctan2(2 * both, down - across) / 2)


def _deviation(totals: Totals, _: Spacing) -> Column:
    return np.sqrt(totals.squares / totals.area[:, None])


def _mean(totals: Totals, _: Spacing) -> Column:
    return np.clip(totals.mean, totals.least, totals.most)


_MOMENTS: tuple[Need, ...] = ("samples", "moments", "place")
PROPERTIES = {
    "label": Property(_labels),
    "area": Property(_area),
    "centroid": Property(_centroid, ("place",)),
    "bbox": Property(lambda totals, _: box_of(totals.reach), ("box",)),
    "centroid_weighted": Property(_weighted_centroid, _MOMENTS),
    "intensity_mean": Property(_mean, ("samples",)),
    "intensity_min": Property(lambda totals, _: totals.least, ("samples",)),
    "intensity_max": Property(lambda totals, _: totals.most, ("samples",)),
    "intensity_std": Property(_deviation, _MOMENTS),
    "intensity_median": Property(lambda totals, _: totals.median, ("samples", "median")),
    "intensity_sum": Property(lambda totals, _: totals.total, ("samples",)),
    "equivalent_diameter_area": Property(_equivalent_diameter),
    "axis_major_length": _axis_length(1),
    "axis_minor_length": _axis_length(0),
    "eccentricity": Property(_eccentricity, ("spread",), True),
    "orientation": Property(_orientation, ("spread",), True),
    "perimeter": Property(
        lambda totals, steps: totals.outline[:, 0] * steps[0], ("outline",), True
    ),
    "area_convex": Property(
        lambda totals, steps: totals.hull[:, 0] * float(math.prod(steps)), ("hull",), True
    ),
    "solidity": Property(lambda totals, _: totals.area / totals.hull[:, 0], ("hull",), True),
    "feret_diameter_max": Property(lambda totals, _: totals.feret[:, 0], ("feret",), True),
    "euler_number": Property(lambda totals, _: totals.euler[:, 0], ("euler",)),
}
_OF_SHAPE = ("label", "area", "centroid", "bbox")
_OF_INTENSITY = ("intensity_mean", "intensity_min", "intensity_max")


def checked_properties(properties: object, has_image: bool) -> tuple[str, ...]:
    if properties is None:
        return _OF_SHAPE + _OF_INTENSITY if has_image else _OF_SHAPE
    names = [properties] if isinstance(properties, str) else properties
    if not (isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)):
        raise BadType(f"properties must be a list of names, not {checks.shown(properties)}")
    if not names:
        raise BadValue("properties must name at least one")
    for name in names:
        if name not in PROPERTIES:
            raise BadValue(
                f"properties must be among {', '.join(PROPERTIES)}, not {checks.shown(name)}."
                + suggestion(name, PROPERTIES)
            )
        if "samples" in PROPERTIES[name].needs and not has_image:
            raise BadValue(f"properties holds {name}, which needs an image")
    return tuple(dict.fromkeys(names))


def needs_of(names: Sequence[str], spacing: Spacing) -> set[Need]:
    """The totals that some properties need. One that is not defined on such a grid is refused."""
    for name in names:
        if PROPERTIES[name].is_planar and len(spacing) != 2:
            raise BadValue(f"{name} is planar, but the labels have {len(spacing)} filtered axes")
    if "perimeter" in names and not math.isclose(*spacing, rel_tol=1e-6):
        raise BadValue(f"perimeter needs square pixels, but the spacing is {spacing}")
    return {need for name in names for need in PROPERTIES[name].needs}


def columns_of(
    totals: Totals, names: Sequence[str], spacing: Spacing, numbers_channels: bool
) -> dict[str, Column]:
    columns = {}
    for name in names:
        with np.errstate(all="ignore"):
            values = PROPERTIES[name].values(totals, spacing)
        if "samples" in PROPERTIES[name].needs and not numbers_channels:
            values = values[..., 0]
        for index in np.ndindex(values.shape[1:]):
            columns["-".join([name, *map(str, index)])] = np.ascontiguousarray(values[:, *index])
    return columns
