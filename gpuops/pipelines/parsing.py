"""Reads a pipeline from text. Only literals and footprints are understood; nothing is evaluated."""

import ast
import codecs
import functools
import inspect
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Callable

from gpuops import footprints
from gpuops.core import checks, limits
from gpuops.core.arrays import Array
from gpuops.core.errors import BadType, BadValue
from gpuops.declaration.record import OPERATORS
from gpuops.pipelines import hints

_EXAMPLE = 'median_filter(size=3) | lulu.smooth(n=8, method="floor")'
_COMMENT = re.compile(r"""('[^']*'|"[^"]*")|#.*""")
_WORDS = {"true": True, "false": False, "none": None, "inf": math.inf, "nan": math.nan}
# What word processors and chat programs put in place of what was typed.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", "")
)


def _joined(text: str) -> str:
    """One line without comments, in which a step that began a line follows a bar."""
    pieces: list[str] = []
    depth, goes_on = 0, True
    for line in text.splitlines():
        line = " ".join(_COMMENT.sub(lambda found: found[1] or "", line).split())
        if code := line.removesuffix("\\").strip():
            is_new_step = depth <= 0 and not goes_on and not code.startswith(("|", "(", "."))
            pieces += ["|", code] if is_new_step else [code]
            depth += sum(map(code.count, "([{")) - sum(map(code.count, ")]}"))
            goes_on = code.endswith(("|", "."))
    return " ".join(pieces)


def _comma_hint(text: str) -> str:
    found = re.search(r"=\s*(-?\d+),(\d+)\b", text) or re.search(r"\((-?\d+),(\d+)\)", text)
    if not found:
        return ""
    whole, part = found.groups()
    return f". If {whole},{part} has a decimal comma, write {whole}.{part}"


def _tree(text: str) -> ast.expr:
    if len(text) > limits.PIPELINE_CHARACTERS:
        raise BadValue(
            f"the text must have at most {limits.PIPELINE_CHARACTERS} characters, not {len(text)}"
        )
    text = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY))
    text = _joined(text)
    if not text:
        raise BadValue(f"the pipeline is empty; write steps as in {_EXAMPLE}")
    brackets = re.findall(r"[][(){}]", text)
    depths = itertools.accumulate(1 if mark in "([{" else -1 for mark in brackets)
    if max(depths, default=0) > limits.PIPELINE_NESTING:
        raise BadValue(f"brackets may nest at most {limits.PIPELINE_NESTING} deep")
    if text.count("|") >= limits.PIPELINE_STEPS:
        raise BadValue(f"a pipeline may have at most {limits.PIPELINE_STEPS} steps")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(f"({text}\n)", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "it is no valid text").partition(". Perhaps")[0]
        raise BadValue(
            f"cannot read {text[:200]!r}: {reason}"
            + (_comma_hint(text) or f"; join steps with |, as in {_EXAMPLE}")
        ) from None


def _quoted(node: ast.AST) -> str:
    try:
        return checks.shown(ast.unparse(node))
    except (RecursionError, ValueError):
        return "such an expression"


def _dotted_name(node: ast.expr) -> str | None:
    parts: list[str] = []
    while isinstance(node, ast.Attribute):
        parts = [node.attr, *parts]
        node = node.value
    if not isinstance(node, ast.Name):
        return None
    return ".".join([node.id, *parts]).lower().removeprefix("gpuops.")


def _arguments(call: ast.expr, name: str, positional: tuple[str, ...]) -> dict[str, object]:
    if not isinstance(call, ast.Call):
        return {}
    if len(call.args) > len(positional):
        taken = ", ".join(positional) or "nothing"
        numbers = [str(each.value) for each in call.args if isinstance(each, ast.Constant)]
        hint = _comma_hint(f"({','.join(numbers[-2:])})")
        raise BadType(f"{name} takes {taken} by position; name its other arguments{hint}")
    arguments = dict(zip(positional, map(_value, call.args), strict=False))
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg in arguments:
            raise BadType(
                f"{name} must get each argument once, by position or by name, unlike "
                f"{_quoted(keyword)}"
            )
        arguments[keyword.arg] = _value(keyword.value)
    return arguments


def _value(node: ast.expr) -> object:
    hint = ""
    match node:
        case ast.Constant(value=int() | float() | str() | None):
            return node.value
        case ast.Tuple(items) | ast.List(items):
            return tuple(map(_value, items))
        case ast.Name(word):  # a shell may have eaten the quotes
            return _WORDS.get(word.lower(), word)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, ast.Constant() | ast.Name() as operand):
            if isinstance(number := _value(operand), int | float):
                return -number if isinstance(sign, ast.USub) else number
        case ast.Call(function):
            name = (_dotted_name(function) or "").removeprefix("footprints.")
            if name in footprints.__all__:
                make = getattr(footprints, name)
                return make(**_arguments(node, name, tuple(inspect.signature(make).parameters)))
            hint = hints.for_footprint(name)
    raise BadValue(
        "an argument must be a number, a word, a list or a footprint "
        f"({', '.join(footprints.__all__)}), "
        f"not {_quoted(node)}.{hint}"
    )


def _step(node: ast.expr) -> Callable[..., Array]:
    name = _dotted_name(node.func if isinstance(node, ast.Call) else node)
    if name is None:
        raise BadValue(f"{_quoted(node)} is not a step; join steps with |, as in {_EXAMPLE}")
    if name not in OPERATORS:
        raise BadValue(
            f"there is no operator {name[:100]!r}.{hints.for_step(name[:100])} `gpuops "
            "list` shows all."
        )
    operator = OPERATORS[name]
    return functools.partial(operator.function, **_arguments(node, name, operator.positional[1:]))


def parse(text: str) -> list[Callable[..., Array]]:
    if not isinstance(text, str):
        raise BadType(f"text must be a string, not {checks.shown(text)}")
    steps = []
    waiting = [_tree(text)]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            waiting += node.right, node.left
        else:
            steps.append(_step(node))
    return steps


def text_in(data: bytes) -> str:
    """Of a pipeline's file. Editors on Windows save UTF-16, or a code page in comments."""
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return data.decode("utf-32" if data[2:4] == bytes(2) else "utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
