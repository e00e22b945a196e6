"""All that a function of the user's depends on, so that a resumed job notices a change in it."""

import argparse
import contextlib
import dataclasses
import dis
import enum
import functools
import inspect
import itertools
import numbers
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gpuops.pipelines.fingerprint import digest, text_of

_SHOWN_WHOLE = (
    *(type(None), type(...), numbers.Number, str, bytes, range, slice),
    *(os.PathLike, enum.Enum, np.dtype, np.generic, np.ufunc),
)
_RECORDS = (SimpleNamespace, argparse.Namespace)
_CHANGING_METHODS = {"add", "append", "clear", "extend", "pop", "setdefault", "update"}
_MOST_DEPTH = 32


def _all_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_code(constant)


def names_read_by(code: CodeType) -> list[str]:
    """The globals and attributes that some code reads, also in the functions within it."""
    return sorted({name for each in _all_code(code) for name in each.co_names})


def _names_changed_by(code: CodeType) -> Iterator[str]:
    """The names that some code changes, such as a counter, which differs in each run of a job."""
    steps = itertools.chain.from_iterable(map(dis.get_instructions, _all_code(code)))
    for step, following in itertools.pairwise(steps):
        is_called = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
        is_changed = is_called and following.argval in _CHANGING_METHODS
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF") or is_changed:
            yield step.argval


@functools.cache
def _is_users(module_name: str | None) -> bool:
    """Whether a module is the user's own. Libraries are taken to stay as they are."""
    if (module_name or "").partition(".")[0] in ("gpuops", *sys.stdlib_module_names):
        return False
    path = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    is_installed = path.startswith((sysconfig.get_path("purelib"), sysconfig.get_path("platlib")))
    return not is_installed and "site-packages" not in path


class Dependencies:
    """Follows the code, globals, arrays and helpers of some steps."""

    def __init__(self, *steps: object) -> None:
        #: The names of what cannot be compared from one run to the next.
        self.unknown: list[str] = []
        self._within: list[int] = []  # the ids of the values that are being followed
        texts = [self._text(getattr(step, "__name__", type(step).__name__), step) for step in steps]
        self.digest = digest(repr(texts).encode())

    def _text(self, name: str, value: Any) -> str:
        if isinstance(value, _SHOWN_WHOLE):
            return repr(value)
        if id(value) in self._within:
            return "..."
        self._within.append(id(value))
        text = self._followed(name, value) if len(self._within) < _MOST_DEPTH else None
        self._within.pop()
        if text is None and name not in self.unknown:
            self.unknown.append(name)
        return text or type(value).__name__

    def _followed(self, name: str, value: Any) -> str | None:
        if isinstance(value, Mapping):
            return self._text(name, list(value.items()))
        if isinstance(value, tuple | list | set | frozenset):
            texts = [self._text(name, each) for each in value]
            return repr(sorted(texts) if isinstance(value, set | frozenset) else texts)
        if isinstance(value, functools.partial):
            return self._text(name, [value.func, value.args, value.keywords])
        if inspect.ismethod(value):
            return self._text(name, [value.__func__, value.__self__])
        if inspect.isfunction(value) and _is_users(value.__module__):
            return self._function(value)
        if inspect.isclass(value) and _is_users(value.__module__):
            return self._text(name, list(filter(inspect.isfunction, vars(value).values())))
        if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
            return str(getattr(value, "__qualname__", value.__name__))
        if hasattr(value, "__dlpack__"):
            with contextlib.suppress(Exception):  # NumPy cannot take every library's arrays
                return None if getattr(value.dtype, "hasobject", False) else text_of(value)
        if type(value).__module__ == "gpuops.pipeline":
            return self._text(name, [str(value), getattr(value, "__wrapped__", None)])
        is_record = isinstance(value, _RECORDS) or dataclasses.is_dataclass(value)
        if hasattr(value, "__dict__") and (is_record or _is_users(type(value).__module__)):
            return self._text(name, [type(value), vars(value)])
        return None

    def _function(self, function: FunctionType) -> str:
        code, known = function.__code__, function.__globals__
        names, changed = names_read_by(code), set(_names_changed_by(code))
        read = {name: known[name] for name in names if name in known}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            read[name] = cell.cell_contents
        texts = []
        for name, value in read.items():
            if isinstance(value, ModuleType) and _is_users(value.__name__):
                value = {key: vars(value)[key] for key in names if key in vars(value)}
            elif name in changed and not isinstance(value, ModuleType):
                value = object()
            texts.append(self._text(name, value))
        instructions = [
            (each.co_code, each.co_names, [c for c in each.co_consts if type(c) is not CodeType])
            for each in _all_code(code)
        ]
        defaults = function.__defaults__, function.__kwdefaults__
        return repr([texts, self._text(function.__name__, [instructions, defaults])])
