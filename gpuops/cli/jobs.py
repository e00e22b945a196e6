"""What the commands that work through files share."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, TypeVar

import click

from gpuops.backends.choice import Choice, choosing
from gpuops.cli.common import backend_option, integers, set_option, with_option
from gpuops.core import limits
from gpuops.jobs.cluster import connected
from gpuops.jobs.report import Report

F = TypeVar("F", bound=Callable[..., Any])


def _devices(context: click.Context, option: click.Parameter, text: str | None) -> object:
    return "all" if text and text.strip().lower() == "all" else integers(context, option, text)


_OPTIONS = (
    with_option,
    set_option,
    click.option(
        "--sample", type=click.IntRange(1), metavar="N", help="Do only N inputs, evenly chosen."
    ),
    backend_option,
    click.option("--volume", is_flag=True, help="Filter along Z too."),
    click.option(
        "--axes", metavar="LETTERS", help="Such as ZCYX, for files that do not name their axes."
    ),
    click.option(
        "--indices", is_flag=True, help="Work on a palette's classes, and keep the palette."
    ),
    click.option("--stack", metavar="Z|T", help="Take numbered files as the slices of one input."),
    click.option("--overwrite", is_flag=True, help="Replace existing results."),
    click.option("--resume", is_flag=True, help="Finish a job that was cut short."),
    click.option(
        "--max-pixels",
        type=int,
        help="Fail larger files without decoding them. By default 2^30, for those decoded whole.",
    ),
    click.option(
        "--memory-limit",
        metavar="SIZE",
        help="Such as 2GB, beyond a fixed base. Larger images are tiled.",
    ),
    click.option(
        "--devices", metavar="LIST", callback=_devices, help="The GPUs to use: all, or such as 0,2."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler."),
    click.option(
        "--workers", type=click.IntRange(1, limits.THREADS), help="Start a local Dask cluster."
    ),
    click.option(
        "--profile", is_flag=True, help="Say where the time went, and name the bottleneck."
    ),
    click.option("--quiet", "-q", is_flag=True, help="Print failures and notes only."),
    click.option("--json", "as_json", is_flag=True, help="Print the report as JSON."),
)


def job_options(command: F) -> F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def carry_out(
    job: Callable[..., Report],
    backend: str | None,
    scheduler: str | None,
    workers: int | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Prints the report, and exits."""
    if scheduler and workers:
        raise click.UsageError("give either --scheduler or --workers")
    with (
        connected(scheduler, workers) as client,
        choosing(Choice(backend or (None if client else "auto"))),
    ):
        report = job(client=client, progress=not quiet, **options)
    for path, cause in report.failed.items():
        click.echo(f"failed: {path}: {cause}", err=True)
    *remarks, summary = str(report).splitlines()
    for remark in remarks:
        click.echo(remark, err=True)
    if as_json:
        derived = {"bottleneck": report.bottleneck, "ok": report.ok}
        click.echo(json.dumps(dataclasses.asdict(report) | derived, indent=2))
    elif not quiet:
        click.echo(summary)
    raise SystemExit(0 if report.ok else 1)
