"""The totals from which regions' properties follow. They are taken on a backend, and kept here."""

from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.core.arrays import Array, arange, astype, dtype_of, full, gather, namespace
from gpuops.core.dtypes import FLOAT64, extremes
from gpuops.core.plans import axis_pairs, place_sums
from gpuops.graph.rules import listed
from gpuops.operators.measuring import shapes
from gpuops.primitives.order import finite_ends, ordered
from gpuops.primitives.statistics.label_statistics import members_of, tally_places, tally_samples
from gpuops.primitives.statistics.regions import Numbering, likely_numbering, numbering_of
from gpuops.runtime.context import active_backend
from gpuops.runtime.pointwise import converted, pointwise

Column: TypeAlias = NDArray[Any]
# What must be summed or found for each label, besides its area.
Need: TypeAlias = Literal[
    "place", "spread", "box", "outline", "hull", "feret", "euler", "samples", "moments", "median"
]
UNMERGEABLE: tuple[Need, ...] = ("outline", "hull", "feret", "euler", "median")
_HALF_WORD = 2**32
_MOST_WHOLE_TOTAL = 2.0**63 * (1 - 1e-9)


class Totals(NamedTuple):
    """A row for each region, by image and label. What was not needed has no columns."""

    image: Column
    label: Column
    sums: Column  # as in `Places`
    reach: Column
    outline: Column
    hull: Column  # the number of pixels in the convex hull
    feret: Column  # the longest distance across those, in the units of the spacing
    euler: Column
    # These have a column for each channel.
    total: Column  # exact for integers, as far as int64 holds them
    least: Column
    most: Column
    median: Column
    squares: Column  # of the deviations from the mean
    weighted: Column  # and a last axis: the sums of the values times each coordinate

    @property
    def area(self) -> Column:
        return self.sums[:, 0]

    @property
    def mean(self) -> Column:
        return self.total / self.area[:, None]

    def of_channel(self, number: int) -> "Totals":
        names = self._fields[self._fields.index("total") :]
        return self._replace(
            **{name: getattr(self, name)[:, number : number + 1] for name in names}
        )


def _order(needs: Collection[Need]) -> int:
    return 2 if "spread" in needs else int("place" in needs)


