"""Affine and perspective maps, and the arithmetic in which every backend finds their places."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuops.core.borders import Border
from gpuops.core.interpolation import FARTHEST, LINEAR, NEAREST, Interpolation
from gpuops.core.plans import Part, Warp

# An affine place is a sum of one term for each axis. Each is rounded to a multiple of 2**-30,
# so the sum is exact, and a GPU needs no doubles to pick the same pixel as the CPU.
FRACTION_BITS = 30
SHARE_BITS = 24  # that a float32 holds
FINE_BITS = 32  # by which a matrix's entries are finer than a place


@dataclass(frozen=True, eq=False)
class Transform:
    """A new pixel reads the input at `matrix @ (*index, 1)`, divided by the last of those."""

    matrices: NDArray[np.float64]  # square and finite: one for all images, or one for each
    shape: tuple[int, ...]

    @functools.cached_property
    def is_affine(self) -> bool:
        return bool((self.matrices[:, -1] == np.eye(len(self.shape) + 1)[-1]).all())

    @functools.cached_property
    def is_near(self) -> bool:
        """Whether no place, nor any term of one, needs clamping."""
        with np.errstate(over="ignore"):
            return bool((np.abs(self.matrices) @ (*self.shape, 1) < FARTHEST).all())

    @property
    def keeps_rows(self) -> bool:
        """Whether neighbours in a new row read neighbours in an old one."""
        return bool((self.matrices[:, :, -2] == np.eye(len(self.shape) + 1)[-2]).all())

    @property
    def hits_centres(self) -> bool:
        """Whether each new pixel lies exactly on an old one."""
        return self.is_affine and bool((self.matrices == np.rint(self.matrices)).all())

    def is_fixed_point(self, interpolation: Interpolation, dtype: np.dtype[Any]) -> bool:
        """Whether places are summed in integers.

        If not, they are summed in doubles, from the offset on, and rounded at each step.
        """
        return self.is_affine and self.is_near and not interpolation.needs_doubles(dtype)

    def fixed_point(self, interpolation: Interpolation) -> NDArray[np.int64]:
        """The entries of all rows but the last, each as a coarse and a fine part. See `term`."""
        scaled = self.matrices[:, :-1] * 2.0**FRACTION_BITS
        coarse = np.floor(scaled)
        fine = np.minimum(np.floor((scaled - coarse) * 2.0**FINE_BITS), 2**FINE_BITS - 1)
        entries = np.stack([coarse, fine], axis=-1).astype(np.int64)
        entries[:, :, -1, 0] = np.rint(scaled[:, :, -1])
        if interpolation.is_centred:
            entries[:, :, -1, 0] += 2 ** (FRACTION_BITS - 1)  # half a pixel
        return entries

    def for_pixels_of(self, channels: int) -> "Transform | None":
        """The transform of whole pixels, if each `channels` images in a row are channels of one.

        It is None if their matrices differ.
        """
        if channels == 1 or len(self.matrices) == 1:
            return self
        grouped = self.matrices.reshape(-1, channels, *self.matrices.shape[1:])
        return Transform(grouped[:, 0], self.shape) if (grouped == grouped[:, :1]).all() else None

    def bounds(self, spans: tuple[range, ...]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Along each axis, the least and the greatest place that a box of new pixels reads."""
        corners = list(itertools.product(*((span[0], span[-1]) for span in spans), [1]))
        with np.errstate(all="ignore"):
            mapped = self.matrices @ np.transpose(corners)
            places, divisors = mapped[:, :-1] / mapped[:, -1:], mapped[:, -1]
            crosses_horizon = (divisors * divisors[:, :1] <= 0).any()
        if crosses_horizon or np.isnan(places).any():
            return np.full(len(spans), -np.inf), np.full(len(spans), np.inf)
        return places.min(axis=(0, 2)), places.max(axis=(0, 2))


def as_transform(
    stack: Any, plan: Warp, border: Border
) -> tuple[Any, Transform, Interpolation, Border, Part]:
    """The arguments of `warp` as those of `transform`."""
    general = Transform(np.array([[*plan.matrix, (0, 0, 1)]], np.float64), plan.shape)
    part = Part.everything(stack.shape[1:], plan.shape)
    return stack, general, LINEAR if plan.linear else NEAREST, border, part


def term(coarse: Any, fine: Any, index: Any) -> Any:
    """An entry times an index, in 64-bit integers of any library or of generated code."""
    return coarse * index + ((fine * index + 2 ** (FINE_BITS - 1)) >> FINE_BITS)
