"""Runs the cases on each target, and proves that kernels ran where there are some."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuops.backends.choice import use_backend
from gpuops.backends.registry import available_backends, get_backend
from gpuops.conformance.cases import Case, cases
from gpuops.conformance.comparison import difference, on_host
from gpuops.operators.declaration.record import Operator
from gpuops.runtime.explaining import ExplainedStep, explain

STRICT = "array-api-strict"


class Verdict(NamedTuple):
    """How one operator fared on one target."""

    cases: int
    kernels: set[str]  # the primitives that ran as kernels
    failures: list[str]


def targets() -> list[str]:
    """Every backend that works, and the strict array API if that is installed."""
    found = available_backends()
    return [*found, STRICT] if importlib.util.find_spec("array_api_strict") else found


def reference(case: Case) -> list[NDArray[Any]]:
    with use_backend("numpy", kernels=False):
        return on_host(case.run())


def run_on(target: str, case: Case) -> tuple[list[NDArray[Any]], Sequence[ExplainedStep]]:
    """The result, from arrays that live on the target, and the steps that it took."""
    download: Callable[[Any], NDArray[Any]]
    if target == STRICT:
        import array_api_strict

        name, upload, download = None, array_api_strict.asarray, np.from_dlpack
    else:
        name, upload, download = target, get_backend(target).upload, get_backend(target).download
    results: list[Any] = []
    with use_backend(name):
        steps = explain(lambda: results.append(case.run(upload)))
        return on_host(results[0], download), steps


def _fault(target: str, case: Case, expected: list[NDArray[Any]], kernels: set[str]) -> str | None:
    try:
        found, steps = run_on(target, case)
    except Exception as error:  # whatever a backend raises is a finding
        return f"raised {type(error).__name__}: {error}"
    for step in steps:
        if step.implementation != "fused":
            if step.implementation == "kernel":
                kernels.add(step.primitive)
            elif (
                step.implementation == "portable"
                and target != STRICT
                and get_backend(target).is_complete
            ):
                return f"fell back: {step}"
    return difference(case, found, expected)


def check(
    operator: Operator, names: Sequence[str], full: bool = False, seed: int = 0
) -> dict[str, Verdict]:
    """Compare each named target with the portable definition on NumPy."""
    verdicts = {name: Verdict(0, set(), []) for name in names}
    for case in cases(operator, full, seed):
        expected = reference(case)
        for name, verdict in verdicts.items():
            if name == STRICT and "float16" in (case.image.dtype.name, case.arguments.get("dtype")):
                continue  # the standard has no such dtype
            if fault := _fault(name, case, expected, verdict.kernels):
                verdict.failures.append(f"{case!r} {fault}")
            verdicts[name] = verdict._replace(cases=verdict.cases + 1)
    return verdicts
