"""Options and output that several commands share."""

import functools
import os
import re
import runpy
import sys
import traceback
from collections.abc import Sequence
from typing import Any

import click

from gpuops.backends.choice import current_choice
from gpuops.core import limits
from gpuops.core.errors import suggestion
from gpuops.pipeline import Pipeline
from gpuops.pipelines.text.lines import syntax_of, text_in
from gpuops.pipelines.text.literals import literal

SIMULATED = "simulated device: its times are meaningless"


def _backend(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    return name.strip().lower() if name else current_choice().name


backend_option = click.option(
    "--backend",
    metavar="NAME",
    callback=_backend,
    help="numpy, cupy, cupy:1 or a plug-in. By default GPUOPS_BACKEND, or the GPU if one works.",
)


def integers(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[int, ...] | None:
    """Reads "8,64", "512x512" and "(1, 2)"."""
    if text is None:
        return None
    try:
        return tuple(map(int, re.split(r"\s*[,xX\s]\s*", text.strip("()[], "))))
    except ValueError:
        raise click.BadParameter(f"{text!r} must be whole numbers, joined by commas") from None


def _compiled(path: str, name: str) -> Pipeline:
    """A pipeline from a Python file, which runs with its folder first on the import path."""
    sys.path.insert(0, os.path.dirname(os.path.abspath(path)))
    try:
        names = runpy.run_path(path, run_name="gpuops_recipe")
    except OSError:
        raise
    except Exception as error:  # the user's code may raise anything
        lines = [
            at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == path
        ]
        where = f", line {lines[-1]}" if lines else ""
        raise ValueError(f"{path}{where}: {type(error).__name__}: {error}") from None
    known = [key for key, each in names.items() if isinstance(each, Pipeline)]
    if name not in known:
        hint = "; put @gpuops.compile before it" if name in names else f".{suggestion(name, known)}"
        raise ValueError(f"{path} has no pipeline {name!r}{hint}")
    return names[name]


def parsed(text: str, measured: Sequence[str] = ()) -> Pipeline:
    """A pipeline, or after an @ the name of a file that holds one, or FILE.py:NAME."""
    if found := re.fullmatch(r"@?([^\n|#]+\.py):(\w+)", text.strip()):
        return _compiled(os.path.expanduser(found[1]), found[2])
    if re.fullmatch(r"@?\S+\.py", text.strip()):
        raise ValueError(f"name a compiled function of that file, as in {text.lstrip('@')}:cells")
    if text.startswith("@"):
        with open(os.path.expanduser(text[1:]), "rb") as file:
            text = text_in(file.read(4 * limits.PIPELINE_CHARACTERS + 8))
    return Pipeline._parsed(text, measured)


def _pairs(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in given:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name.isidentifier() and value) or name in found:
            raise click.BadParameter(f"{text!r} must be {option.metavar}, and each name only once")
        found[name] = value
    return found


def _settings(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, object]:
    return {
        name: literal(syntax_of(text), {}) for name, text in _pairs(context, option, given).items()
    }


with_option = click.option(
    "--with",
    "others",
    metavar="NAME=PATH",
    multiple=True,
    callback=_pairs,
    help="A further input: one file for all, or a folder or a glob that pairs with the inputs.",
)
set_option = click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_settings,
    help="A setting of a compiled function.",
)


def with_settings(pipeline: Pipeline, settings: dict[str, Any]) -> Pipeline:
    return Pipeline(functools.partial(pipeline, **settings))


def check_not_input(image: str | None, *outputs: str | None) -> None:
    for output in outputs:
        if image and output and os.path.exists(output) and os.path.samefile(image, output):
            raise ValueError(f"the output {output!r} would replace the input")


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def print_table(rows: Sequence[Sequence[Any]], text_columns: int = 1) -> None:
    """Print rows in columns, with text to the left and figures to the right."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            f"{cell!s:{'<' if at < text_columns else '>'}{widths[at]}}"
            for at, cell in enumerate(row)
        )
        click.echo("  ".join(cells).rstrip())
