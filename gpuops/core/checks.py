"""Parameter checks. Each returns the plain Python value, or names what is wrong."""

import math
import reprlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuops.core import limits
from gpuops.core.errors import BadType, BadValue

T = TypeVar("T")
PerAxis: TypeAlias = T | Sequence[T]
shown = reprlib.repr


def is_traced(value: Any) -> bool:
    """Whether JAX or PyTorch follows it, so that reading its values would lose a derivative."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(value, torch.Tensor):
        return "Tracer" in type(value).__name__
    return (
        (value.requires_grad and torch.is_grad_enabled())
        or torch._C._functorch.is_functorch_wrapped_tensor(value)
        or torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    )


def _check_constant(name: str, value: Any) -> None:
    if is_traced(value):
        raise BadType(f"{name} must be a constant; only the image can be traced or differentiated")


def _plain(name: str, value: Any) -> Any:
    """Unwrap NumPy scalars and zero-dimensional arrays."""
    if getattr(value, "ndim", None) != 0:
        return value
    _check_constant(name, value)
    return value.item()


def _span(low: float, high: float) -> str:
    if high == math.inf:
        return "" if low == -math.inf else f" of at least {low}"
    return f" from {low} to {high}"


def integer(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> int:
    value = _plain(name, value)
    if not isinstance(value, int) or isinstance(value, bool):
        raise BadType(f"{name} must be an integer{_span(low, high)}, not {shown(value)}")
    if not low <= value <= high:
        raise BadValue(f"{name} must be an integer{_span(low, high)}, not {shown(value)}")
    return value


def iterations(value: Any) -> int:
    return integer("iterations", value, 1, limits.ITERATIONS)


def pixel_value(name: str, value: Any) -> int | float:
    """Any real number, NaN and infinities included. Integers stay exact."""
    value = _plain(name, value)
    if not isinstance(value, int | float):
        raise BadType(f"{name} must be a number, not {shown(value)}")
    if isinstance(value, int) and value.bit_length() > 1000:
        raise BadValue(f"{name} must be within the range of float64")
    return value


def level(name: str, value: Any) -> int | float:
    """A pixel value to compare with, so not NaN."""
    number = pixel_value(name, value)
    if number != number:
        raise BadValue(f"{name} must be a number, not nan")
    return number


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(_plain(name, value), bool):
        raise BadType(f"{name} must be a number, not {value}")
    number = float(pixel_value(name, value))
    if not (math.isfinite(number) and low <= number <= high):
        raise BadValue(f"{name} must be a finite number{_span(low, high)}, not {shown(value)}")
    return number


def positive(name: str, value: Any, high: float = math.inf) -> float:
    number = real(name, value)
    if not 0 < number <= high:
        bound = "" if high == math.inf else f" and at most {high}"
        raise BadValue(f"{name} must be above 0{bound}, not {shown(value)}")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise BadType(f"{name} must be True or False, not {shown(value)}")
    return bool(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        error = BadValue if isinstance(value, str) else BadType
        raise error(f"{name} must be one of {', '.join(map(repr, choices))}, not {shown(value)}")
    return value


def is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list | range) or getattr(value, "ndim", 0) > 0


def per_axis(
    name: str, value: Any, ndim: int, check: Callable[..., T], *bounds: float
) -> tuple[T, ...]:
    """One checked value for each filtered axis, from one value or a sequence of them."""
    if not is_sequence(value):
        return (check(name, value, *bounds),) * ndim
    if len(value) != ndim:
        raise BadValue(
            f"{name} must be one number, or one for each of the {ndim} filtered axes, "
            f"not {shown(value)}; axes= chooses which axes are filtered"
        )
    return tuple(check(name, item, *bounds) for item in value)


def interval(name: str, value: Any, *bounds: float) -> tuple[float, float]:
    if not is_sequence(value) or len(value) != 2:
        raise BadType(f"{name} must be a pair (low, high), not {shown(value)}")
    low, high = (real(name, item, *bounds) for item in value)
    if not low < high:
        raise BadValue(f"{name} must rise from low to high, not {shown(value)}")
    return low, high


def host_array(name: str, value: Any) -> np.ndarray[Any, Any]:
    """A small parameter array of any library, such as weights, as a NumPy array."""
    if type(value).__name__ == "MaskedArray":
        raise BadType(f"{name} must not be a masked array; fill it first")
    _check_constant(name, value)
    if hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):
        value = value.get()
    elif hasattr(value, "cpu"):
        value = value.detach().cpu().numpy()
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadValue(f"{name} must be rectangular, not {shown(value)}") from None
    if array.dtype.kind not in "biuf":
        raise BadType(f"{name} must be an array of real numbers, not {shown(value)}")
    return array
