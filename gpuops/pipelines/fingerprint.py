"""Arguments and functions as text that is the same for the same work, in every process."""

import functools
import inspect
import re
from types import FunctionType

import numpy as np

from gpuops.core import checks
from gpuops.core.host.forking import loading

_MOST_VALUES_SHOWN = 256


def text_of(value: object) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(text_of, value))}]"
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.generic)):
        return repr(np.dtype(value).name)
    if hasattr(value, "shape"):
        return _array_text(value)
    if isinstance(value, functools.partial):
        positional = map(text_of, (value.func, *value.args))
        named = (f"{name}={text_of(given)}" for name, given in value.keywords.items())
        return f"partial({', '.join([*positional, *named])})"
    if inspect.isfunction(value):
        return _function_text(value)
    return re.sub(r" at 0x\w+", "", repr(value))  # an address differs in every process


def _array_text(value: object) -> str:
    array = checks.host_array("an argument", value)
    if array.size > _MOST_VALUES_SHOWN:
        return f"<{array.dtype} {array.shape} {digest(array.tobytes())}>"
    if array.ndim and array.dtype == np.bool_:
        array = array.astype(np.uint8)
    return repr(array.tolist())


def _function_text(function: FunctionType) -> str:
    code = function.__code__
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    constants = (*code.co_consts, *code.co_names, *(function.__defaults__ or ()), *captured)
    plain = [each for each in constants if isinstance(each, int | float | str | tuple)]
    return f"<{function.__qualname__} {digest(code.co_code + repr(plain).encode())}>"


def digest(data: bytes) -> str:
    with loading():
        import hashlib  # slow to load, and seldom needed

    return hashlib.sha256(data).hexdigest()[:12]
