"""Completes the Parameters section of a numpydoc docstring.

A docstring in the source explains only the parameters that are the function's own. The others come
from a table that a family of functions shares. Types, choices and defaults come from the signature.
"""

import functools
import inspect
import re
import textwrap
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_HEADING = re.compile(r"\n\n(\w[\w ]*)\n-{3,}\n")
_INDENT = " " * 4


class Shared(NamedTuple):
    """A parameter that means the same to many functions."""

    text: str
    #: In place of the annotation, where that says too little.
    kind: str = ""
    #: What each choice means. Only those that a function takes are listed.
    choices: Mapping[str, str] = {}


def sections(docstring: str) -> dict[str, str]:
    """The sections by their headings. What comes before the first has the heading ""."""
    first, *rest = _HEADING.split(inspect.cleandoc(docstring))
    return {"": first, **dict(zip(rest[::2], rest[1::2], strict=True))}


def entries(section: str) -> dict[str, str]:
    """For each line that is not indented, the indented text below it."""
    found = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", section, re.MULTILINE)
    return {head: textwrap.dedent(text).strip() for head, text in found}


def _choices(annotation: object) -> list[object]:
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is Literal:
        return list(arguments)
    return [choice for each in arguments for choice in _choices(each)]


@functools.cache
def _kind(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Literal:
        return "{" + ", ".join(map(_shown, arguments)) + "}"
    if origin in (typing.Union, types.UnionType):
        kinds = (_kind(each) for each in arguments if each is not types.NoneType)
        return " or ".join(dict.fromkeys(kinds))
    if annotation is Any:
        return "array"
    name = getattr(origin or annotation, "__name__", str(annotation))
    if name in ("Sequence", "Iterable", "tuple"):
        return f"{name.lower()} of {_kind(arguments[0])}"
    return {"PathLike": "path", "Callable": "function", "Mapping": "dict"}.get(name, name)


def _shown(value: object) -> str:
    return f'"{value}"' if isinstance(value, str) else repr(value)


def _entry(
    parameter: inspect.Parameter, own: Mapping[str, str], shared: Mapping[str, Shared]
) -> str:
    """An entry of the docstring's own may give its type, as in `weights : array`."""
    name, default = parameter.name, parameter.default
    head = next((head for head in own if head.partition(" : ")[0].lstrip("*") == name), None)
    if head:
        kind, lines = head.partition(" : ")[2], own[head].splitlines()
    else:
        text, kind, meanings = shared[name]
        lines = text.splitlines()
        if listed := [each for each in _choices(parameter.annotation) if each in meanings]:
            lines += ["", *(f"- {_shown(each)}: {meanings[str(each)]}" for each in listed)]
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        head = "*" * (1 + (parameter.kind == parameter.VAR_KEYWORD)) + name
    else:
        head = f"{name} : {kind or _kind(parameter.annotation)}"
    if default is not parameter.empty:
        head += ", optional" if default is None else f", default {_shown(default)}"
    return "\n".join([head, *(line and _INDENT + line for line in lines)])


def completed(function: Callable[..., Any], shared: Mapping[str, Shared]) -> str | None:
    """A parameter that neither the docstring nor `shared` explains is left out."""
    if function.__doc__ is None:  # as under python -OO
        return None
    found = sections(function.__doc__)
    own = entries(found.pop("Parameters", ""))
    explained = {*shared, *(head.partition(" : ")[0].lstrip("*") for head in own)}
    parameters = inspect.signature(function).parameters.values()
    listed = "\n".join(_entry(each, own, shared) for each in parameters if each.name in explained)
    prose, ordered = found.pop(""), {"Parameters": listed, **found}
    parts = (f"{title}\n{'-' * len(title)}\n{text}" for title, text in ordered.items() if text)
    return "\n\n".join([prose, *parts])


def documented(shared: Mapping[str, Shared] = {}) -> Callable[[F], F]:
    """A decorator that completes a function's docstring in place."""

    def decorate(function: F) -> F:
        function.__doc__ = completed(function, shared)
        return function

    return decorate
