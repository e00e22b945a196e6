"""Options and output that several commands share."""

import os
import re
from collections.abc import Sequence
from typing import Any

import click

from gpuops.backends.choice import current_choice
from gpuops.core import limits
from gpuops.pipeline import Pipeline
from gpuops.pipelines.parsing import text_in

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


def parsed(text: str) -> Pipeline:
    """A pipeline, or after an @ the name of a file that holds one."""
    if text.startswith("@"):
        with open(os.path.expanduser(text[1:]), "rb") as file:
            text = text_in(file.read(4 * limits.PIPELINE_CHARACTERS + 8))
    return Pipeline.parse(text)


def check_not_input(image: str | None, *outputs: str | None) -> None:
    for output in outputs:
        if image and output and os.path.exists(output) and os.path.samefile(image, output):
            raise ValueError(f"the output {output!r} would replace the input")


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def print_table(rows: Sequence[Sequence[Any]], text_columns: int = 1) -> None:
    """Text to the left, and figures to the right."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            f"{cell!s:{'<' if at < text_columns else '>'}{widths[at]}}"
            for at, cell in enumerate(row)
        )
        click.echo("  ".join(cells).rstrip())
