"""The benchmark's charts."""

import collections
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from gpuops.benchmark.timing import Timing
from gpuops.core.figures import new_figure


def chart(timings: Sequence[Timing]) -> Any:
    """Bars of speed on a log axis. Simulated devices, whose times mean nothing, are left out."""
    real = [timing for timing in timings if not timing.simulated]
    pipelines = list(dict.fromkeys(timing.pipeline for timing in real))
    backends = list(dict.fromkeys(timing.backend for timing in real))
    figure = new_figure(9, 1.2 + 0.3 * len(real))
    axis = figure.subplots()
    thickness = 0.8 / max(len(backends), 1)
    for number, backend in enumerate(backends):
        own = [timing for timing in real if timing.backend == backend]
        places = [pipelines.index(t.pipeline) - 0.4 + (number + 0.5) * thickness for t in own]
        bars = axis.barh(
            places, [t.megapixels_per_second for t in own], thickness, label=backend, log=True
        )
        axis.bar_label(
            bars,
            [
                f"{t.megapixels_per_second:,.{0 if t.megapixels_per_second >= 10 else 2}f}"
                for t in own
            ],
            padding=3,
            fontsize=8,
        )
    axis.set_yticks(range(len(pipelines)), [text[:60] for text in pipelines], fontsize=9)
    axis.invert_yaxis()
    axis.margins(x=0.1)
    axis.set_xlabel("megapixels per second, without transfers")
    axis.spines[["top", "right"]].set_visible(False)
    if backends:
        figure.legend(loc="outside upper right", ncols=len(backends), frameon=False)
    if len(real) < len(timings):
        axis.set_title("simulated devices are left out", fontsize=9, loc="left")
    return figure


def dot_chart(dots: Iterable[tuple[str, str, float]], label: str) -> Any:
    """A dot for each (call, series, value), on a log axis, with a row for each operator."""
    rows = collections.defaultdict(list)
    by_series = collections.defaultdict(list)
    for call, series, value in dots:
        row = "pipelines" if "|" in call else call.partition("(")[0]
        rows[row].append(value)
        by_series[series].append((row, value))
    names = sorted(rows, key=lambda row: statistics.geometric_mean(rows[row]))
    figure = new_figure(8, 1 + 0.17 * len(names))
    axis = figure.subplots()
    for series, found in by_series.items():
        places = [names.index(row) for row, _ in found]
        axis.semilogx([value for _, value in found], places, "o", ms=4, alpha=0.6, label=series)
    axis.set_yticks(range(len(names)), names, fontsize=8)
    axis.set_xlabel(label)
    axis.xaxis.set_major_formatter("{x:,g}")
    axis.margins(y=0.01)
    axis.grid(alpha=0.2)
    if by_series:
        figure.legend(loc="outside upper right", ncols=min(len(by_series), 5), frameon=False)
    return figure


def catalogue_chart(timings: Sequence[Timing]) -> Any:
    dots = [(t.pipeline, t.backend, t.megapixels_per_second) for t in timings if not t.simulated]
    return dot_chart(dots, "megapixels per second, without transfers; a dot for each call")
