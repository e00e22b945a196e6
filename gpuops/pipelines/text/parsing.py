"""Reads a pipeline from text: a chain of steps, or a recipe whose values have names."""

import ast
import graphlib
import keyword
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpuops.core import checks, limits
from gpuops.core.errors import BadType, BadValue, at_line, suggestion
from gpuops.pipelines.steps import Named, Step, check_chains
from gpuops.pipelines.text.expressions import Operand, Translator, names_in
from gpuops.pipelines.text.lines import (
    ASSIGNMENT,
    DECLARATION,
    Line,
    is_declaration,
    lines_of,
    piped,
    syntax_of,
)
from gpuops.pipelines.text.literals import WORDS
from gpuops.pipelines.text.recipes import TextRecipe


class _Declaration(NamedTuple):
    line: int
    names: list[str]


class _Part(NamedTuple):
    """What stands between two bars."""

    line: int | None
    node: ast.expr


class _Statement(NamedTuple):
    name: str
    line: int
    parts: list[_Part]

    def names_read(self, names: Collection[str]) -> set[str]:
        return names_in([part.node for part in self.parts], self.name).intersection(names)


def _check_name(name: str, taken: Collection[str]) -> None:
    if not name.isidentifier() or keyword.iskeyword(name) or name.lower() in WORDS or "__" in name:
        raise BadValue(f"{checks.shown(name)} cannot be a name")
    if name in taken:
        raise BadValue(f"the name {name} is given twice; each value needs its own")


def _declarations(lines: Sequence[Line]) -> dict[str, _Declaration]:
    found: dict[str, _Declaration] = {}
    for number, code in lines:
        if not is_declaration(code):
            continue
        match = DECLARATION.fullmatch(code)
        assert match
        kind, names = f"{match[1].lower()}s", re.findall(r"[^\s,]+", match[2])
        with at_line(number):
            if kind in found or not 1 <= len(names) <= limits.RECIPE_IMAGES:
                raise BadValue(
                    f"one line must name all {kind}, which are 1 to {limits.RECIPE_IMAGES}"
                )
            for at, name in enumerate(names):
                _check_name(name, names[:at])
        found[kind] = _Declaration(number, names)
    return found


def _statements(
    lines: Sequence[Line], inputs: Sequence[str], is_numbered: bool
) -> dict[str, _Statement]:
    """The statements by name. A line that starts with a step goes on from the one before."""
    assigned = [match[1] for line in lines if (match := ASSIGNMENT.fullmatch(line.code))]
    names = {*inputs, *assigned}
    # Until its value is known, each name but that of a bare number is taken for an image.
    judge = Translator(names)
    judge.images = {name: Named(name, name) for name in names}
    found: dict[str, _Statement] = {}
    for number, code in lines:
        shown = number if is_numbered else None
        with at_line(shown):
            match = ASSIGNMENT.fullmatch(code)
            parts = [_Part(shown, node) for node in piped(syntax_of(match[2] if match else code))]
            if match:
                _check_name(match[1], [*inputs, *found])
                found[match[1]] = _Statement(match[1], number, parts)
                if not found[match[1]].names_read(judge.images) and not judge.lacks_image(
                    parts[0].node
                ):
                    del judge.images[match[1]]
            elif found and judge.lacks_image(parts[0].node):
                next(reversed(found.values())).parts.extend(parts)
            else:
                found[f"#{number}.{len(found)}"] = _Statement("", number, parts)
    return found


def _in_order(statements: dict[str, _Statement]) -> list[str]:
    """The statements' names in the order of the text, but each after those that it needs."""
    needs = {name: each.names_read(statements) for name, each in statements.items()}
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        line = min(statements[name].line for name in cycle)
        raise BadValue(f"line {line}: these form a cycle: {' needs '.join(cycle[::-1])}") from None
    order: list[str] = []
    while len(order) < len(statements):
        order.append(next(n for n in statements if n not in order and needs[n].issubset(order)))
    return order


