import json

import click
from tqdm import tqdm

from gpuops.backends.registry import available_backends
from gpuops.benchmark import timing
from gpuops.benchmark.chart import chart
from gpuops.cli.common import SIMULATED, duration, integers, print_table
from gpuops.core import checks
from gpuops.core.dtypes import checked_dtype
from gpuops.core.layout import check_output_size
from gpuops.pipeline import Pipeline

_EXAMPLES = """\b
Examples:
  gpuops bench
  gpuops bench "median_filter(size=5) | canny" --shape 64,512,512 --axes 1,2 --dtype float32
  gpuops bench --json --chart speed.png
"""


def _row(found: timing.Timing) -> tuple[str, ...]:
    pays = "not here" if found.transfer else ""
    if found.pays_from:
        pays = f"{found.pays_from:,} px"
    times = (
        duration(found.first_call),
        duration(found.transfer) if found.transfer else "",
        duration(found.steady),
    )
    speed = (
        ("meaningless", "") if found.simulated else (f"{found.megapixels_per_second:,.2f}", pays)
    )
    return found.pipeline, found.backend, "x".join(map(str, found.shape)), *times, *speed


@click.command(epilog=_EXAMPLES)
@click.argument("pipelines", nargs=-1)
@click.option("--shape", default="2048,2048", show_default=True, callback=integers)
@click.option(
    "--axes", metavar="AXES", callback=integers, help="The filtered axes. By default all."
)
@click.option("--dtype", default="uint8", show_default=True)
@click.option(
    "--backend",
    "backends",
    metavar="NAME",
    multiple=True,
    help="By default all that work, and portable. May be repeated.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with times in seconds.")
@click.option(
    "--chart", "chart_path", type=click.Path(dir_okay=False), help="Draw a chart to this file."
)
def command(
    pipelines: tuple[str, ...],
    shape: tuple[int, ...],
    axes: tuple[int, ...] | None,
    dtype: str,
    backends: tuple[str, ...],
    as_json: bool,
    chart_path: str | None,
) -> None:
    """Time the backends on built-in cases, or on your PIPELINES."""
    parsed = [Pipeline.parse(text) for text in pipelines or timing.BUILT_IN]
    targets = backends or (*available_backends(), timing.PORTABLE)
    check_output_size(
        checks.integer("shape", shape[0], 1), [checks.integer("shape", n, 1) for n in shape[1:]]
    )
    running = timing.compare(
        parsed, timing.sample(shape, checked_dtype("dtype", dtype)), axes, targets
    )
    timings = list(tqdm(running, total=len(parsed) * len(targets), leave=False, disable=None))
    if as_json:
        speeds = (None if found.simulated else found.megapixels_per_second for found in timings)
        click.echo(
            json.dumps(
                [
                    found._asdict() | {"megapixels_per_second": speed}
                    for found, speed in zip(timings, speeds, strict=True)
                ],
                indent=2,
            )
        )
    else:
        header = (
            "pipeline",
            "backend",
            "shape",
            "first call",
            "transfer",
            "steady",
            "megapixels/s",
            "GPU pays from",
        )
        print_table([header, *map(_row, timings)], text_columns=2)
        for name in dict.fromkeys(found.backend for found in timings if found.simulated):
            click.echo(f"{name} is a {SIMULATED}")
    if chart_path:
        chart(timings).savefig(chart_path, dpi=130)
