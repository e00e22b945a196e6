import contextlib
import functools
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click
import numpy as np
from tqdm import tqdm

from gpuops.backends.choice import use_backend
from gpuops.backends.registry import get_backend
from gpuops.benchmark import catalogue, timing
from gpuops.cli.common import backend_option, duration, parsed
from gpuops.core.dtypes import checked_dtype
from gpuops.pipeline import Pipeline

_EXAMPLES = """\b
Examples:
  gpuops warm "median_filter(5) | binarize(otsu)" --dtype uint16
  gpuops warm @steps.txt --volume --backend cupy
  gpuops warm
"""
# Large images take other kernels than small ones: tables, strips and tiles.
_SMALL_SIDE, _LARGE_SIDE = 128, 1024
_DEPTH = 8

Trial = Callable[[], object]


def _layouts(side: int, volume: bool) -> dict[str, tuple[int, ...]]:
    """Shapes by their axes, as files have them."""
    stacks = {"ZYX": (_DEPTH, side // 2, side // 2), "TZCYX": (2, _DEPTH, 2, side // 4, side // 4)}
    return stacks if volume else {"YX": (side, side), "YXS": (side, side, 3), **stacks}


def _try_as_job(
    pipeline: Pipeline, axes: str, shape: tuple[int, ...], dtype: np.dtype[Any], volume: bool
) -> None:
    """Run a sample as a job, which has kernels of its own to cast, label and measure."""
    with tempfile.TemporaryDirectory(prefix="gpuops-") as folder:
        sample, result, table = (os.path.join(folder, n) for n in ("in.npy", "out", "out.csv"))
        np.save(sample, timing.sample(shape, dtype))
        options: dict[str, Any] = {"axes": axes, "volume": volume}
        options["others"] = dict.fromkeys(pipeline.inputs[1:], sample)
        for cause in pipeline.run(sample, result, format="tiff", **options).failed.values():
            raise ValueError(cause)
        with contextlib.suppress(ValueError):  # unless the steps give a mask or labels
            pipeline.measure(sample, table, **options)


def _try_on_array(
    pipeline: Pipeline, axes: str, shape: tuple[int, ...], dtype: np.dtype[Any], volume: bool
) -> None:
    filtered = tuple(axes.index(letter) for letter in ("ZYX" if volume else "YX"))
    pipeline(*[timing.sample(shape, dtype)] * len(pipeline.inputs), axes=filtered)


def _pipeline_trials(
    pipeline: Pipeline, dtypes: Sequence[np.dtype[Any]], side: int, volume: bool
) -> Iterator[Trial]:
    for dtype in dtypes:
        for axes, shape in _layouts(side, volume).items():
            for attempt in (_try_as_job, _try_on_array):
                yield functools.partial(attempt, pipeline, axes, shape, dtype, volume)


def _catalogue_trials(dtypes: Sequence[np.dtype[Any]], side: int) -> Iterator[Trial]:
    def attempt(call: catalogue.Call) -> object:
        # A warning about a sample call would tell the user nothing.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return call.run(*call.images(timing.picture))

    unwanted = set(catalogue.DTYPES) - {dtype.name for dtype in dtypes}
    for call in catalogue.calls(side, timing.picture):
        if call.dtype not in unwanted:
            yield functools.partial(attempt, call)


def _carry_out(trials: Sequence[Trial]) -> int:
    """Run the trials, and count those that ran.

    Steps may suit only some, such as those in colour.
    """
    refusals = []
    for trial in tqdm(trials, unit="call", leave=False, disable=None):
        try:
            trial()
        except (ValueError, TypeError) as error:
            refusals.append(error)
    if len(refusals) == len(trials):
        raise refusals[0]
    return len(trials) - len(refusals)


@click.command(epilog=_EXAMPLES)
@click.argument("pipeline", required=False)
@click.option(
    "--dtype",
    "dtype_names",
    metavar="NAME",
    multiple=True,
    help=f"Of the inputs. By default {', '.join(catalogue.DTYPES)}. May be repeated.",
)
@click.option("--volume", is_flag=True, help="For a PIPELINE that filters along Z too.")
@backend_option
def command(
    pipeline: str | None, dtype_names: tuple[str, ...], volume: bool, backend: str | None
) -> None:
    """Compile ahead what PIPELINE needs, or the usual calls of every operator."""
    start = time.perf_counter()
    dtypes = [checked_dtype("dtype", name) for name in dtype_names or catalogue.DTYPES]
    if pipeline is None and (volume or not set(map(str, dtypes)) <= set(catalogue.DTYPES)):
        raise click.UsageError("--volume, and dtypes other than the defaults, need a PIPELINE")
    steps = None if pipeline is None else parsed(pipeline)
    chosen = get_backend(backend or "auto")
    trials: list[Trial] = []
    for side in [_SMALL_SIDE] if chosen.simulated else [_SMALL_SIDE, _LARGE_SIDE]:
        if steps is None:
            trials += _catalogue_trials(dtypes, side)
        else:
            trials += _pipeline_trials(steps, dtypes, side, volume)
    with use_backend(backend or "auto"):
        count = _carry_out(trials)
    took = duration(time.perf_counter() - start)
    click.echo(f"{chosen.name}: the kernels of {count} calls are ready, after {took}")
