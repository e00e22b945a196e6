"""What each primitive states of itself, against what its definition does."""

import collections
import functools

import numpy as np
import pytest

import gpuops
from gpuops.backends.registry import get_backend
from gpuops.conformance.cases import cases
from gpuops.core.plans import Part
from gpuops.graph.rules import (
    DYNAMIC,
    ArraySpec,
    Neighbourhood,
    Resampling,
    Statistic,
    each_result,
    listed,
)
from gpuops.operators.declaration.record import OPERATORS
from gpuops.runtime.context import Target, computing_on, on_host
from gpuops.runtime.operations import PRIMITIVES, run_primitive

from support import assert_same, noise

MOST_CALLS = 25


@functools.cache
def calls():
    """For each primitive, the arguments that the conformance cases give it."""
    found = collections.defaultdict(list)

    def note(name, *arguments):
        found[name].append(arguments)
        raise gpuops.Decline("only listening")

    kernels = {name: functools.partial(note, name) for name in PRIMITIVES}
    gpuops.register_backend("listening", lambda: gpuops.Backend("listening", kernels))
    with gpuops.use_backend("listening"):
        for operator in OPERATORS.values():
            for case in cases(operator):
                case.run()
        gpuops.lulu.smooth(noise(9, 30), 2)
        gpuops.fill_holes(noise(9, 30) > 60)
        gpuops.label(noise(9, 30, dtype="uint8") // 40, by_value=True)
        gpuops.resize(noise(9, 30), (5, 40), method="cubic")
        found["order_links"] = [(np.array([1, 0, -1]),)]
        found["list_runs"] = [(gpuops.label(noise(2, 9, 30) > 60),)]
        found["resize_part"] = [
            (*each, Part.everything(each[0].shape[1:], each[1].shape)) for each in found["resize"]
        ]
        gpuops.phase_correlation(noise(9, 30), noise(9, 30), upsample=2)
        gpuops.distance_transform(noise(9, 30, dtype="uint8") // 40, by_value=True)
        gpuops.rotate(noise(9, 30), 30)
        gpuops.median_filter(noise(9, 30), weights=[[1, 2], [0, 3]])
        gpuops.local_deviation(noise(9, 30), 3)
        gpuops.local_threshold(noise(9, 30, dtype="uint16"), 3, method="sauvola")
        for method in ("otsu", "valley", "yen"):
            gpuops.threshold_value(noise(9, 30), method)
        gpuops.opening(noise(19, 30) > 9, footprint=gpuops.footprints.disk(1), iterations=2)
        gpuops.dilation(noise(9, 30) > 99, 3, iterations=2, mask=noise(9, 30) > 40)
    del gpuops.backends.registry._factories["listening"]
    return {name: each[:: len(each) // MOST_CALLS + 1] for name, each in found.items()}


def run(name, arguments):
    with on_host():
        return PRIMITIVES[name].portable(*arguments)


def with_part(arguments, region):
    shape = arguments[0].shape
    return [
        each[region] if getattr(each, "shape", 0) == shape and hasattr(each, "dtype") else each
        for each in arguments
    ]


def check_halo(name, arguments, whole, halo):
    """The first pixels along an axis come from those and their halo alone."""
    checked = 0
    for axis, width in enumerate(halo, arguments[0].ndim - len(halo)):
        if width is None or 2 + width >= arguments[0].shape[axis]:
            continue
        before = (slice(None),) * axis
        for given, kept in (
            (slice(2 + width), slice(2)),
            (slice(-2 - width, None), slice(-2, None)),
        ):
            part = listed(run(name, with_part(arguments, (*before, given))))
            for ours, theirs in zip(part, whole, strict=True):
                assert_same(ours[(*before, kept)], theirs[(*before, kept)])
        checked += 1
    return checked


def check_parts(name, arguments, whole, region):
    """A part comes from the spans that it is said to read."""
    random = np.random.default_rng(0)
    for _ in range(4):
        ends = (np.sort(random.integers(0, length, 2)).tolist() for length in whole[0].shape[1:])
        wanted = tuple(range(first, last + 1) for first, last in ends)
        given = region.sources(wanted)
        inside, kept = (
            (..., *(slice(each.start, each.stop) for each in spans)) for spans in (given, wanted)
        )
        for kernels in (False, True):
            with computing_on(Target.of(get_backend("numpy"), kernels, np.asarray)):
                found = region.part(arguments[0][inside].copy(), given, wanted)
                assert_same(found, run_primitive(name, *arguments)[kept])


def check_merge(name, arguments, whole, merge):
    if arguments[0].shape[-1] < 2:
        return 0
    halves = [run(name, with_part(arguments, (..., half))) for half in (slice(1), slice(1, None))]
    assert_same(merge(*halves), whole[0])
    return 1


@pytest.mark.parametrize("name", PRIMITIVES)
def test_a_primitive_does_what_its_rule_states(name):
    stated = checked = 0
    assert calls()[name]
    for arguments in calls()[name]:
        rule, result = PRIMITIVES[name].rule(*arguments), run(name, arguments)
        if rule.result is DYNAMIC:
            continue
        assert each_result(ArraySpec.of, result) == rule.result
        region = rule.region
        if isinstance(region, Neighbourhood) and any(region.halo) and not region.wraps:
            stated += 1
            checked += check_halo(name, arguments, listed(result), region.halo)
        if isinstance(region, Statistic) and region.merges:
            stated += 1
            checked += check_merge(name, arguments, listed(result), *region.merges)
        if isinstance(region, Resampling):
            check_parts(name, arguments, listed(result), region)
    assert checked or not stated


def test_a_halo_that_is_too_small_is_found():
    image = np.arange(12, dtype=np.uint8).reshape(1, 12)
    arguments = image, gpuops.core.windows.Window.box((5,)), gpuops.core.borders.IGNORE, True
    whole = [run("extremum", arguments)]
    assert check_halo("extremum", arguments, whole, (2,))
    with pytest.raises(AssertionError):
        check_halo("extremum", arguments, whole, (1,))
