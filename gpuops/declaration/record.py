"""The facts about an operator. Planning, conformance, the benchmark and the manual read them."""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuops.declaration.components import ComponentRule
from gpuops.declaration.examples import Example

Arguments: TypeAlias = Mapping[str, Any]
# From all arguments and the number of filtered axes to the reach along each, or None for no bound.
Halo: TypeAlias = Callable[[Arguments, int], int | Sequence[int] | None]

# "exact" results are equal on all backends, "computed" ones agree within the tolerance, and
# "decided" ones are yes-or-no answers that rest on computed values.
Values: TypeAlias = Literal["exact", "computed", "decided"]
Result: TypeAlias = Literal["image", "images", "measure", "table", "other"]

# What an image argument holds. "levels" are tones without NaN, "colours" have three channels,
# "seeds" are a sparse mask, "markers" are sparse labels, and "indices" point into a table.
Content: TypeAlias = Literal[
    "tones", "levels", "colours", "hues", "angles", "mask", "seeds", "markers", "labels", "indices"
]
# What a result's values stand for. "tones" are in the input's own units, and "responses" in units
# made of those, such as slopes. "shares" run from 0 to 1.
Units: TypeAlias = Literal[
    "tones",
    "responses",
    "mask",
    "labels",
    "distances",
    "angles",
    "shares",
    "counts",
    "coordinates",
    "decibels",
]

# From all arguments and the image's shapes before and after, an affine matrix. It takes a new
# pixel's index, followed by 1, to the place in the old image that the pixel shows.
Motion: TypeAlias = Callable[[Arguments, tuple[int, ...], tuple[int, ...]], NDArray[np.float64]]
# Whether a result spans `value_range` whatever the input was, loses what lies beyond it, or
# may lose that in integers.
RangeUse: TypeAlias = Literal["fills", "clips", "saturates"]

OPERATORS: dict[str, "Operator"] = {}


@dataclass(frozen=True, kw_only=True, eq=False)
class Operator:
    """A public operator: its body, and all that the rest of the package knows of it."""

    name: str
    body: Callable[..., Any]
    values: Values
    result: Result
    takes: Content
    units: Units
    #: Further arguments that are images of the same shape, and what each holds.
    companions: Mapping[str, Content]
    #: Calls on a planar image, the most ordinary first.
    examples: Sequence[Example]
    #: Values for conformance to try, for parameters whose name means something else here.
    trials: Mapping[str, Sequence[object]]
    #: None if a pixel's result depends on the whole image.
    halo: Halo | None
    primitives: tuple[str, ...]
    #: For each element, with room to spare, if a few float copies do not cover it.
    working_bytes: int
    planar: bool
    #: False if the body takes and returns arrays in the caller's layout.
    stacked: bool
    #: Whether the body hands its images only to what can take a deferred array.
    fuses: bool
    #: Whether to compute in float64 from the start if `dtype` needs that.
    widens: bool
    #: How it moves pixels, if it does. A file's alpha, pixel sizes and place on a map go along.
    motion: Motion | None
    #: Whether it needs no more of the whole image than `distribution_of` tells.
    reads_distribution: bool
    range_use: RangeUse | None
    #: Whether it turns colours grey, and so has nothing to do for a grey file.
    drops_colour: bool
    #: Whether it takes all of `axis`, which then goes.
    drops_axis: bool
    #: How it can be done in tiles, if it keeps or numbers the components of a mask.
    by_components: ComponentRule | None

    @functools.cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.body)

    @functools.cached_property
    def positional(self) -> tuple[str, ...]:
        parameters = self.signature.parameters.values()
        return tuple(p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD)

    @functools.cached_property
    def defaults(self) -> Arguments:
        parameters = self.signature.parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}

    @functools.cached_property
    def images(self) -> Mapping[str, Content]:
        """Every argument that is an image, and what it holds."""
        return {self.positional[0]: self.takes, **self.companions}

    @property
    def function(self) -> Callable[..., Any]:
        """The public function."""
        return getattr(sys.modules[self.body.__module__], self.body.__name__)

    @property
    def summary(self) -> str:
        return (self.body.__doc__ or "").partition("\n")[0]

    @property
    def usage(self) -> str:
        """The signature without its annotations."""
        bare = [p.replace(annotation=p.empty) for p in self.signature.parameters.values()]
        return f"{self.name}{inspect.Signature(bare)}"

    @property
    def chains(self) -> bool:
        """Whether it maps one image to one image, and so can be a step of a pipeline."""
        return self.result == "image" and all(name in self.defaults for name in self.companions)

    @property
    def needs_colour(self) -> bool:
        return self.takes in ("colours", "hues")

    @property
    def needs_integers(self) -> bool:
        return self.takes in ("labels", "indices")


def declaration_of(function: object) -> Operator | None:
    """The declaration behind a public operator. A user's wrapper around one has none."""
    declared: Operator | None = getattr(function, "_operator", None)
    return (
        declared if declared and getattr(function, "__wrapped__", None) is declared.body else None
    )
