"""What more rounds or scales must not cost: waits for the device, a longer plan, or memory."""

import tracemalloc

import numpy as np
import pytest

import gpuops
from gpuops.footprints import disk

from support import assert_same, noise

ROUNDS = {
    "grey dilation": lambda a, n: gpuops.dilation(a, footprint=disk(1), iterations=n),
    "confined erosion": lambda a, n: gpuops.erosion(a > 9, 3, iterations=n, mask=a > 60),
    "opening of a mask": lambda a, n: gpuops.opening(a > 1, footprint=disk(1), iterations=n),
    "denoise_tv": lambda a, n: gpuops.denoise_tv(a, 9, iterations=n + 1),
    "richardson_lucy": lambda a, n: gpuops.richardson_lucy(a, disk(1) / 5, iterations=n),
}
SCALES = {
    "ridge_filter": lambda a, n: gpuops.ridge_filter(a, np.linspace(1, 1.1, n)),
    "find_blobs": lambda a, n: gpuops.find_blobs(a, np.linspace(1, 1.1, n), threshold=999),
}


@pytest.mark.parametrize("name", [*ROUNDS, pytest.param("ridge_filter", marks=pytest.mark.full)])
def test_the_host_does_not_wait(vgpu, cupy, name):
    image, call = cupy.asarray(noise(20, 40)), (ROUNDS | SCALES)[name]
    call(image, 12)
    with vgpu.measure() as work:
        call(image, 12)
    assert work.launches >= 12 and (work.waits, work.uploads, work.downloads) == (0, 0, 0)


@pytest.mark.parametrize("name", ROUNDS)
def test_plans_do_not_grow(fresh_plans, name):
    steps = []
    for rounds in (24, 240):
        fresh_plans.clear()
        ROUNDS[name](noise(20, 40), rounds)
        steps.append(sum(len(call.plan._steps) for call in fresh_plans.plans.values()))
    assert steps[0] == steps[1]


@pytest.mark.parametrize("name", ROUNDS | SCALES)
def test_memory_stays_a_small_multiple_of_the_image(name):
    image, call = noise(900, 1000), (ROUNDS | SCALES)[name]
    call(image, 36)
    tracemalloc.start()
    call(image, 36)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 9 * image.nbytes


@pytest.mark.parametrize(
    "text",
    [
        "dilation(footprint=disk(1), iterations=4)",
        "binarize(20) | closing(footprint=disk(2), iterations=2)",
        "denoise_tv(9, iterations=14)",
        "richardson_lucy([[0.2, 0.3], [0.4, 0.1]], iterations=4)",
        "ridge_filter([1, 2])",
        "hessian_eigenvalues(1)",
        "non_local_means(30, patch=3, search=5)",
        "local_deviation(4) | convert(uint8) | mode_filter(3) | local_entropy(5)",
        "haar_smooth(2)",
        "binarize(li)",
    ],
)
def test_tiles_give_the_whole(thirds, text):
    pipeline, image = gpuops.Pipeline.parse(text), noise(120, 130)
    assert_same(pipeline.map(image), pipeline(image))
    assert len(thirds) > 1
