"""A repeated call runs a cached plan. It must give what a first call does, whatever changed."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

import gpuops
from gpuops.backends.cpu.jit.threads import in_parallel
from gpuops.conformance.cases import cases
from gpuops.conformance.comparison import difference, on_host
from gpuops.graph.nodes import Graph
from gpuops.graph.rules import ArraySpec
from gpuops.operators.declaration.record import OPERATORS, on_stack
from gpuops.runtime import cache, calls, planning
from gpuops.runtime.context import Target
from gpuops.runtime.pointwise import total_of

from support import assert_same, noise


@pytest.fixture
def planned(monkeypatch, fresh_plans):
    """The graphs for which plans are made."""
    graphs, plan = [], planning.plan
    monkeypatch.setattr(planning, "plan", lambda *given: graphs.append(given[0]) or plan(*given))
    return graphs


@pytest.mark.full
@pytest.mark.parametrize("name", OPERATORS)
def test_other_pixels_run_the_same_plan_and_give_their_own_result(kernels, name, planned):
    for case in cases(OPERATORS[name]):

        def changed(image):
            return np.ascontiguousarray(np.minimum(image[::-1], image))

        cache.CACHE.clear()
        expected = on_host(case.run(changed))
        cache.CACHE.clear()
        first = on_host(case.run())
        kept, count = [each.copy() for each in first], len(planned)
        found = on_host(case.run(changed))
        assert len(planned) == count
        if OPERATORS[name].result == "table" and kernels == "cupy":  # its atomics add in any order
            assert difference(case, found, expected) is None
            found = expected
        for pair in zip(found + first, expected + kept, strict=True):
            assert_same(*pair)
    assert planned


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float16", "float32"])
@pytest.mark.parametrize(
    ("name", "settings", "numbers"),
    [
        ("binarize", {}, {"threshold": (50, 70.5, -3, 1e9, np.float32(20))}),
        ("gamma", {}, {"gamma": (0.5, 2, 2.2)}),
        ("unsharp_mask", {"sigma": 1}, {"amount": (0.5, -2)}),
        ("duto_blur", {"sigma": 1}, {"weight": (0.1, 0.9)}),
        ("laplacian_sharpen", {"sigma": 1}, {"tau": (0.1, 3)}),
        ("hysteresis_threshold", {}, {"low": (10, 60), "high": (100, 119)}),
        ("canny", {}, {"low": (1, 6), "high": (7, 9)}),
        ("harris_corners", {"method": "harris"}, {"k": (0.01, 0.1), "threshold": (0, 500)}),
        ("corner_response", {"method": "harris"}, {"k": (0.01, 0.1)}),
        ("local_threshold", {"size": 3}, {"offset": (0, 12.5)}),
        ("local_threshold", {"size": 3, "method": "sauvola"}, {"k": (0.2, 0.001)}),
        ("find_peaks", {}, {"threshold": (3, 110)}),
    ],
)
def test_a_new_number_needs_no_new_plan(kernels, planned, name, settings, numbers, dtype):
    image, function = noise(30, 40, dtype=dtype), getattr(gpuops, name)
    given = [dict(zip(numbers, each, strict=True)) for each in zip(*numbers.values(), strict=True)]
    results = [function(image, **settings, **each) for each in given]
    assert len(planned) == 1 and not np.array_equal(*results[:2])
    for each, result in zip(given, results, strict=True):
        fixed = {key: np.array(value) for key, value in each.items()}  # an array is no parameter
        assert_same(result, function(image, **settings, **fixed))


def test_a_new_number_is_checked():
    image = noise(3, 4)
    gpuops.gamma(image, 2)
    with pytest.raises(ValueError, match="gamma: gamma must be above 0, not -1"):
        gpuops.gamma(image, -1)
    gpuops.hysteresis_threshold(image, 1, 2)
    with pytest.raises(ValueError, match="hysteresis_threshold: low must not be above high"):
        gpuops.hysteresis_threshold(image, 3, 2)


def test_equal_arguments_of_other_types_are_told_apart():
    image = noise(3, 4)
    gpuops.erosion(image, 1), gpuops.erosion(image, (1, 1))
    for size in (True, 1.0, (1, True)):
        with pytest.raises(TypeError, match="size must be an integer"):
            gpuops.erosion(image, size)
    for zero in (0.0, -0.0):
        assert np.signbit(gpuops.extend(image, 1, mode="constant", cval=zero)[0, 0]) == np.signbit(
            zero
        )


def test_weights_in_a_store_are_read_in_each_call(tmp_path):
    image, weights = noise(3, 4), zarr.create_array(tmp_path / "w", data=np.ones((1, 1)))
    assert_same(gpuops.correlate(image, weights), image)
    weights[...] = 2
    assert_same(gpuops.correlate(image, weights), 2 * image)


def test_the_cache_is_bounded(monkeypatch, fresh_plans):
    monkeypatch.setattr(cache, "_MOST_PLANS", 8)
    for width in range(1, 30):
        gpuops.invert(np.zeros(width, np.uint8))
        assert 0 < len(fresh_plans.plans) <= 8


def test_a_plan_keeps_no_image_alive():
    image = noise(30, 40)
    result = gpuops.Pipeline.parse("median_filter(3) | binarize(otsu) | label")(image)
    references = [weakref.ref(image), weakref.ref(result)]
    del image, result
    assert [reference() for reference in references] == [None, None]


def test_threads_share_a_plan():
    images = [noise(64, 64, seed=seed) for seed in range(8)]
    pipeline = gpuops.Pipeline.parse("unsharp_mask(1) | erosion(3) | stretch_contrast")
    expected = [pipeline(image) for image in images]
    with ThreadPoolExecutor(4) as pool:
        for found, right in zip(pool.map(pipeline, images * 30), expected * 30, strict=True):
            assert_same(found, right)


def test_a_traced_array_cannot_be_read():
    traced = Graph().input(ArraySpec((2, 3), np.dtype("f4")))
    for read in (np.asarray, bool, lambda array: array[0]):
        with pytest.raises(TypeError, match="has no values yet"):
            read(traced)


def test_equal_nodes_run_once():
    def twice(images, _):
        blurred = (on_stack(gpuops.gaussian_filter)(images[0], sigma) for sigma in (1, 1, 2))
        return calls.Described(total_of(*blurred))

    target = Target.of(gpuops.backends.registry.get_backend("numpy"), True, np.asarray)
    steps = gpuops.explain(calls.run, target, twice, None, [noise(1, 5, 6)])
    assert [step.primitive for step in steps].count("correlate_separable") == 2


def test_a_changed_table_or_footprint_is_seen():
    image, table, footprint = np.uint8([[0, 1, 2]]), np.arange(256), np.ones((1, 3), bool)
    assert gpuops.apply_lut(image, table).tolist() == [[0, 1, 2]]
    assert gpuops.dilation(image, footprint=footprint).tolist() == [[1, 2, 2]]
    table[1], footprint[0, 0] = 9, False
    assert gpuops.apply_lut(image, table).tolist() == [[0, 9, 2]]
    assert gpuops.dilation(image, footprint=footprint).tolist() == [[0, 1, 2]]


def test_one_image_given_twice_is_not_remembered_as_such():
    image = noise(3, 7)
    assert gpuops.mse(image, image) == 0
    assert gpuops.mse(image, image + 2) == pytest.approx(4)


def test_strips_run_again_on_other_pixels(strips_of):
    strips_of(2**12)
    pipeline = gpuops.Pipeline.parse("erosion(3) | gradient_magnitude")
    for seed in range(3):
        image = noise(333, 50, seed=seed)
        assert_same(pipeline(image), gpuops.gradient_magnitude(gpuops.erosion(image, 3)))


def test_an_error_on_any_thread_reaches_the_caller_and_the_pool_lives_on(monkeypatch):
    monkeypatch.setenv("GPUOPS_NUM_THREADS", "2")
    both = threading.Barrier(2, timeout=60)

    def task(first, last):
        both.wait()
        if threading.current_thread().name == "gpuops":
            raise MemoryError("planted")

    with pytest.raises(MemoryError, match="planted"):
        in_parallel(task, 2, 2**20)
    assert sorted(in_parallel(lambda first, _: (both.wait(), first)[1], 2, 2**20)) == [0, 1]
