"""Cuts text into its lines of code, and reads the syntax of each."""

import ast
import codecs
import itertools
import re
import unicodedata
import warnings
from typing import NamedTuple

from gpuops.core import checks, limits
from gpuops.core.errors import BadValue
from gpuops.pipelines.lengths import QUANTITY, Quantity

EXAMPLE = 'median_filter(size=3) | lulu.smooth(n=8, method="floor")'
DECLARATION = re.compile(r"(input|output)s?\b\s*[:=]?\s*(.*)", re.IGNORECASE)
ASSIGNMENT = re.compile(r"([^\W\d]\w*)\s*=(?!=)(.*)")
_QUOTED = "'[^']*'|\"[^\"]*\""
_COMMENT = re.compile(f"({_QUOTED})|#.*")
_GOES_ON = re.compile(r"([-+*/|.,=<>]|\b(and|or|not))$")
_CARRIES_ON = re.compile(r"[|.+*/]|(and|or)\b")
# Python's own bar binds more tightly than a comparison, and a conditional binds loosest.
_BAR = " if __bar__ else "
# What word processors and chat programs put in place of what was typed.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | {"\u00d7": "*", "\u00f7": "/", "\u2264": "<=", "\u2265": ">=", "\u2260": "!="}
    | dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", "")
)
_NO_PLAIN_TWIN = ("<super>", "<sub>", "<fraction>", "<circle>")


class Line(NamedTuple):
    number: int  # of the first, if it is spread over several
    code: str


def _normalized(text: str) -> str:
    """Wide letters and digits become plain ones. Powers and fractions would change their value."""

    def plain(character: str) -> str:
        is_raised = unicodedata.decomposition(character).startswith(_NO_PLAIN_TWIN)
        return character if is_raised else unicodedata.normalize("NFKC", character)

    return "".join(map(plain, text.translate(_TYPOGRAPHY)))


def comma_hint(text: str) -> str:
    found = re.search(r"=\s*(-?\d+),(\d+)\b", text) or re.search(r"\((-?\d+),(\d+)\)", text)
    if not found:
        return ""
    whole, part = found.groups()
    decimal = f"has a decimal comma, write {whole}.{part}"
    if len(part) == 3 and int(whole):
        return f". If {whole},{part} is a whole number, write {whole}{part}; if it {decimal}"
    return f". If {whole},{part} {decimal}"


def _depth_change(code: str) -> int:
    bare = re.sub(_QUOTED, "", code)
    return sum(map(bare.count, "([{")) - sum(map(bare.count, ")]}"))


def is_declaration(code: str) -> bool:
    """Whether a line lists inputs or outputs. `output = ...` only gives a value that name."""
    return bool(DECLARATION.fullmatch(code)) and not re.match(r"\w+put\s*[=|(]|\w+put$", code)


def lines_of(text: str) -> list[Line]:
    """The lines of code in a text, without comments. A semicolon ends a line too."""
    if len(text) > limits.PIPELINE_CHARACTERS:
        raise BadValue(
            f"the text must have at most {limits.PIPELINE_CHARACTERS} characters, not {len(text)}"
        )
    pieces = []
    for number, line in enumerate(_normalized(text).splitlines(), 1):
        line = " ".join(_COMMENT.sub(lambda found: found[1] or "", line).split())
        for code in re.findall(f"(?:{_QUOTED}|[^;])+", line.removesuffix("\\")):
            pieces += [Line(number, code.strip())] if code.strip() else []
    found: list[Line] = []
    depth, has_names = 0, False
    for number, code in pieces:
        # In a plain chain, a step's arguments may stand on the next line.
        carries_on = _CARRIES_ON.match(code) or (code.startswith("(") and not has_names)
        if found and (depth > 0 or carries_on or _GOES_ON.search(found[-1].code)):
            found[-1] = Line(found[-1].number, f"{found[-1].code} {code}")
        else:
            found.append(Line(number, code))
            has_names |= is_declaration(code) or bool(ASSIGNMENT.fullmatch(code))
        depth += _depth_change(code)
    if not found:
        raise BadValue(f"the pipeline is empty; write steps as in {EXAMPLE}")
    return found


def _as_python(code: str) -> str:
    """A line as Python's parser takes it. A number with a unit becomes a string."""

    def replaced(found: re.Match[str]) -> str:
        if found[0] == "|":
            return _BAR
        if found[0] in ("AND", "OR", "NOT"):
            return found[0].lower()
        quantity = Quantity.of(found[0])
        return repr(str(quantity)) if quantity else found[0]

    return re.sub(
        rf"{_QUOTED}|\||\b(AND|OR|NOT)\b|(?<![\w.]){QUANTITY.pattern}(?!\w)", replaced, code
    )


def syntax_of(code: str) -> ast.expr:
    brackets = re.findall(r"[][(){}]", code)
    depths = list(itertools.accumulate(1 if mark in "([{" else -1 for mark in brackets))
    if max(depths, default=0) > limits.PIPELINE_NESTING:
        raise BadValue(f"brackets may nest at most {limits.PIPELINE_NESTING} deep")
    if code.count("|") >= limits.PIPELINE_STEPS:
        raise BadValue(f"a pipeline may have at most {limits.PIPELINE_STEPS} steps")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(_as_python(code).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "it is no valid text").partition(". Perhaps")[0]
        raise BadValue(
            f"cannot read {code[:200]!r}: {reason}"
            + (comma_hint(code) or f"; join steps with |, as in {EXAMPLE}")
        ) from None


def piped(node: ast.expr) -> list[ast.expr]:
    """The parts of an expression that stand between its bars."""
    found, waiting = [], [node]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.IfExp) and getattr(node.test, "id", None) == _BAR.split()[1]:
            waiting += node.orelse, node.body
        else:
            found.append(node)
    return found


def quoted(node: ast.AST) -> str:
    try:
        return checks.shown(ast.unparse(node).replace(_BAR, " | "))
    except (RecursionError, ValueError):
        return "such an expression"


def text_in(data: bytes) -> str:
    """The text of a pipeline's file. Editors on Windows save UTF-16, or a code page in comments."""
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return data.decode("utf-32" if data[2:4] == bytes(2) else "utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
