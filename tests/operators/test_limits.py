import tracemalloc

import numpy as np
import pytest

import gpuops

IMAGE = np.zeros((4, 4), np.uint8)
VAST = np.broadcast_to(np.uint8(0), (50_000, 50_000))

REFUSALS = {
    "median_filter: size must be an integer from 1 to 131073, not -3": lambda: gpuops.median_filter(
        IMAGE, -3
    ),
    "median_filter: size must span at most 16777216": lambda: gpuops.median_filter(IMAGE, 100_000),
    "median_filter: give either size or footprint, not both": lambda: gpuops.median_filter(
        IMAGE, 3, footprint=[[1]]
    ),
    "erosion: size must be .* not 1000000000": lambda: gpuops.erosion(IMAGE, 10**9),
    "erosion: cval must be a whole number from 0 to 255": lambda: gpuops.erosion(
        IMAGE, 3, mode="constant", cval=-1
    ),
    "gaussian_filter: sigma must be .* 0 to 10000": lambda: gpuops.gaussian_filter(IMAGE, 1e9),
    "gaussian_filter: mode must be one of 'reflect', .* not 'ignore'": lambda: (
        gpuops.gaussian_filter(IMAGE, 1, mode="ignore")
    ),
    "bilateral_filter: the window must span": lambda: gpuops.bilateral_filter(IMAGE, 5000, 1),
    "diffuse: time must be": lambda: gpuops.diffuse(IMAGE, 1e12),
    "resize: the output would be": lambda: gpuops.resize(IMAGE, 10**6),
    "extend: the output would be": lambda: gpuops.extend(IMAGE, 10**6),
    "histogram: bins must be": lambda: gpuops.histogram(IMAGE, 10**12),
    "label: image must have at most 2000000000 pixels": lambda: gpuops.label(VAST),
    "gaussian_filter: image must have at most": lambda: gpuops.gaussian_filter(
        VAST, 1, dtype="float64"
    ),
    "lulu.smooth: the median's window must span": lambda: gpuops.lulu.smooth(
        IMAGE, 10**6, method="median"
    ),
    "label: axes must name at least one axis, and each only once": lambda: gpuops.label(
        IMAGE, axes=(0, -2)
    ),
    "disk: the footprint must span": lambda: gpuops.footprints.disk(10**5),
    "at most 256 steps": lambda: gpuops.Pipeline.parse("|".join(["canny"] * 300)),
    "brackets may nest at most 16 deep": lambda: gpuops.Pipeline.parse(
        "correlate(" + "[" * 99 + "]" * 99 + ")"
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal_is_clear_and_allocates_nothing(message):
    gpuops.Pipeline.parse("convert('uint8')")(IMAGE)  # imports
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            REFUSALS[message]()
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_large_requests_within_the_limits_work(backend):
    image = np.arange(12, dtype=np.uint8).reshape(3, 4)
    assert (gpuops.dilation(image, 100_001) == 11).all()
    assert np.allclose(gpuops.gaussian_filter(image, 300), 5.5, atol=1e-3)
    assert (gpuops.area_opening(image, 10**30) == 0).all()
