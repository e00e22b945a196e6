import json
import math
from collections.abc import Sequence

import click
from tqdm import tqdm

from gpuops.backends.registry import available_backends
from gpuops.benchmark import timing
from gpuops.benchmark.chart import catalogue_chart, chart
from gpuops.benchmark.timing import Timing
from gpuops.cli.common import SIMULATED, duration, integers, parsed, print_table
from gpuops.core import checks
from gpuops.core.dtypes import checked_dtype
from gpuops.core.layout import check_output_size

_EXAMPLES = """\b
Examples:
  gpuops bench
  gpuops bench "median_filter(size=5) | canny" --shape 64,512,512 --axes 1,2 --dtype float32
  gpuops bench --all --json --chart speed.png
  gpuops bench --all median resize
"""


def _row(found: Timing) -> dict[str, str]:
    return {
        "pipeline": found.pipeline,
        "backend": found.backend,
        "dtype": found.dtype,
        "shape": "x".join(map(str, found.shape)),
        "first call": duration(found.first_call),
        "transfer": duration(found.transfer) if found.transfer else "",
        "steady": duration(found.steady),
        "megapixels/s": "meaningless" if found.simulated else f"{found.megapixels_per_second:,.2f}",
    }


def _pays_from(found: Timing) -> str:
    if found.pays_from:
        return f"{found.pays_from:,} px"
    return "not here" if found.transfer and not found.simulated else ""


def _print_table(timings: Sequence[Timing], knows_break_even: bool) -> None:
    rows = [_row(found) for found in timings]
    if knows_break_even:
        rows = [_row(found) | {"GPU pays from": _pays_from(found)} for found in timings]
    print_table([list(rows[0]), *(list(row.values()) for row in rows)], text_columns=3)
    for name in dict.fromkeys(found.backend for found in timings if found.simulated):
        click.echo(f"{name} is a {SIMULATED}")


def _print_json(timings: Sequence[Timing]) -> None:
    def fields(found: Timing) -> dict[str, object]:
        speed = None if found.simulated else found.megapixels_per_second
        return found._asdict() | {"megapixels_per_second": speed}

    click.echo(json.dumps([fields(found) for found in timings], indent=2))


def _time_catalogue(words: Sequence[str], pixels: int, targets: Sequence[str]) -> list[Timing]:
    cases = timing.catalogue_cases(words, math.isqrt(pixels), targets)
    if not cases:
        raise ValueError(f"no operator's name has {' or '.join(map(repr, words))} in it")
    return [case() for case in tqdm(cases, leave=False, disable=None)]


@click.command(epilog=_EXAMPLES)
@click.argument("pipelines", nargs=-1)
@click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Time every operator in several dtypes and shapes, or those named in place of PIPELINES.",
)
@click.option("--shape", default="2048,2048", show_default=True, callback=integers)
@click.option(
    "--axes", metavar="AXES", callback=integers, help="The filtered axes. By default all."
)
@click.option("--dtype", help="By default uint8.")
@click.option(
    "--backend",
    "backends",
    metavar="NAME",
    multiple=True,
    help="By default all that work, and without --all also portable. May be repeated.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with times in seconds.")
@click.option(
    "--chart", "chart_path", type=click.Path(dir_okay=False), help="Draw a chart to this file."
)
def command(
    pipelines: tuple[str, ...],
    everything: bool,
    shape: tuple[int, ...],
    axes: tuple[int, ...] | None,
    dtype: str | None,
    backends: tuple[str, ...],
    as_json: bool,
    chart_path: str | None,
) -> None:
    """Time the backends on built-in cases, or on your PIPELINES."""
    first, *others = (checks.integer("shape", length, 1) for length in shape)
    check_output_size(first, others)
    if everything and (axes or dtype):
        raise click.UsageError("--all chooses the axes and dtypes itself")
    if everything:
        timings = _time_catalogue(pipelines, math.prod(shape), backends or available_backends())
    else:
        chains = [parsed(text) for text in pipelines or timing.BUILT_IN]
        targets = backends or (*available_backends(), timing.PORTABLE)
        array = timing.sample(shape, checked_dtype("dtype", dtype or "uint8"))
        running = timing.compare(chains, array, axes, targets)
        timings = list(tqdm(running, total=len(chains) * len(targets), leave=False, disable=None))
    if as_json:
        _print_json(timings)
    else:
        _print_table(timings, knows_break_even=not everything)
    if chart_path:
        (catalogue_chart if everything else chart)(timings).savefig(chart_path, dpi=130)
