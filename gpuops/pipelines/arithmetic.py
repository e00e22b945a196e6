"""NumPy's ufuncs and `where` on values, with NumPy's own dtypes and results."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuops.backends.registry import is_cupy
from gpuops.core import checks
from gpuops.core.arrays import Array, astype, dtype_of, full, namespace
from gpuops.core.dtypes import FLOAT64, Number, checked_dtype, extremes, is_float
from gpuops.core.errors import BadType, BadValue
from gpuops.graph.meaning import Meaning
from gpuops.graph.rules import POINTWISE, ArraySpec, Rule
from gpuops.operators.declaration.gaps import filled
from gpuops.pipelines.effects import in_other_units
from gpuops.pipelines.values import Value, aligned, captured, common_shape, joined_gaps, leading
from gpuops.primitives.order import nonzero
from gpuops.runtime.operations import opaque
from gpuops.runtime.pointwise import converted, pointwise

# A value, a Python or NumPy number, or an array.
Operand = Any


def _of_namespace(name: str) -> Callable[..., Array]:
    return lambda *arrays: getattr(namespace(arrays[0]), name)(*arrays)


# What a fused loop computes just as NumPy does, and for which kinds of dtype.
_FUSED: dict[np.ufunc, tuple[Callable[..., Array], str]] = {
    np.add: (operator.add, "iuf"),
    np.subtract: (operator.sub, "iuf"),
    np.multiply: (operator.mul, "iuf"),
    np.divide: (operator.truediv, "f"),
    np.square: (lambda x: x * x, "iuf"),
    np.negative: (lambda x: x * -1, "if"),
    np.less: (operator.lt, "iuf"),
    np.less_equal: (operator.le, "iuf"),
    np.greater: (operator.gt, "iuf"),
    np.greater_equal: (operator.ge, "iuf"),
    np.equal: (operator.eq, "iuf"),
    np.not_equal: (operator.ne, "iuf"),
    np.bitwise_and: (operator.and_, "biu"),
    np.bitwise_or: (operator.or_, "biu"),
    np.bitwise_xor: (operator.xor, "biu"),
    np.invert: (operator.invert, "biu"),
    np.minimum: (_of_namespace("minimum"), "iuf"),
    np.maximum: (_of_namespace("maximum"), "iuf"),
    np.absolute: (_of_namespace("abs"), "f"),
    np.rint: (_of_namespace("round"), "f"),
    **{
        getattr(np, name): (_of_namespace(name), "f")
        for name in ("sqrt", "floor", "isnan", "isinf", "isfinite")
    },
}
_ON_MASKS: dict[np.ufunc, np.ufunc] = {
    np.logical_and: np.bitwise_and,
    np.logical_or: np.bitwise_or,
    np.logical_xor: np.bitwise_xor,
    np.logical_not: np.invert,
}
_SHORT_POWERS: dict[Number, np.ufunc] = {2: np.square, 0.5: np.sqrt}
_STANDARD_NAMES = {"absolute": "abs", "power": "pow", "rint": "round", "invert": "bitwise_invert"}
_SCRATCH_BYTES = 16


def _in_dtype(
    operands: Sequence[Array | Number], dtypes: Sequence[np.dtype[Any]], like: Array
) -> list[Array]:
    return [
        astype(each, dtype) if hasattr(each, "dtype") else full(like, each, dtype=dtype)
        for each, dtype in zip(operands, dtypes, strict=True)
    ]


def _an_array(operands: Sequence[Array | Number]) -> Array:
    return next(each for each in operands if hasattr(each, "dtype"))


@pointwise
def _arithmetic(ufunc: np.ufunc, dtype: np.dtype[Any], *operands: Array | Number) -> Array:
    return _FUSED[ufunc][0](*_in_dtype(operands, [dtype] * len(operands), _an_array(operands)))


def _unfused_rule(ufunc: np.ufunc, dtypes: Sequence[np.dtype[Any]], *operands: Any) -> Rule:
    shape = np.broadcast_shapes(*(getattr(each, "shape", ()) for each in operands))
    return Rule(ArraySpec(shape, dtypes[-1]), POINTWISE, _SCRATCH_BYTES)


@opaque(_unfused_rule)
def _by_library(ufunc: np.ufunc, dtypes: Sequence[np.dtype[Any]], *operands: Any) -> Array:
    like = _an_array(operands)
    arrays = _in_dtype(operands, dtypes[:-1], like)
    if isinstance(like, np.ndarray | np.generic) or is_cupy(like):
        return astype(namespace(like).asarray(ufunc(*arrays)), dtypes[-1])
    name = _STANDARD_NAMES.get(ufunc.__name__, ufunc.__name__)
    return getattr(namespace(like), name)(*arrays)


def _plain(operands: Sequence[Operand]) -> tuple[list[Operand], list[Any]]:
    """Aligned values and Python numbers, with the type by which each promotes."""
    like = next(each for each in operands if type(each) is Value)
    found: list[Operand] = []
    types: list[Any] = []
    for each in operands:
        if type(each) in (int, float):
            types.append(type(each))
        elif isinstance(each, bool | np.generic):
            types.append(checked_dtype("the dtype of a number", np.asarray(each).dtype))
            each = 0 + np.asarray(each).item()  # as a number, since a bool counts as a setting
        else:
            each = each if type(each) is Value else captured(each, like, "an operand")
            types.append(each.dtype)
        found.append(each)
    values = [each for each in found if type(each) is Value]
    arranged = aligned(values)
    if common_shape(arranged) is None:
        shapes = " and ".join(str(value.own_shape) for value in values)
        raise BadValue(f"images of the shapes {shapes} do not go together")
    waiting = iter(arranged)
    return [next(waiting) if type(each) is Value else each for each in found], types


def _values(operands: Sequence[Operand]) -> list[Value]:
    return [each for each in operands if type(each) is Value]


def _arrays(operands: Sequence[Operand]) -> list[Array | Number]:
    return [each.array if type(each) is Value else each for each in operands]


def _fits(number: Operand, dtype: np.dtype[Any]) -> bool:
    low, high = extremes(dtype)
    return type(number) is not int or (low <= number <= high and number.bit_length() < 1000)


def _of_choice(operands: Sequence[Operand], shared: Meaning, dtype: np.dtype[Any]) -> Meaning:
    """The meaning of a result that takes each pixel from one of the operands."""
    if dtype.kind == "b":
        return in_other_units(shared, "mask")
    meanings = [value.meaning for value in _values(operands)]
    if len({(each.kind, each.value_scale) for each in meanings}) != 1:
        return in_other_units(shared, "measures")
    first = meanings[0]
    if first.kind == "mask" or (first.kind == "labels" and dtype.kind == "f"):
        return in_other_units(shared, "measures")
    own = "kind", "white", "depth", "bits", "is_changed", "value_scale"
    return shared._replace(is_in_range=False, **{name: getattr(first, name) for name in own})


def _meaning(ufunc: np.ufunc, operands: Sequence[Operand], dtype: np.dtype[Any]) -> Meaning:
    values = _values(operands)
    shared = leading(values)
    if ufunc in (np.minimum, np.maximum) or dtype.kind == "b":
        return _of_choice(operands, shared, dtype)
    unmasked = [value for value in values if value.dtype.kind != "b"]
    if ufunc is np.multiply and len(values) == 2 and len(unmasked) == 1:
        return _of_choice(unmasked, shared, dtype)
    meaning = in_other_units(shared, "measures")
    scales = {value.meaning.value_scale for value in values}
    if ufunc is np.subtract and len(values) == 2 and len(scales) == 1 and shared.value_scale:
        return meaning._replace(value_scale=shared.value_scale.with_offsets_times(0))
    return meaning


def _result(array: Array, meaning: Meaning, gaps: Sequence[Array | None]) -> Value:
    joined = joined_gaps(gaps, array)
    if joined is not None and meaning.kind in ("mask", "labels"):
        array = filled(array, joined, 0)
    return Value(array, meaning._replace(named_dtype=None), joined)


def elementwise(ufunc: np.ufunc, *given: Operand) -> Value:
    """Apply a ufunc to operands, of which at least one is a value."""
    if ufunc.nout != 1 or ufunc.signature or len(given) != ufunc.nin:
        raise BadType(f"{ufunc.__name__} does not map {len(given)} pixel(s) to one")
    is_short_power = (
        ufunc is np.power and type(given[1]) in (int, float) and given[1] in _SHORT_POWERS
    )
    if is_short_power and given[0].dtype.kind == "f":  # NumPy takes the same short cut
        return elementwise(_SHORT_POWERS[given[1]], given[0])
    operands, types = _plain(given)
    arrays = _arrays(operands)
    if ufunc in _ON_MASKS:
        arrays = [nonzero(each) if hasattr(each, "dtype") else int(each != 0) for each in arrays]
        ufunc, types = _ON_MASKS[ufunc], [np.dtype(np.bool_)] * len(arrays)
    try:
        dtypes = ufunc.resolve_dtypes((*types, None))
    except TypeError as error:
        raise BadType(str(error)) from None
    for number, dtype in zip(operands, dtypes, strict=False):
        if not _fits(number, dtype) and (dtypes[-1].kind != "b" or dtype.kind == "f"):
            raise BadValue(f"{dtype} cannot hold {checks.shown(number)}; convert the image first")
        if not _fits(number, dtype):  # a comparison
            dtypes = (FLOAT64, FLOAT64, dtypes[-1])
    checked_dtype(f"the result of {ufunc.__name__}", dtypes[-1])
    if ufunc in _FUSED and dtypes[0].kind in _FUSED[ufunc][1] and len(set(dtypes[:-1])) == 1:
        array = _arithmetic(ufunc, dtypes[0], *arrays)
    else:
        array = _by_library(ufunc, dtypes, *arrays)
    values = _values(operands)
    gaps = [value.gaps if is_float(array) else value.all_gaps() for value in values]
    return _result(array, _meaning(ufunc, operands, dtype_of(array)), gaps)


@pointwise
def _where(dtype: np.dtype[Any], condition: Array, *choices: Array | Number) -> Array:
    return namespace(condition).where(condition, *_in_dtype(choices, [dtype] * 2, condition))


def where(*given: Operand) -> Value:
    """`np.where` on values. A pixel is valid if the condition and its choice are."""
    if len(given) != 3:
        raise BadType(f"where takes a condition and two choices, not {len(given)} arguments")
    (condition, *choices), (_, *types) = _plain(given)
    values = _values([condition, *choices])
    if type(condition) is not Value:
        raise BadType("the condition of where must be an image")
    dtype = np.result_type(*(kind(0) if type(kind) is type else kind for kind in types))
    for number in choices:
        if not _fits(number, dtype):
            raise BadValue(f"{dtype} cannot hold {checks.shown(number)}; convert the image first")
    chosen = nonzero(condition.array)
    array = _where(dtype, chosen, *_arrays(choices))
    gaps = [condition.all_gaps()]
    own = [each.all_gaps() if type(each) is Value else None for each in choices]
    if any(each is not None for each in own):
        gaps.append(
            _where(np.dtype(np.bool_), chosen, *(0 if each is None else each for each in own))
        )
    return _result(array, _of_choice(choices, leading(values), dtype), gaps)


def cast(value: Value, dtype: np.dtype[Any]) -> Value:
    """A plain cast, as by NumPy's `astype`."""
    array = nonzero(value.array) if dtype.kind == "b" else converted(value.array, dtype)
    return _result(array, _of_choice([value], value.meaning, dtype), [value.all_gaps()])
