"""Keeps pixel sizes, the place on a map, and layers such as alpha true when steps move pixels."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.dtypes import saturating_cast
from gpuops.graph.meaning import Meaning, Move
from gpuops.io.calibration import is_a_screens
from gpuops.io.picture import Frame, Place, Scale
from gpuops.pipelines.chain import Chain, Known
from gpuops.pipelines.steps import Recipe, Step
from gpuops.pipelines.values import Scope, Value
from gpuops.tiling.arrays import map_arrays
from gpuops.tiling.regions import Pixels


def moved_scales(scales: Mapping[str, Scale], move: Move) -> dict[str, Scale]:
    """The pixel sizes after a move. A slanted axis has one only if the pixels were square."""
    found = {letter: scale for letter, scale in scales.items() if letter not in move.letters}
    for letter, direction in zip(move.letters, move.matrix[:-1].T, strict=False):
        along = np.flatnonzero(direction)
        old = [scales.get(move.letters[axis]) for axis in along]
        if not old or old[0] is None or np.isnan(direction).any():
            continue
        if any(each is None or each[:2] != old[0][:2] for each in old):
            continue
        step, unit, origin = old[0]
        if is_a_screens(old[0]):  # it tells nothing of the scene, and must not seem to afterwards
            found[letter] = old[0]
            continue
        is_upright = [move.letters[axis] for axis in along] == [letter] and direction.sum() > 0
        offset = move.matrix[along[0], -1]
        start = origin + step * offset if is_upright and not np.isnan(offset) else 0.0
        found[letter] = Scale(step * float(np.linalg.norm(direction)), unit, float(start))
    return found


def _matrix_along(letters: str, move: Move) -> NDArray[np.float64] | None:
    """The move's matrix for those axes in that order, or None if unknown or singular."""
    order = [*(move.letters.find(letter) for letter in letters), len(move.letters)]
    to_old = np.eye(len(order))
    for row, column in np.ndindex(len(letters), len(order)):
        if order[row] >= 0 and order[column] >= 0:
            to_old[row, column] = move.matrix[order[row], order[column]]
    return None if np.isnan(to_old).any() or np.linalg.det(to_old) == 0 else to_old


def moved_frame(frame: Frame, move: Move) -> Frame | None:
    to_old = _matrix_along("XYZ", move)
    return None if to_old is None else frame._replace(matrix=frame.matrix @ to_old)


def moved_place(place: Place, move: Move) -> Place | None:
    """The place on the map that keeps the same ground under each pixel, if a matrix can say it."""
    to_old = _matrix_along("XY", move)
    if to_old is None:
        return None
    from_centres = np.array([[1, 0, place.centre], [0, 1, place.centre], [0, 0, 1]])
    to_old = from_centres @ to_old @ np.linalg.inv(from_centres)
    if place.matrix is not None:
        return place._replace(matrix=place.matrix @ to_old)
    if place.points is None:
        return place
    points = place.points.copy()
    points[:, :2] = (np.insert(points[:, :2], 2, 1, axis=1) @ np.linalg.inv(to_old).T)[:, :2]
    return place._replace(points=points)


@dataclasses.dataclass(frozen=True)
class _Repeat(Recipe):
    moves: tuple[Move, ...]

    def evaluate(self, image: Value, scope: Scope, **settings: Any) -> Value:
        for move in self.moves:
            image = image.arranged(
                image.meaning.axes
                + "".join(at for at in move.letters if at not in image.meaning.axes)
            )
            if tuple(map(image.length, move.letters)) == move.old_shape:
                axes = image.meaning.numbers(move.letters)
                image = image.but(array=move.repeat(image.array, axes=axes, cval=0))
        return image


def moved_layer(
    layer: Pixels, axes: str, moves: Sequence[Move], limit: int | None
) -> tuple[Pixels, str]:
    """A layer such as alpha after the moves, and its axes. It keeps its dtype, and is 0 outside."""
    if not moves:
        return layer, axes
    chain = Chain([Step(_Repeat(tuple(moves)), {})], ["layer"], None, (Known(Meaning(axes, None)),))
    moved = map_arrays(chain, [layer], None, limit)
    return saturating_cast(moved, layer.dtype), chain.facts.meanings[0].axes
