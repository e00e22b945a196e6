"""Turns the expressions of a text into instructions."""

import ast
import typing
from collections.abc import Collection, Iterator, Sequence
from typing import Literal

from gpuops.core import checks, limits
from gpuops.core.dtypes import Number
from gpuops.core.errors import BadType, BadValue, suggestion
from gpuops.operators.declaration.record import OPERATORS, Operator
from gpuops.operators.measuring.region_columns import PROPERTIES
from gpuops.pipelines.steps import Named, Step, check_arguments, check_chains
from gpuops.pipelines.text import hints
from gpuops.pipelines.text.lines import EXAMPLE, piped, quoted
from gpuops.pipelines.text.literals import WORDS, by_parameter, dotted_name, for_parameter, literal
from gpuops.pipelines.text.recipes import Instruction, computed

_SIGNS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
}
_OTHER_SIGNS: dict[type[ast.AST], str] = {
    ast.BitAnd: "; write and",
    ast.BitXor: "; write ** for a power",
    ast.Invert: "; write not",
    ast.Tuple: "; a decimal comma must be a point",
}
#: The functions of arithmetic, each with the number of its operands.
FUNCTIONS = {"where": 3, "minimum": 2, "maximum": 2, "abs": 1, "sqrt": 1, "log": 1, "exp": 1}

Operand = Named | Number


def _called_name(node: ast.expr) -> str | None:
    return dotted_name(node.func if isinstance(node, ast.Call) else node)


def _takes_words(operator: Operator, name: str) -> bool:
    types = operator.annotated_types(name)
    return Literal in types or name in ("axes", "axis", "dtype", "property", "spacing", "which")


def _words_of(operator: Operator) -> set[str]:
    def choices(annotation: object) -> Iterator[object]:
        for part in typing.get_args(annotation):
            yield from (part, *choices(part))

    found = (c for each in operator.signature.parameters.values() for c in choices(each.annotation))
    words = {each for each in found if isinstance(each, str)}
    return words | {"file"} | ({*PROPERTIES} if "property" in operator.defaults else set())


def names_in(parts: Sequence[ast.expr], own_name: str) -> set[str]:
    """The names that a value reads. A step's name, or a word such as `median`, may be one's too."""
    nodes = [node for part in parts for node in ast.walk(part)]
    steps = [
        *parts[1:],
        *(step for node in nodes if isinstance(node, ast.IfExp) for step in piped(node)[1:]),
    ]
    left_out = set(steps)
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    for call in calls:
        left_out.add(call.func)
        if operator := OPERATORS.get(_called_name(call) or ""):
            first = getattr(call.args[0], "id", None) if call.args else None
            takes_image = call not in steps and first != own_name
            settings = [
                *call.args[takes_image:],
                *(k.value for k in call.keywords if k.arg not in operator.images),
            ]
            words = _words_of(operator)
            left_out.update(each for each in settings if getattr(each, "id", None) in words)
    return {node.id for node in nodes if isinstance(node, ast.Name) and node not in left_out}


def _text(operand: Operand) -> str:
    """An operand's text as a part of a longer expression."""
    text = repr(operand)
    return text if text.replace(".", "").isidentifier() or text[0].isdigit() else f"({text})"


