"""Times whole jobs on the user's files: reading, computing and writing."""

import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuops.backends.choice import use_backend
from gpuops.backends.registry import get_backend
from gpuops.benchmark.timing import PORTABLE
from gpuops.core.errors import BadValue
from gpuops.jobs.report import Report
from gpuops.pipeline import Pipeline


class JobTiming(NamedTuple):
    pipeline: str
    backend: str
    files: int
    megapixels: float
    first_run: float  # seconds, with compiling or loading the kernels
    seconds: float
    profile: dict[str, float] | None
    bottleneck: str | None
    simulated: bool
    failed: dict[str, str]

    @property
    def megapixels_per_second(self) -> float:
        return self.megapixels / self.seconds


def timed_job(pipeline: Pipeline, inputs: Sequence[str], target: str, **options: Any) -> JobTiming:
    """Time a job that writes to a temporary folder. The options are those of `Pipeline.run`.

    A profile slows a GPU, and so has its own run.
    """
    name = "numpy" if target == PORTABLE else target

    def run(profile: bool) -> Report:
        with tempfile.TemporaryDirectory() as folder, use_backend(name, target != PORTABLE):
            report = pipeline.run(inputs, folder, profile=profile, **options)
        if report.stopped or not report.written:
            raise BadValue(report.stopped or ": ".join(next(iter(report.failed.items()))))
        return report

    first, steady, profiled = run(False), run(False), run(True)
    simulated = get_backend(name).simulated
    return JobTiming(
        str(pipeline),
        target,
        steady.written,
        steady.megapixels,
        first.seconds,
        steady.seconds,
        profiled.profile,
        None if simulated else profiled.bottleneck,
        simulated,
        steady.failed,
    )
