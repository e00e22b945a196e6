import dask.array as da
import numpy as np
import pytest
import zarr

import gpuops
from gpuops import Pipeline

from support import assert_close, assert_same, noise, photo, python

BATCH = noise(7, 40, 50, dtype="uint8")
AXES = (1, 2)
CHAIN = Pipeline.parse("median_filter(3) | lulu.lower(4) | erosion(3)")


def sizes_seen(sizes, halo=None):
    def step(array, axes=None):
        sizes.append(array.size)
        return array

    step.halo = halo
    return step


@pytest.mark.parametrize(
    "text",
    [
        "median_filter(5, mode=wrap) | dilation(4, mode=wrap)",
        "erosion(5, mode=constant, cval=9) | median_filter(3, mode=wrap) | opening(4, mode=mirror)",
        "area_opening(12) | lulu.smooth(2, mode=constant, cval=80)",
        "canny(low=2, high=5, hysteresis=neighbour)",
        "filter_bank([[[1, 2]], [[3, 4]]], mode=wrap)",
    ],
)
def test_tiles_equal_the_whole(kernels, text):
    image, sizes = photo("coins", 150, 170), []
    pipeline, limit = Pipeline.parse(text), "900kB" if kernels == "cupy" else "300kB"
    expected = pipeline(image)
    assert_same(pipeline.map(image, memory_limit=limit), expected)
    assert_same(
        pipeline.map(da.from_array(image, (40, (100, 68, 2)))).compute(scheduler="sync"), expected
    )
    assert_same(Pipeline(sizes_seen(sizes, 0), pipeline).map(image, memory_limit=limit), expected)
    assert len(sizes) > 1


def test_memory_maps_zarr_and_dask(tmp_path):
    expected = CHAIN(BATCH, axes=AXES)
    np.save(tmp_path / "in.npy", BATCH.astype(">u2"))
    stored = zarr.create_array(tmp_path / "in.zarr", data=BATCH, chunks=(2, 16, 50))
    for number, source in enumerate(
        (np.load(tmp_path / "in.npy", mmap_mode="r"), stored, da.from_zarr(stored))
    ):
        mapped = np.lib.format.open_memmap(tmp_path / f"{number}.npy", "w+", np.uint16, BATCH.shape)
        for out in (
            mapped,
            zarr.create_array(
                tmp_path / f"{number}.zarr", shape=BATCH.shape, dtype="i4", chunks=(3, 30, 30)
            ),
        ):
            assert CHAIN.map(source, axes=AXES, out=out, memory_limit="0.3 MiB") is out
            assert np.array_equal(out[...], expected)


@pytest.mark.parametrize(
    "text",
    [
        "resize((9, 70)) | label",
        "rgb_to_gray | erosion(3)",
        "bilateral_filter(1, 9, channel_axis=-1)",
        "extend(2) | equalize_histogram",
    ],
)
def test_steps_that_change_the_shape_or_mix_channels(text):
    batch, pipeline = noise(5, 20, 21, 3, dtype="uint8"), Pipeline.parse(text)
    expected = pipeline(batch, axes=AXES)
    assert_close(pipeline.map(batch, axes=AXES, memory_limit="60kB"), expected)
    lazy = pipeline.map(da.from_array(batch, (2, 8, 9, 1)), axes=AXES)
    assert (lazy.shape, lazy.dtype) == (expected.shape, expected.dtype)
    assert_close(lazy.compute(), expected)


@pytest.mark.parametrize(
    "step", [gpuops.distance_transform, np.negative], ids=lambda step: step.__name__
)
def test_a_step_that_needs_the_whole_image_says_so(step):
    with pytest.raises(ValueError, match=f"{step.__name__} needs each image whole"):
        Pipeline(step).map(BATCH, axes=AXES, memory_limit="10kB")


def test_chunks_are_halved_after_running_out():
    def fussy(array, axes):
        if array.size > 900:
            raise MemoryError
        return array + 1

    with pytest.raises(MemoryError, match="fussy needs each image whole"):
        Pipeline(fussy).map(BATCH, axes=AXES)
    fussy.halo = 0
    assert_same(Pipeline(fussy, CHAIN).map(BATCH, axes=AXES), CHAIN(BATCH + 1, axes=AXES))


@pytest.mark.parametrize(
    ("out", "message"),
    [
        (BATCH[::-1], "must not overlap"),
        (np.zeros((7, 40), np.uint8), "must have the result's shape"),
        (np.zeros(BATCH.shape, np.int8), "cannot hold the uint8 result"),
    ],
)
def test_unfit_outputs_are_refused_untouched(out, message):
    before = out.copy()
    with pytest.raises((ValueError, TypeError), match=message):
        CHAIN.map(BATCH, axes=AXES, out=out)
    assert_same(out, before)


@pytest.mark.parametrize("device", [0, 1])
def test_one_upload_and_one_download_for_each_chunk_on_overlapping_streams(cupy, vgpu, device):
    streams, expected = [], CHAIN(BATCH, axes=AXES)

    def spy(array, axes):
        streams.append((array.device.id, cupy.cuda.get_current_stream().ptr))
        return array

    with gpuops.use_backend(f"cupy:{device}"):
        CHAIN(BATCH[:1], axes=AXES)  # tables of constants go to a device once, and stay
    with gpuops.use_backend(f"cupy:{device}"), vgpu.measure() as work:
        assert_same(Pipeline(CHAIN, spy).map(BATCH, axes=AXES, memory_limit="250kB"), expected)
        cupy.cuda.Device(device).synchronize()
    assert work.uploaded_bytes == work.downloaded_bytes == BATCH.nbytes
    assert len(streams) == len(BATCH) and len(set(streams)) == 3
    assert all(number == device and stream != 0 for number, stream in streams)


@pytest.mark.full
def test_more_than_the_device_holds(vgpu):
    code = """
import numpy as np, gpuops, pytest
pipeline = gpuops.Pipeline.parse("erosion(3) | dilation(3)")
for shape, axes in ((60, 300, 300), (1, 2)), ((2300, 2400), None):
    array = np.random.default_rng(0).integers(0, 255, shape, np.uint8)
    expected = pipeline(array, axes=axes)
    with gpuops.use_backend("cupy"):
        with pytest.raises(MemoryError):
            pipeline(array, axes=axes)
        assert np.array_equal(pipeline.map(array, axes=axes), expected)
        assert np.array_equal(pipeline.map(array, axes=axes, memory_limit="1TB"), expected)
print("done")
"""
    assert python("-c", code, VGPU_MEMORY_MB="4").stdout == "done\n"