class Translator:
    def __init__(self, names: Collection[str]) -> None:
        self.names = names  # all that the text has, whether they have been reached or not
        self._has_names = set(names) != {"image"}
        self.images: dict[str, Named] = {}
        self.numbers: dict[str, Number] = {}
        self.instructions: list[Instruction] = []
        self.line: int | None = None
        self._operations = 0

    def _count(self) -> None:
        self._operations += 1
        if self._operations > limits.PIPELINE_STEPS:
            raise BadValue(f"a pipeline may have at most {limits.PIPELINE_STEPS} steps")

    def _add(self, work: Step | str, operands: Sequence[Operand], text: str) -> Named:
        result = f"#{len(self.instructions)}"
        self.instructions.append(Instruction(result, work, tuple(operands), self.line, text))
        return Named(result, text)

    def _is_image(self, node: ast.expr) -> bool:
        return any(
            (isinstance(each, ast.Name) and each.id in self.images)
            or (isinstance(each, ast.Call) and _called_name(each) in OPERATORS)
            for each in ast.walk(node)
        )

    def _unknown(self, name: str) -> BadValue:
        name = name[:100]
        if not self._has_names:
            hint = hints.for_step(name.lower())
            return BadValue(
                f"there is no operator {name.lower()!r}.{hint} `gpuops list` shows all."
            )
        twins = [each for each in self.names if each.casefold() == name.casefold()]
        hint = suggestion(twins[0] if twins else name, self.names) or hints.for_step(name.lower())
        return BadValue(f"the name {name!r} is unknown.{hint}")

    def lacks_image(self, node: ast.expr) -> bool:
        """Whether it is a step, which takes the image that comes before it."""
        name = _called_name(node)
        if not isinstance(node, ast.Call):
            return name is not None and getattr(node, "id", None) not in self.names
        operator = OPERATORS.get(name or "")
        if operator is None:
            return not (
                name in FUNCTIONS and (len(node.args) == FUNCTIONS[name] or self._is_image(node))
            )
        if any(keyword.arg == operator.positional[0] for keyword in node.keywords):
            return False
        first = node.args[0] if node.args else None
        if isinstance(first, ast.Name) and first.id not in self.names and self._has_names:
            takes_word = any(_takes_words(operator, each) for each in operator.positional[1:2])
            if not (takes_word or first.id.lower() in WORDS) or len(node.args) >= len(
                operator.positional
            ):
                raise self._unknown(first.id)
        return not (first and self._is_image(first))

    def _image(self, node: ast.expr) -> Named:
        found = self.value(node)
        if not isinstance(found, Named):
            raise BadValue(f"{quoted(node)} is a number, but an image is needed")
        return found

    def _operator(self, node: ast.expr, operator: Operator, image: Named | None) -> Named:
        first, parameters = operator.positional[0], operator.signature.parameters
        given = by_parameter(node, operator.name, operator.positional[bool(image) :])
        if image is None:
            image = self._image(given.pop(first))
        bar = given.get("threshold") if operator.name == "binarize" and len(given) == 1 else None
        if bar and self._is_image(bar) and getattr(bar, "id", None) not in _words_of(operator):
            return self._add(
                ">", [image, limit := self._image(bar)], f"{_text(image)} > {_text(limit)}"
            )
        arguments: dict[str, object] = {}
        for name, each in given.items():
            is_literal = (
                isinstance(each, ast.List | ast.Tuple | ast.Constant) or dotted_name(each) == "none"
            )
            is_word = getattr(each, "id", None) in _words_of(operator) or name == "which"
            if name in operator.extra_inputs and not is_literal:
                arguments[name] = self._image(each)
            elif self._is_image(each) and not is_word:
                raise BadType(f"{name} of {operator.name} cannot be an image, as {quoted(each)} is")
            else:
                arguments[name] = for_parameter(each, parameters.get(name), self.numbers)
        if operator.result != "measure":
            check_chains(operator, arguments)
        check_arguments(operator, arguments)
        step = Step(operator.function, arguments)
        return self._add(step, [image], f"{image} | {step}")

    def step(self, node: ast.expr, image: Named) -> Named:
        self._count()
        name = _called_name(node)
        if name is None:
            advice = (
                "put arithmetic in brackets or on a line of its own"
                if self._is_image(node) or isinstance(node, ast.Compare)
                else f"join steps with |, as in {EXAMPLE}"
            )
            raise BadValue(f"{quoted(node)} is not a step; {advice}")
        if name in OPERATORS:
            return self._operator(node, OPERATORS[name], image)
        if FUNCTIONS.get(name) == 1 and not getattr(node, "args", None):
            return self._add(name, [image], f"{name}({image})")
        if getattr(node, "id", None) in self.names:
            raise BadValue(f"{quoted(node)} is an image, and so cannot follow a |")
        raise self._unknown(getattr(node, "id", name))

    def _arithmetic(self, name: str, operands: Sequence[Operand]) -> Operand:
        if not any(isinstance(each, Named) for each in operands):
            return computed(name, *operands)
        if name in FUNCTIONS:
            text = f"{name}({', '.join(map(repr, operands))})"
        elif len(operands) == 1:
            text = ("-" if name == "negative" else "not ") + _text(operands[0])
        else:
            text = f" {name} ".join(map(_text, operands))
        return self._add(name, operands, text)

    def _joined(self, name: str, operands: Sequence[Operand]) -> Operand:
        found = operands[0]
        for operand in operands[1:]:
            self._count()
            found = self._arithmetic(name, [found, operand])
        return found

    def _call(self, node: ast.Call) -> Operand:
        name = _called_name(node) or ""
        if name in FUNCTIONS:
            if len(node.args) != FUNCTIONS[name] or node.keywords:
                raise BadType(f"{name} takes {FUNCTIONS[name]} argument(s), by position")
            operands = [self.value(each) for each in node.args]
            if name == "where" and not isinstance(operands[0], Named):
                raise BadType("the condition of where must be an image")
            return self._arithmetic(name, operands)
        if name not in OPERATORS:
            raise self._unknown(name) if name else BadValue(f"{quoted(node)} is not a step")
        if self.lacks_image(node):
            raise BadValue(f"{quoted(node)} needs an image as its first argument, or before a |")
        return self._operator(node, OPERATORS[name], None)

    def value(self, node: ast.expr) -> Operand:
        head, *steps = piped(node)
        if steps:
            found = self._image(head)
            for step in steps:
                found = self.step(step, found)
            return found
        if isinstance(node, ast.Name) and node.id in self.images:
            return self.images[node.id]
        if isinstance(node, ast.Name | ast.Constant):
            number = literal(node, self.numbers)
            if isinstance(number, int | float):
                return checks.pixel_value("a number", number) + 0
            if isinstance(node, ast.Name):
                raise self._unknown(node.id)
        self._count()
        match node:
            case ast.Call():
                return self._call(node)
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return self._arithmetic(_SIGNS[type(sign)], [self.value(left), self.value(right)])
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.value(operand)
            case ast.UnaryOp(ast.USub() | ast.Not() as sign, operand):
                name = "not" if isinstance(sign, ast.Not) else "negative"
                return self._arithmetic(name, [self.value(operand)])
            case ast.BoolOp(sign, parts):
                return self._joined(_SIGNS[type(sign)], [self.value(each) for each in parts])
            case ast.Compare(left, signs, rights) if all(type(each) in _SIGNS for each in signs):
                sides = [self.value(each) for each in (left, *rights)]
                pairs = zip(signs, sides, sides[1:], strict=False)
                return self._joined(
                    "and", [self._arithmetic(_SIGNS[type(s)], pair) for s, *pair in pairs]
                )
        hint = _OTHER_SIGNS.get(type(getattr(node, "op", node)), "")
        raise BadValue(f"{quoted(node)} is not a step, nor arithmetic that a recipe knows{hint}")
