"""The facts about an operator. Planning, conformance, the benchmark and the manual read them."""

import functools
import inspect
import sys
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuops.operators.declaration.examples import Example

Arguments: TypeAlias = Mapping[str, Any]

# "exact" results are equal on all backends, "computed" ones agree within the tolerance, and
# "decided" ones are yes-or-no answers that rest on computed values.
Values: TypeAlias = Literal["exact", "computed", "decided"]
Result: TypeAlias = Literal["image", "images", "measure", "table", "other"]

# What an image argument holds. "levels" are tones without NaN, and "integers" are whole tones or
# labels. "colours", "hues" and "lab" have three channels. "seeds" are a sparse mask, "markers" are
# sparse labels, and "indices" point into a table.
Content: TypeAlias = Literal[
    "tones",
    "levels",
    "integers",
    "colours",
    "hues",
    "lab",
    "angles",
    "mask",
    "seeds",
    "markers",
    "labels",
    "indices",
]
# What a result's values stand for. "tones" are in the input's own units, and "responses" in units
# made of those, such as slopes. "shares" are small numbers without a unit, most often from 0 to 1.
# A "picture" is 8-bit RGB, to look at.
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
    "picture",
]

# From all arguments and the image's shapes before and after, an affine matrix. It takes a new
# pixel's index, followed by 1, to the place in the old image that the pixel shows. An entry is NaN
# if no one number is true of all pixels and images.
Motion: TypeAlias = Callable[[Arguments, tuple[int, ...], tuple[int, ...]], NDArray[np.float64]]
# Whether a result spans `value_range` whatever the input was, loses what lies beyond it, or
# may lose that in integers.
RangeUse: TypeAlias = Literal["fills", "clips", "saturates"]

# From all arguments and the image's shape, what an image of ones becomes.
Gain: TypeAlias = Callable[[Arguments, tuple[int, ...]], float]
# From the body, a stack, a mask of its pixels that are not valid and the arguments, to the result.
GapRule: TypeAlias = Callable[..., Any]
# From all arguments, why the call may not do what the user means.
Caution: TypeAlias = Callable[[Arguments], str | None]

F = TypeVar("F", bound=Callable[..., Any])

OPERATORS: dict[str, "Operator"] = {}


@dataclass(frozen=True)
class Indices:
    """A body's result with a stack for each axis. They go on a first axis, and take no `dtype`."""

    stacks: Sequence[Any]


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
    extra_inputs: Mapping[str, Content]
    #: Whether one of those images may lack axes of another, so that the body checks their shapes.
    broadcasts: bool
    #: Further arguments that are large arrays of a shape of their own, and serve all images.
    array_inputs: tuple[str, ...]
    #: Arguments that may have leading axes, to give a value for each image; and their own ranks.
    per_image: Mapping[str, int]
    #: Calls on a planar image, the most ordinary first.
    examples: Sequence[Example]
    #: Values for conformance to try, for parameters whose name means something else here.
    trials: Mapping[str, Sequence[object]]
    planar: bool
    #: Whether it takes planes and volumes only.
    two_or_three_axes: bool
    #: False if the body takes and returns arrays in the caller's layout.
    stacked: bool
    #: The arguments that the body takes as `Parameter`s, so that a new value needs no new plan.
    numbers: tuple[str, ...]
    #: Whether to compute in float64 from the start if `dtype` needs that.
    widens: bool
    #: How it moves pixels, if it does. A file's alpha, pixel sizes and place on a map go along.
    motion: Motion | None
    range_use: RangeUse | None
    #: Whether it makes one channel of several, and so has nothing to do for a grey file.
    drops_colour: bool
    #: Whether it takes all of `axis`, which then goes.
    drops_axis: bool
    #: Whether its result has a new first axis. Any other new axis is the last.
    adds_first_axis: bool
    #: For a result in tones. A calibration's offset scales with it, and 0 makes differences.
    gain: Gain | None
    #: Whether its result lies from black to white if its image does.
    keeps_range: bool
    #: Whether it only copies or compares values, and so takes no label as a height.
    keeps_labels: bool
    #: How it leaves out invalid pixels. By default they are NaN in tones, and 0 in all else.
    around_gaps: GapRule | None
    caution: Caution | None
    #: For which images the result's dtype depends on the values, so that a call has no plan.
    is_unforeseen: Callable[[Any], bool] | None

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
        return {self.positional[0]: self.takes, **self.extra_inputs}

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
        return self.result == "image" and all(name in self.defaults for name in self.extra_inputs)

    def annotated_types(self, name: str) -> set[object]:
        """Those among int, float, Sequence and Literal that a parameter's annotation holds."""
        return types_in(self.signature.parameters[name].annotation)

    @property
    def unblending_method(self) -> str:
        """The `method` by which an operator that moves pixels makes no new values."""
        methods = typing.get_args(self.signature.parameters["method"].annotation)
        return "nearest" if "nearest" in methods else "max"

    @property
    def compares_images(self) -> bool:
        """Whether `axis` leads from image to image, and so is not one to filter along."""
        return {"axis", "reference"} <= self.signature.parameters.keys()

    @property
    def needs_colour(self) -> bool:
        return self.takes in ("colours", "hues", "lab")

    @property
    def needs_integers(self) -> bool:
        return self.takes in ("integers", "labels", "indices")


def types_in(annotation: object) -> set[object]:
    found = {annotation if annotation in (int, float) else typing.get_origin(annotation)}
    found.update(*map(types_in, typing.get_args(annotation)))
    return found & {int, float, Sequence, Literal}


def declaration_of(function: object) -> Operator | None:
    """The declaration behind a public operator. A user's wrapper around one has none."""
    declared: Operator | None = getattr(function, "_operator", None)
    return (
        declared if declared and getattr(function, "__wrapped__", None) is declared.body else None
    )


def on_stack(function: F) -> F:
    """An operator for another's body to call. It works on that body's stack as it is."""
    return function.__wrapped__  # type: ignore[attr-defined]
