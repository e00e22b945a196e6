"""Cases for each operator, generated from its declaration and the names of its parameters."""

import math
import typing
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.core import checks, dtypes
from gpuops.core.borders import AREA_MODES
from gpuops.operators.declaration.examples import Subject, arguments_for
from gpuops.operators.declaration.record import Content, Operator

# (shape, axes). No side fills a block, and some are shorter than the windows.
_PLANAR = (((37, 45), None), ((3, 21, 34), (1, 2)), ((2, 19, 70, 3), (1, 2)), ((33, 2, 5), (2, 0)))
_OTHER_RANKS = (((301,), None), ((5, 11, 18), None), ((3, 77), (1,)), ((2, 4, 9, 7), (1, 2, 3)))
_QUICK_DTYPES = ("uint8", "float32")
_WINDOWS = {
    1: ((3,), (4,), (61,), (141,)),
    2: ((3, 3), (5, 5), (2, 5), (13, 10), (35, 37)),
    3: ((3, 3, 3), (2, 5, 6), (7, 9, 5)),
}


class Case(NamedTuple):
    operator: Operator
    arguments: dict[str, Any]

    @property
    def images(self) -> list[str]:
        """The names of the arguments that are images."""
        return [name for name in self.operator.images if name in self.arguments]

    @property
    def image(self) -> NDArray[Any]:
        return self.arguments[self.operator.positional[0]]

    def run(self, convert: Callable[[NDArray[Any]], Any] = np.asarray) -> Any:
        converted = {name: convert(self.arguments[name]) for name in self.images}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "root_median")  # a case that cycles is a case too
            return self.operator.function(**self.arguments | converted)

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            is_array = isinstance(value, np.ndarray)
            return f"<{value.dtype} {value.shape}>" if is_array else checks.shown(value)

        given = (f"{name}={shown(value)}" for name, value in self.arguments.items())
        return f"{self.operator.name}({', '.join(given)})"


