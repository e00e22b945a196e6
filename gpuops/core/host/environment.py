"""Reads the variables that every call depends on."""

import functools
import os
from collections.abc import Callable


def reader_of(name: str) -> Callable[[], str | bytes | None]:
    """A function that gives the variable's present value, perhaps still encoded.

    `os.environ.get` raises and catches an error for a missing name, which costs a tenth of a small
    call. CPython keeps the variables in a plain dict too.
    """
    variables = getattr(os.environ, "_data", os.environ)
    return functools.partial(variables.get, getattr(os.environ, "encodekey", str)(name))
