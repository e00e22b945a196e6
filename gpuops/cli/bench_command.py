import functools
import glob
import itertools
import json
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import click
from tqdm import tqdm

from gpuops.backends.registry import available_backends, backend_names, fault_of, get_backend
from gpuops.benchmark import timing
from gpuops.benchmark.chart import catalogue_chart, chart
from gpuops.benchmark.jobs import JobTiming, timed_job
from gpuops.benchmark.timing import Timing
from gpuops.cli.common import (
    SIMULATED,
    duration,
    integers,
    parsed,
    print_table,
    set_option,
    with_option,
    with_settings,
)
from gpuops.core import checks
from gpuops.core.dtypes import checked_dtype
from gpuops.core.layout import check_output_size
from gpuops.operators.declaration.record import OPERATORS

_EXAMPLES = """\b
Examples:
  gpuops bench
  gpuops bench "median_filter(size=5) | canny" --shape 64,512,512 --axes 1,2 --dtype float32
  gpuops bench @cells.txt "plate/*_w1.tif" --with actin="plate/*_w2.tif" --sample 20
  gpuops bench --all --json --chart speed.png
  gpuops bench --all median resize
"""


def _speed(found: Timing | JobTiming) -> str:
    return "meaningless" if found.simulated else f"{found.megapixels_per_second:,.2f}"


def _row(found: Timing) -> dict[str, str]:
    return {
        "pipeline": found.pipeline,
        "backend": found.backend,
        "dtype": found.dtype,
        "shape": "x".join(map(str, found.shape)),
        "first call": duration(found.first_call),
        "transfer": duration(found.transfer) if found.transfer else "",
        "steady": duration(found.steady),
        "megapixels/s": _speed(found),
    }


def _pays_from(found: Timing) -> str:
    if found.pays_from:
        return f"{found.pays_from:,} px"
    return "not here" if found.transfer and not found.simulated else ""


def _print_table(timings: Sequence[Timing], knows_break_even: bool) -> None:
    rows = [_row(found) for found in timings]
    if knows_break_even:
        rows = [_row(found) | {"GPU pays from": _pays_from(found)} for found in timings]
    _print_rows(rows, timings)


def _job_row(found: JobTiming) -> dict[str, str]:
    return {
        "pipeline": found.pipeline,
        "backend": found.backend,
        "bottleneck": found.bottleneck or "",
        "files": str(found.files),
        "first run": duration(found.first_run),
        "steady": duration(found.seconds),
        "megapixels/s": _speed(found),
    }


def _print_rows(rows: Sequence[dict[str, str]], timings: Sequence[Timing | JobTiming]) -> None:
    print_table([list(rows[0]), *(list(row.values()) for row in rows)], text_columns=3)
    for name in dict.fromkeys(found.backend for found in timings if found.simulated):
        click.echo(f"{name} is a {SIMULATED}")


def _print_json(timings: Sequence[Timing | JobTiming]) -> None:
    def fields(found: Timing | JobTiming) -> dict[str, object]:
        speed = None if found.simulated else found.megapixels_per_second
        return found._asdict() | {"megapixels_per_second": speed}

    click.echo(json.dumps([fields(found) for found in timings], indent=2))


def _time_catalogue(words: Sequence[str], pixels: int, targets: Sequence[str]) -> list[Timing]:
    cases = timing.catalogue_cases(words, math.isqrt(pixels), targets)
    if not cases:
        raise ValueError(f"no operator's name has {' or '.join(map(repr, words))} in it")
    return [case() for case in tqdm(cases, leave=False, disable=None)]


def _is_input(word: str) -> bool:
    """Whether a word names files. A folder that is named like an operator needs a slash."""
    return word not in OPERATORS and (os.path.exists(word) or bool(glob.glob(word, recursive=True)))


def _time_jobs(jobs: Sequence[Callable[[], JobTiming]], as_json: bool) -> None:
    timings = [job() for job in tqdm(jobs, leave=False, disable=None)]
    for path, cause in {k: v for each in timings for k, v in each.failed.items()}.items():
        click.echo(f"failed: {path}: {cause}", err=True)
    if as_json:
        _print_json(timings)
    else:
        _print_rows(list(map(_job_row, timings)), timings)


def _name_left_out(chosen: Sequence[str]) -> None:
    families = {
        get_backend(each).name.partition(":")[0] for each in chosen if each != timing.PORTABLE
    }
    for name in backend_names():
        if name not in families:
            why = fault_of(name) or "it is not among those of --backend"
            click.echo(f"left out: {name}: {why}", err=True)


@click.command(epilog=_EXAMPLES)
@click.argument("pipelines", nargs=-1, metavar="[PIPELINES]... [INPUTS]...")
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
    help="By default all that work, and on made-up images also portable. May be repeated.",
)
@with_option
@set_option
@click.option(
    "--sample",
    type=click.IntRange(1),
    default=64,
    show_default=True,
    metavar="N",
    help="Of the INPUTS, time only N, evenly chosen.",
)
@click.option(
    "--format", metavar="NAME", help="Of the results for INPUTS. By default each input's."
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
    others: dict[str, str],
    settings: dict[str, Any],
    sample: int,
    format: str | None,
    as_json: bool,
    chart_path: str | None,
) -> None:
    """Time the backends on built-in cases or your PIPELINES, as whole jobs if there are INPUTS."""
    first, *later = (checks.integer("shape", length, 1) for length in shape)
    check_output_size(first, later)
    inputs = [] if everything else list(filter(_is_input, pipelines))
    if everything and (axes or dtype):
        raise click.UsageError("--all chooses the axes and dtypes itself")
    if inputs and (axes or dtype or chart_path):
        raise click.UsageError("--axes, --dtype and --chart are for made-up images, not for INPUTS")
    if others and not inputs:
        raise click.UsageError("--with needs INPUTS, to pair its files with")
    if format and not inputs:
        raise click.UsageError("--format needs INPUTS, since made-up images are not written")
    texts = [] if everything else [word for word in pipelines if word not in inputs]
    chains = [with_settings(parsed(text), settings) for text in texts or timing.BUILT_IN]
    working = backends or available_backends()
    _name_left_out(working)
    if inputs:
        pairs = itertools.product(chains, working)
        job = functools.partial(timed_job, others=others, sample=sample, format=format)
        _time_jobs([functools.partial(job, each, inputs, name) for each, name in pairs], as_json)
        return
    if everything:
        timings = _time_catalogue(pipelines, math.prod(shape), working)
    else:
        targets = backends or (*working, timing.PORTABLE)
        array = timing.sample(shape, checked_dtype("dtype", dtype or "uint8"))
        running = timing.compare(chains, array, axes, targets)
        timings = list(tqdm(running, total=len(chains) * len(targets), leave=False, disable=None))
    if as_json:
        _print_json(timings)
    else:
        _print_table(timings, knows_break_even=not everything)
    if chart_path:
        (catalogue_chart if everything else chart)(timings).savefig(chart_path, dpi=130)
