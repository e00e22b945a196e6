import dataclasses
import json
from typing import Any

import click

from gpuops.backends.choice import Choice, choosing
from gpuops.cli.common import backend_option, integers, parsed
from gpuops.core import limits
from gpuops.files.cluster import connected

_EXAMPLES = """\b
Examples:
  gpuops run "median_filter(size=5) | lulu.lower(n=30)" photos/ out/
  gpuops run "white_tophat(footprint=disk(7)) | binarize" "scans/**/*.tif" out/ --format png
  gpuops run "gaussian_filter(sigma=2)" stacks/ out/ --volume --dtype float32 --resume
  gpuops run @steps.txt slide.svs slide.ome.zarr --memory-limit 500MB
"""


def _devices(context: click.Context, option: click.Parameter, text: str | None) -> object:
    return "all" if text and text.strip().lower() == "all" else integers(context, option, text)


@click.command(epilog=_EXAMPLES)
@click.argument("pipeline")
@click.argument("inputs", nargs=-1, required=True)
@click.argument("output_folder")
@backend_option
@click.option(
    "--format",
    metavar="NAME",
    help="png, jpeg, tiff, ome-tiff, zarr, ome-zarr, bmp, webp or npy. By default each input's.",
)
@click.option(
    "--dtype",
    metavar="NAME",
    help="Round and clip to this, such as uint16. By default each input's depth.",
)
@click.option("--volume", is_flag=True, help="Filter along Z too.")
@click.option(
    "--axes", metavar="LETTERS", help="Such as ZCYX, for files that do not name their axes."
)
@click.option("--indices", is_flag=True, help="Work on a palette's classes, and keep the palette.")
@click.option("--overwrite", is_flag=True, help="Replace existing results.")
@click.option("--resume", is_flag=True, help="Finish a job that was cut short.")
@click.option(
    "--max-pixels",
    type=int,
    help="Fail larger files without decoding them. By default 2^30, for those decoded whole.",
)
@click.option(
    "--memory-limit",
    metavar="SIZE",
    help="Such as 2GB, beyond a fixed base. Larger images are tiled.",
)
@click.option(
    "--devices", metavar="LIST", callback=_devices, help="The GPUs to use: all, or such as 0,2."
)
@click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
@click.option(
    "--workers", type=click.IntRange(1, limits.THREADS), help="Start a local Dask cluster."
)
@click.option("--quiet", "-q", is_flag=True, help="Print failures and notes only.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def command(
    pipeline: str,
    inputs: tuple[str, ...],
    output_folder: str,
    backend: str | None,
    scheduler: str | None,
    workers: int | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Run PIPELINE, or the steps in @FILE, on images given as folders, globs or paths."""
    if scheduler and workers:
        raise click.UsageError("give either --scheduler or --workers")
    steps = parsed(pipeline)
    with (
        connected(scheduler, workers) as client,
        choosing(Choice(backend or (None if client else "auto"))),
    ):
        report = steps.run(inputs, output_folder, client=client, progress=not quiet, **options)
    for path, cause in report.failed.items():
        click.echo(f"failed: {path}: {cause}", err=True)
    *remarks, summary = str(report).splitlines()
    for remark in remarks:
        click.echo(remark, err=True)
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(report) | {"ok": report.ok}, indent=2))
    elif not quiet:
        click.echo(summary)
    raise SystemExit(0 if report.ok else 1)
