import functools
from typing import Any

import click

from gpuops.cli.common import parsed, with_settings
from gpuops.cli.jobs import carry_out, job_options

_EXAMPLES = """\b
Examples:
  gpuops run "median_filter(size=5) | lulu.lower(n=30)" photos/ out/
  gpuops run "white_tophat(footprint=disk(7)) | binarize" "scans/**/*.tif" out/ --format png
  gpuops run "gaussian_filter(sigma=2)" stacks/ out/ --volume --dtype float32 --resume
  gpuops run @steps.txt slide.svs slide.ome.zarr --memory-limit 500MB
  gpuops run "inputs image, flat; image / flat" scans/ even/ --with flat=flat.tif
"""


@click.command(epilog=_EXAMPLES)
@click.argument("pipeline")
@click.argument("inputs", nargs=-1, required=True)
@click.argument("output_folder")
@click.option(
    "--format",
    metavar="NAME",
    help="Such as png, jpeg, tiff, ome-tiff, ome-zarr, nifti or npy. By default each input's.",
)
@click.option(
    "--dtype",
    metavar="NAME",
    help="Round and clip to this, such as uint16. By default each input's depth.",
)
@job_options
def command(pipeline: str, inputs: tuple[str, ...], output_folder: str, **options: Any) -> None:
    """Run PIPELINE, @FILE or FILE.py:NAME on images given as folders, globs or paths."""
    steps = with_settings(parsed(pipeline), options.pop("settings"))
    carry_out(functools.partial(steps.run, inputs, output_folder), **options)