class _Dealer:
    """Deals each parameter's choices like cards, so that all come up before any repeats."""

    def __init__(self, operator: Operator, seed: int) -> None:
        self.operator = operator
        self.random = np.random.default_rng([zlib.crc32(operator.name.encode()), seed])
        self._decks: dict[tuple[str, int], list[int]] = {}

    def deal(self, name: str, choices: Sequence[Any]) -> Any:
        deck = self._decks.setdefault((name, len(choices)), [])
        if not deck:
            deck += self.random.permutation(len(choices)).tolist()
        return choices[deck.pop()]

    def image(self, content: Content, dtype: np.dtype[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        operator, random = self.operator, self.random
        if content == "markers":
            return random.integers(1, 9, shape, np.int32) * (random.random(shape) < 0.03)
        if content in ("mask", "seeds") or dtype.kind == "b":
            return (random.random(shape) < (0.05 if content == "seeds" else 0.6)).astype(dtype)
        if content in ("labels", "indices"):
            return random.integers(0, 7, shape).astype(np.int32 if dtype.kind == "f" else dtype)
        has_ties = operator.values == "exact" and self.deal("ties", (False, True))
        values = random.integers(0, 5, shape) * 20.0 if has_ties else random.uniform(0, 120, shape)
        image = (values - (0 if dtype.kind == "u" else 40)).astype(dtype)
        odd = list(dtypes.extremes(dtype)) if operator.values == "exact" else []
        if dtype.kind == "f" and content != "levels" and self.deal("nan", (False, False, True)):
            odd.append(math.nan)
        image.flat[random.integers(0, image.size, len(odd))] = np.array(odd, dtype)
        return image

    def objects(self, dtype: np.dtype[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        """Blocks that touch and have holes. Some values are extreme, and most occur in several."""
        values = np.array([0, *dtypes.extremes(dtype), *range(1, 100)], dtype)
        blocks = self.random.choice(values, [length // 4 + 1 for length in shape])
        image = blocks[np.ix_(*(np.arange(length) // 4 for length in shape))]
        return image * (self.random.random(shape) < 0.85)

    def window(self, ndim: int) -> dict[str, Any]:
        """A window, as one of the arguments `size`, `footprint`, `structure` and `weights`."""
        sides = self.deal(f"window{ndim}", _WINDOWS[ndim])
        offered = [
            name
            for name in ("size", "size", "footprint", "structure", "weights")
            if name in self.operator.signature.parameters
        ]
        name = self.deal("window", offered)
        if name == "size":
            return {name: sides}
        if name == "structure":
            return {name: self.random.integers(-3, 4, _WINDOWS[ndim][1])}
        if name == "weights":
            return {name: self.random.integers(0, 4, _WINDOWS[ndim][1])}
        # The same for every operator, since the GPU compiles a kernel for each small footprint.
        sides = sides if "size" in offered else _WINDOWS[ndim][1]
        return {name: np.arange(math.prod(sides)).reshape(sides) % 7 % 3 != 1}


def _literals(annotation: Any) -> tuple[Any, ...]:
    if typing.get_origin(annotation) is Literal:
        return typing.get_args(annotation)
    return tuple(value for part in typing.get_args(annotation) for value in _literals(part))


def _result_dtypes(operator: Operator) -> tuple[str | None, ...]:
    """Every dtype, unless rounding to it would hide a decision."""
    if operator.values == "decided":
        return None, None, None, "float64"
    return (None,) * 6 + ("float64", *dtypes.NAMES)


def _vocabulary(dealer: _Dealer, ndim: int, axes: tuple[int, ...]) -> dict[str, Sequence[Any]]:
    """Choices by parameter name. One that is neither here nor a Literal keeps its default."""
    random = dealer.random
    # Weights have as many axes besides the filtered ones as those of the planar example.
    example_weights = np.asarray(dealer.operator.examples[0].get("weights", [[1]]))
    bank = (2,) * (example_weights.ndim - 2)
    holed = random.normal(size=bank + _WINDOWS[ndim][1]) * (random.random(_WINDOWS[ndim][1]) < 0.8)
    return {
        "amount": (0.5, 2),
        "angle": (30, 90, -115.5),
        "area": (2, 3, 9, 70, 10**6),
        "axis": axes,
        "base": (False, True),
        "bins": (7, 256, 5000),
        "connectivity": range(1, ndim + 1),
        "cumulative": (False, True),
        "cutoff": (0.11, 0.3),
        "cval": (0, 1),
        "dark": (False, True),
        "dtype": _result_dtypes(dealer.operator),
        "expand": (False, True),
        "gamma": (0.5, 2.2),
        "high": (70,),
        "iterations": (1, 1, 3),
        "levels": (2, 7),
        "limit": (None, 3),
        "lines": (False, True),
        "low": (9,),
        "max_area": (None, 40),
        "min_area": (None, 3),
        "min_height": (None, 5),
        "min_rectangularity": (None, 0.6),
        "n": (1, 2, 5),
        "order": (0, 1, (2, 0, 1)[:ndim]),
        "percentile": (20, 50, 100),
        "percentiles": ((0, 100), (5, 90)),
        "rank": (0, 1, -2),
        "shape": ((13, 50, 8)[:ndim], 20),
        "sigma": (0.7, 2.0, (1.2, 0, 0.6)[:ndim]),
        "sigmas": (1.2, (0.7, 2.0)),
        "sigma_range": (15, 60),
        "sigma_spatial": (0.6, 1.0),
        "spacing": (1, (0.5, 2, 1.25)[:ndim]),
        "table": (np.arange(7, dtype=np.int16)[::-1],),
        "tau": (0.5,),
        "time": (0.3, 2),
        "value_range": (None, (-10, 100)),
        "weights": (holed, random.normal(size=bank + _WINDOWS[ndim][2])),
        "which": (0, 1, -1),
        "width": (2, (0, 40, 3)[:ndim]),
        **dealer.operator.trials,
    }


def _images(dealer: _Dealer, dtype: np.dtype[Any], shape: tuple[int, ...]) -> dict[str, Any]:
    images = {}
    for name, content in dealer.operator.images.items():
        is_optional_mask = content == "mask" and "iterations" in dealer.operator.defaults
        if is_optional_mask and dealer.deal("without mask", (True, False)):
            continue
        if content == "angles" and name in dealer.operator.extra_inputs:
            images[name] = dealer.random.uniform(-7, 7, shape).astype(dtypes.computed_dtype(dtype))
        else:
            images[name] = dealer.image(content, dtype, shape)
    return images


def _choices(annotation: object, usual: Sequence[object]) -> Sequence[object]:
    """The choices that an annotation lists, and the usual ones if it takes integers or arrays."""
    literals = _literals(annotation)
    kinds = typing.get_args(annotation)
    if Any in kinds or (int in kinds and float not in kinds):
        return (*usual, *literals)
    return literals or usual


def _arguments(
    dealer: _Dealer, dtype: np.dtype[Any], shape: tuple[int, ...], axes: tuple[int, ...] | None
) -> dict[str, Any]:
    operator = dealer.operator
    parameters = operator.signature.parameters
    filtered = axes or tuple(range(len(shape)))
    arguments: dict[str, Any] = {"axes": axes}
    may_have_colour = "channel_axis" in parameters and not operator.needs_integers
    if operator.needs_colour or (may_have_colour and dealer.deal("colour", (0, 1))):
        shape = (*shape, 3)
        arguments = {"axes": filtered, "channel_axis": -1}
    arguments |= _images(dealer, dtype, shape)
    has_window = parameters.keys() & {"size", "footprint"} and "size" not in operator.trials
    arguments |= dealer.window(len(filtered)) if has_window else {}
    vocabulary = _vocabulary(dealer, len(filtered), filtered)
    vocabulary |= {"weights": ()} if has_window else {}
    for name, parameter in parameters.items():
        if choices := _choices(parameter.annotation, vocabulary.get(name, ())):
            arguments[name] = dealer.deal(name, choices)
        elif name not in operator.defaults and name not in arguments:
            raise KeyError(f"the conformance suite has no values for {name} of {operator.name}")
    arguments |= arguments_for(arguments, Subject(tuple(shape[axis] for axis in filtered), 120))
    if arguments.get("method") in ("sobel", "prewitt", "central"):
        arguments["sigma"] = None  # these have no width
    if arguments.get("nan_policy") == "omit" and "order" in arguments:
        arguments["order"] = 0
    if "order" in arguments and "sigma" in arguments:  # a derivative needs a width
        has_width = np.broadcast_to(arguments["sigma"], len(filtered)) > 0
        arguments["order"] = tuple((has_width * arguments["order"]).tolist())
    if "value_range" in arguments and not dtypes.has_nominal_range(dtype):
        arguments["value_range"] = (0, 100) if dtype.kind == "u" else (-10, 100)
    if "by_value" in parameters and dtype.kind in "iu" and dealer.deal("by_value", (False, True)):
        arguments |= {"by_value": True, operator.positional[0]: dealer.objects(dtype, shape)}
    if "psf" in arguments and dtype.kind in "if":  # light is never negative
        arguments["image"] = np.abs(arguments["image"]) + 1
    is_lulu_of_images = operator.name.startswith("lulu.") and len(filtered) > 1
    if is_lulu_of_images and arguments["mode"] not in AREA_MODES:
        arguments["mode"] = dealer.deal("area mode", AREA_MODES)
    if "antialias" in arguments:
        arguments["antialias"] &= arguments["method"] in ("linear", "cubic")
    if operator.motion and "order" in arguments:
        arguments["order"] = arguments["order"] if arguments["method"] == "spline" else None
    if arguments.get("attribute") == "elongation" and len(filtered) != 2:
        arguments["attribute"] = "rectangularity"
    return arguments


def _dtypes(operator: Operator, full: bool) -> list[np.dtype[Any]]:
    kinds = "biuf"
    if operator.needs_integers:
        kinds = "biu"
    elif operator.values == "decided":
        kinds = "iuf"  # in a mask, most decisions would be ties
    offered = map(np.dtype, dtypes.NAMES if full else _QUICK_DTYPES)
    return [dtype for dtype in offered if dtype.kind in kinds]


def cases(operator: Operator, full: bool = False, seed: int = 0) -> Iterator[Case]:
    """A few cases; or if `full`, enough to deal every dtype, layout, mode, method and window."""
    dealer = _Dealer(operator, seed)
    layouts = list(_PLANAR if operator.planar else _PLANAR + _OTHER_RANKS)
    if operator.compares_images:  # one of the filtered axes is that of the series
        layouts = [(shape, axes) for shape, axes in layouts if len(axes or shape) > 1]
    if operator.two_or_three_axes:
        layouts = [(shape, axes) for shape, axes in layouts if len(axes or shape) in (2, 3)]
    full_count = 24
    for _ in range(full_count if full else 2):
        dtype = dealer.deal("image", _dtypes(operator, full))
        yield Case(operator, _arguments(dealer, dtype, *dealer.deal("layout", layouts)))
