"""Tells files from arrays, and checks the options of a stream."""

import itertools
import os
from collections.abc import Iterator, Mapping
from typing import Any

from gpuops.core import checks
from gpuops.core.errors import BadType, BadValue
from gpuops.io.axes import checked_letters
from gpuops.jobs import discovery
from gpuops.jobs.streaming import arrays, files
from gpuops.jobs.streaming.delivery import Batches, Options
from gpuops.jobs.task import Task


def checked_options(batch_size: int, shuffle: int | None, errors: str) -> Options:
    if shuffle is True:
        raise BadType("shuffle must be a seed, such as the number of the epoch, not True")
    return Options(
        checks.integer("batch_size", batch_size, 1),
        None if shuffle is None or shuffle is False else checks.integer("shuffle", shuffle, 0),
        checks.choice("errors", errors, ["raise", "skip"]) == "skip",
    )


def _with_first(source: Any) -> tuple[Any, Any]:
    """The source, still whole, and its first element if that may be a path."""
    if isinstance(source, Iterator):
        ahead = list(itertools.islice(source, 1))
        return itertools.chain(ahead, source), next(iter(ahead), None)
    return source, next(iter(source), None) if isinstance(source, list | tuple | set) else source


def stream(
    task: Task, source: Any, others: Mapping[str, Any], axes: Any, options: Options
) -> Batches:
    source, first = _with_first(source)
    if not isinstance(first, str | os.PathLike):
        if task.volume or task.indices or task.stack or isinstance(axes, str):
            raise BadValue(
                "stack, volume, indices and letters as axes are for files; arrays take numbers"
            )
        return arrays.stream(task.steps, source, dict(others), axes, task.memory_limit, options)
    if isinstance(axes, str):
        task = task._replace(axes=checked_letters(axes))
    elif axes is not None:
        task = task._replace(filtered=tuple(axes) if checks.is_sequence(axes) else (axes,))
    return files.stream(task, discovery.listed(source), others, options)