def medians_by_row(numbering: Numbering, channel: Array, area: Column) -> Column:
    """Each row's median. One sort orders the pixels by row, and within each by value."""
    xp, backend = namespace(channel), active_backend()
    pixels, row = members_of(numbering.numbers, numbering.rows)
    values, count = gather(channel, pixels), pixels.shape[0]
    if count == 0:
        return np.zeros(len(area))
    starts = np.cumsum(area) - area
    middles = np.stack([starts + (area - 1) // 2, starts + area // 2]).clip(0, count - 1)
    middles = backend.upload(middles.astype(np.int64))
    if dtype_of(values).kind != "f" and dtype_of(values).itemsize <= 4:
        least = int(extremes(dtype_of(values))[0])
        keys = xp.sort(row * _HALF_WORD + (astype(values, np.int64) - least), stable=False)
        pair = gather(keys, middles) % _HALF_WORD + least
    else:
        order = xp.argsort(ordered(values), stable=False)
        keys = xp.sort(gather(row, order) * count + arange(row, 0, count), stable=False)
        pair = gather(values, gather(order, gather(keys, middles) % count))
    below, above = backend.download(pair).astype(FLOAT64)
    return np.where(below == above, below, below / 2 + above / 2)


def _unless_overflowed(total: Column, in_floats: Column) -> Column:
    return in_floats if np.abs(in_floats).max(initial=0) > _MOST_WHOLE_TOTAL else total


@pointwise
def _centres(total: Array, area: Array, least: Array, most: Array) -> Array:
    """Each row's mean, which is exact for a region of one value."""
    xp = namespace(total)
    total, area, least, most = (astype(each, FLOAT64) for each in (total, area, least, most))
    return xp.minimum(xp.maximum(total / xp.maximum(area, full(area, 1)), least), most)


def _channel_tables(
    numbering: Numbering, channel: Array, area: Array, needs: Collection[Need]
) -> dict[str, Array]:
    numbers, rows, _ = numbering
    total, least, most, _ = tally_samples(numbers, rows, channel, None)
    tables = {"total": total, "least": least, "most": most}
    if dtype_of(channel).kind in "iu" and dtype_of(channel).itemsize == 8:
        total = tables["in_floats"] = tally_samples(
            numbers, rows, converted(channel, FLOAT64), None
        ).total
    if "moments" in needs:
        tables["centres"] = _centres(total, area, least, most)
        tables["moments"] = tally_samples(numbers, rows, channel, tables["centres"]).moments
    return tables


def _tables(
    numbering: Numbering, channels: Sequence[Array], needs: Collection[Need]
) -> list[dict[str, Array]]:
    """The tables of the labels, and then those of each channel.

    Nothing here waits for the backend.
    """
    sums, reach = tally_places(numbering.numbers, numbering.rows, _order(needs), "box" in needs)
    tables = {"sums": sums, "reach": reach}
    if "outline" in needs:
        tables["outline"] = shapes.packed_outlines(numbering)
    if "euler" in needs:
        tables["euler"] = shapes.euler_numbers(numbering)
    return [tables, *(_channel_tables(numbering, each, sums[:, 0], needs) for each in channels)]


def _downloaded(tables: list[dict[str, Array]]) -> list[dict[str, Column]]:
    found = iter(active_backend()._download_all(listed([list(each.values()) for each in tables])))
    return [{name: next(found) for name in each} for each in tables]


def _tables_on_host(
    labels: Array, channels: Sequence[Array], needs: Collection[Need], guesses_rows: bool
) -> tuple[Numbering, list[dict[str, Column]]]:
    if guesses_rows and (numbering := likely_numbering(labels)):
        least, most = finite_ends(labels)
        ends, *tables = _downloaded(
            [{"least": least, "most": most}, *_tables(numbering, channels, needs)]
        )
        if ends["least"].min() >= 0 and int(ends["most"].max()) < numbering.rows.stride:
            return numbering, tables
    numbering = numbering_of(labels)
    return numbering, _downloaded(_tables(numbering, channels, needs))


def _channel_fields(tables: dict[str, Column], sums: Column, ndim: int) -> dict[str, Column]:
    """One channel's fields of `Totals`, for all rows."""
    found = {name: tables[name] for name in ("total", "least", "most")}
    if "in_floats" in tables:
        found["total"] = _unless_overflowed(tables["total"], tables["in_floats"])
    if "moments" in tables:
        moments, area = tables["moments"], np.maximum(sums[:, 0], 1)
        found["squares"] = np.maximum(moments[:, 1] - moments[:, 0] ** 2 / area, 0)
        found["weighted"] = moments[:, 2:] + tables["centres"][:, None] * sums[:, 1 : 1 + ndim]
    return found


def totals_of(
    labels: Array,
    channels: Sequence[Array],
    needs: Collection[Need],
    spacing: tuple[float, ...],
    guesses_rows: bool = True,
) -> Totals:
    """The totals for a stack of labels that is not empty, and stacks of values of the same shape.

    Guessing how many rows are needed saves a wait for the device, but downloads the spare ones.
    """
    return numbered_totals(labels, channels, needs, spacing, guesses_rows)[2]


def numbered_totals(
    labels: Array,
    channels: Sequence[Array],
    needs: Collection[Need],
    spacing: tuple[float, ...],
    guesses_rows: bool = True,
) -> tuple[Numbering, Column, Totals]:
    """The labels' numbering, each region's row in it, and what `totals_of` gives."""
    channels = [
        converted(each, np.dtype(np.uint8)) if dtype_of(each).kind == "b" else each
        for each in (channels if "samples" in needs else ())
    ]
    numbering, (places, *samples) = _tables_on_host(labels, channels, needs, guesses_rows)
    sums = places["sums"]
    found, image, label = numbering.occurring(sums[:, 0])
    fields = dict.fromkeys(Totals._fields, np.empty((len(found), 0)))
    fields |= {"image": image, "label": label, "sums": sums[found], "reach": places["reach"][found]}
    if "outline" in needs:
        fields["outline"] = shapes.perimeters(places["outline"][found, None])
    if "euler" in needs:
        fields["euler"] = places["euler"][found, None]
    if {"hull", "feret"} & set(needs):
        fields |= shapes.of_hulls(numbering, found, spacing if "feret" in needs else None)
    each = [_channel_fields(tables, sums, labels.ndim - 1) for tables in samples]
    for own, channel in zip(each, channels, strict=True):
        if "median" in needs:
            medians = medians_by_row(numbering, channel, sums[:, 0])
            own["median"] = np.where(own["most"] != own["most"], np.nan, medians)
    if each:
        fields |= {name: np.stack([one[name][found] for one in each], 1) for name in each[0]}
    return numbering, found, Totals(**fields)


def moved(
    totals: Totals, corner: Sequence[int], shape: tuple[int, ...], needs: Collection[Need]
) -> Totals:
    """Move totals from the coordinates of a tile at `corner` to those of its image, of `shape`."""
    ndim, order = len(shape), _order(needs)
    sums = totals.sums.astype(place_sums(shape, order)[1])
    area, firsts = sums[:, 0], sums[:, 1 : 1 + ndim].copy()
    for axis in range(ndim * (order > 0)):
        sums[:, 1 + axis] += area * corner[axis]
    for column, (a, b) in enumerate(axis_pairs(ndim) if order > 1 else (), 1 + ndim):
        sums[:, column] += firsts[:, a] * corner[b] + sums[:, 1 + b] * corner[a]
    totals = totals._replace(sums=sums)
    if "box" in needs:
        totals = totals._replace(reach=totals.reach + np.outer([-1, 1], corner).ravel())
    if "moments" in needs:
        shift = totals.total[..., None] * np.array(corner, FLOAT64)
        totals = totals._replace(weighted=totals.weighted + shift)
    return totals


def sorted_groups(*keys: Column) -> tuple[Column, Column, Column]:
    """The order by the keys, where each group of equal keys starts in it, and each row's group."""
    order = np.lexsort(keys[::-1])
    is_first = np.ones(len(order), np.bool_)
    is_first[1:] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return order, np.flatnonzero(is_first), np.cumsum(is_first) - 1


def merged(parts: Sequence[Totals]) -> Totals:
    """Merge the totals of tiles, once they have been moved."""
    if len(parts) == 1:
        return parts[0]
    joined = Totals(*map(np.concatenate, zip(*parts, strict=True)))
    order, starts, row = sorted_groups(joined.image, joined.label)
    joined = Totals(*(field[order] for field in joined))

    def by_row(combine: np.ufunc, column: Column) -> Column:
        return combine.reduceat(column, starts) if len(starts) else column

    in_floats = by_row(np.add, joined.total.astype(FLOAT64))
    totals = Totals(*(field[starts] for field in joined))._replace(
        sums=by_row(np.add, joined.sums),
        reach=by_row(np.maximum, joined.reach),
        total=_unless_overflowed(by_row(np.add, joined.total), in_floats),
        least=by_row(np.minimum, joined.least),
        most=by_row(np.maximum, joined.most),
        weighted=by_row(np.add, joined.weighted),
    )
    if not joined.squares.shape[1]:
        return totals
    between = joined.area[:, None] * (joined.mean - totals.mean[row]) ** 2
    return totals._replace(squares=by_row(np.add, joined.squares + between))


def in_rows(column: Column, own: Totals, objects: Totals) -> Column:
    """A column for all objects, from one for some of them. The others get NaN."""
    if len(own.label) == len(objects.label):
        return column
    keys, own_keys = (np.rec.fromarrays([each.image, each.label]) for each in (objects, own))
    found = np.full(len(keys), np.nan)
    found[np.searchsorted(keys, own_keys)] = column
    return found
