"""Random pipelines: planned, repeated, in strips, tiled, on Dask and eager, they agree."""

import dask.array as da
import numpy as np
import pytest

import gpuops
from gpuops import Pipeline
from gpuops.backends.cpu.fusing import FUSER

from support import assert_close, assert_same, noise, photo

# All steps are continuous in their input, so rounding in one cannot be magnified by the next.
LOCAL = (
    "gamma(0.7, value_range=(0, 255))",
    "gaussian_filter(1.2)",
    "gaussian_filter(1, mode=constant, cval=9)",
    "mean_filter((2, 5), mode=wrap)",
    "correlate([[0.5, 0], [0.25, 0.25]], mode=mirror)",
    "unsharp_mask(0.8, 0.5)",
    "duto_blur(1)",
    "gradient_magnitude",
    "laplacian_sharpen(1, 0.2)",
    "erosion(3)",
    "dilation((2, 9), mode=nearest)",
    "opening(footprint=[[1, 1], [0, 1]], mode=reflect)",
    "white_tophat(5)",
    "morphological_gradient(3)",
    "median_filter(3)",
    "median_filter(3, mode=ignore)",
    "convert(float32)",
    "convert(float64)",
)
WHOLE = ("stretch_contrast(value_range=(0, 255))", "resize((70, 45))", "rotate(10)", "extend(3)")
IN_PASSES = (
    "binarize(otsu) | fill_holes | convert(uint8)",
    "binarize(50) | label | convert(uint8)",
)
ROUNDING = ("convert(uint8)", "convert(int16)", "quantize(9, value_range=(0, 255))", "binarize(60)")
FORMS = (((75, 90), None), ((80, 67, 3), (0, 1)), ((9, 24, 40), (1, 2)), ((2, 70, 41, 4), (1, 2)))


def drawn(seed, steps):
    random = np.random.default_rng(seed)
    shape, axes = FORMS[seed % len(FORMS)]
    image = noise(*shape, dtype=random.choice(["uint8", "uint16", "float32"]), seed=seed)
    if image.dtype.kind == "f" and seed % 3 == 0:
        image.flat[random.integers(image.size)] = np.nan
    texts = [str(text) for text in random.choice(steps, random.integers(2, 6))]
    if shape[-1] == 3 and seed % 8 == 1:
        texts.insert(random.integers(len(texts)), "rgb_to_gray")
    # A chain treats labels as such, unlike its steps apart. So within one they become a mask.
    outlined = [text.replace("label |", "label | find_boundaries |") for text in texts[:-1]]
    return image, axes, [*outlined, texts[-1]]


def step_by_step(texts, image, axes):
    for text in texts:
        image = Pipeline.parse(text)(image, axes=axes)
    return image


def seeds(quick, full):
    return [pytest.param(seed, marks=[pytest.mark.full] * (seed >= quick)) for seed in range(full)]


def check_other_ways(pipeline, image, axes, expected, tiles):
    other = np.ascontiguousarray(image[::-1])
    assert_same(pipeline(other, axes=axes), step_by_step(str(pipeline).split("|"), other, axes))
    assert_same(pipeline.map(image, axes=axes), expected)
    assert len(tiles) > 1 or "wrap" in str(pipeline)  # which needs a resampled image whole
    lazy = pipeline.map(da.from_array(image, 48), axes=axes)
    assert_same(lazy.compute(scheduler="sync"), expected)


@pytest.mark.parametrize("seed", seeds(16, 200))
def test_planned_in_strips_in_tiles_on_dask_and_stepwise_are_equal(seed, strips_of, thirds):
    image, axes, texts = drawn(seed, LOCAL + ROUNDING + (WHOLE + IN_PASSES) * (seed % 2))
    pipeline = Pipeline.parse(" | ".join(texts))
    expected = step_by_step(texts, image, axes)
    assert_same(pipeline(image, axes=axes), expected)
    check_other_ways(pipeline, image, axes, expected, thirds)
    strips_of(2**9, lines_per_halo=1)
    assert_same(pipeline(image, axes=axes), expected)


@pytest.mark.parametrize("seed", seeds(8, 100))
def test_fused_is_the_definition(seed):
    image, axes, texts = drawn(seed, LOCAL + WHOLE)
    with gpuops.use_backend("numpy", kernels=False):
        expected = step_by_step(texts, image, axes)
    found = Pipeline.parse(" | ".join(texts))(image, axes=axes)
    assert found.dtype == expected.dtype
    assert_close(found, expected, 1e-4)  # up to five steps, each within the tolerance


@pytest.mark.parametrize("seed", seeds(2, 16))
def test_on_the_device(cupy, seed, thirds):
    image, axes, texts = drawn(seed, LOCAL + WHOLE)
    pipeline = Pipeline.parse(" | ".join(texts))
    expected = pipeline(image, axes=axes)
    with gpuops.use_backend("cupy"):
        found = pipeline(image, axes=axes)
        check_other_ways(pipeline, image, axes, found, thirds)
        assert_same(step_by_step(texts, image, axes), found)
    assert_close(found, expected, 1e-4)


@pytest.mark.parametrize(
    "text", ["corner_response(2)", "canny(1.5, low=2, high=5)", "opening(5) | laplacian"]
)
def test_a_large_image_goes_in_strips_and_makes_little_but_its_result(text, strips_of):
    import tracemalloc

    image, pipeline = np.tile(photo("camera", 512, 500), (8, 6)), Pipeline.parse(text)
    found = pipeline(image)
    tracemalloc.start()
    pipeline(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * image.size + gpuops.get_num_threads() * 8 * FUSER.strip_bytes
    strips_of(2**40)
    assert_same(found, pipeline(image))


@pytest.mark.full
def test_the_longest_pipeline_runs():
    image = noise(20, 30, dtype="uint8")
    texts = ["dilation(2)", "gamma(1.01, dtype=uint8)", "erosion(2)", "convert(uint8)"] * 64
    assert_same(Pipeline.parse("|".join(texts))(image), step_by_step(texts, image, None))
    texts = ["gamma(1.01, value_range=(0, 255))"] * 100
    image = image.astype(np.float32)
    assert_same(Pipeline.parse("|".join(texts))(image), step_by_step(texts, image, None))


def test_explain_shows_what_was_fused():
    pipeline = Pipeline.parse("rgb_to_gray | gaussian_filter(1) | gamma(2) | convert(uint8)")
    assert [str(step) for step in gpuops.explain(pipeline, noise(8, 9, 3), axes=(0, 1))] == [
        "rgb_to_gray: fused on numpy",
        "correlate_separable: kernel on numpy",
        "gamma + saturate: fused on numpy (as correlate_separable stores)",
    ]
    with gpuops.use_backend("numpy", kernels=False):
        assert not gpuops.explain(gpuops.gamma, noise(8), 2)