def _translated(statement: _Statement, translator: Translator, image: Named) -> Operand:
    found: Operand = image
    for at, (line, node) in enumerate(statement.parts):
        translator.line = line
        with at_line(line):
            if at == 0 and not translator.lacks_image(node):
                found = translator.value(node)
            elif isinstance(found, Named):
                found = translator.step(node, found)
            else:
                raise BadValue(f"a step needs an image, not the number {found}")
    return found


def _used(
    wanted: Sequence[str], statements: dict[str, _Statement], names: Collection[str]
) -> set[str]:
    used, waiting = set(), list(wanted)
    while waiting:
        name = waiting.pop()
        if name not in used and name in statements:
            waiting += statements[name].names_read(names)
        used.add(name)
    return used


def _as_chain(translator: Translator) -> list[Step] | None:
    """The instructions as steps, if each is an operator on the result of the one before alone."""
    steps, last = [], "image"
    for result, work, (image, *_), line, _ in translator.instructions:
        if isinstance(work, str) or getattr(image, "name", None) != last:
            return None
        if any(type(each) is Named for each in work.arguments.values()):
            return None
        steps.append((work, line))
        last = result
    for step, line in steps:
        assert step.operator
        with at_line(line):
            check_chains(step.operator, step.arguments)
    return [step for step, _ in steps] or None


def parse(text: str, measured: Sequence[str] = ()) -> list[Step]:
    """The steps of a text. The names that are to be `measured` need no other use."""
    if not isinstance(text, str):
        raise BadType(f"text must be a string, not {checks.shown(text)}")
    lines = lines_of(text)
    if len(lines) > 2 * limits.PIPELINE_STEPS:
        raise BadValue(f"a pipeline may have at most {limits.PIPELINE_STEPS} steps")
    declared = _declarations(lines)
    inputs = declared.get("inputs", _Declaration(1, ["image"]))
    has_names = bool(declared) or any(ASSIGNMENT.fullmatch(line.code) for line in lines)
    rest = [line for line in lines if not is_declaration(line.code)]
    statements = _statements(rest, inputs.names, has_names or len(lines) > 1)
    if not statements and "outputs" not in declared:
        raise BadValue(f"line {inputs.line}: the recipe has inputs, but no step and no outputs")
    last = list(statements)[-1:]
    outputs = declared.get("outputs") or _Declaration(statements[last[0]].line, last)

    translator = Translator([name for name in (*inputs.names, *statements) if name.isidentifier()])
    translator.images = {name: Named(name, name) for name in inputs.names}
    texts = [f"inputs {', '.join(inputs.names)}"]
    for name in _in_order(statements):
        value = _translated(statements[name], translator, translator.images[inputs.names[0]])
        if isinstance(value, Named):
            translator.images[name] = Named(value.name, name)
            texts.append(f"{name} = {value}" if name.isidentifier() else repr(value))
        else:
            translator.numbers[name] = value

    with at_line(outputs.line if has_names or len(lines) > 1 else None):
        for name in outputs.names:
            if name not in translator.images:
                if name in translator.numbers:
                    raise BadValue(
                        f"a result must be an image, not the number {translator.numbers[name]}"
                    )
                raise BadValue(f"the name {name!r} is unknown.{suggestion(name, translator.names)}")
    used = _used([*outputs.names, *measured], statements, translator.names)
    for name in statements:
        if name not in used:
            what = name if name.isidentifier() else "its result"
            line = statements[name].line
            raise BadValue(f"line {line}: {what} is never used; delete it, or name it in outputs")
    if not has_names and (steps := _as_chain(translator)):
        return steps
    if outputs.names[0].isidentifier():
        texts.append(f"outputs {', '.join(outputs.names)}")
    names = {name: translator.images[name].name for name in statements if name in translator.images}
    idle = {name: inputs.line for name in inputs.names[1:] if name not in used}
    recipe = TextRecipe(
        inputs.names, translator.instructions, names, outputs.names, "; ".join(texts), idle
    )
    return [Step(recipe, {})]
