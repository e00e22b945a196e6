"""Arrays of other libraries, as the input and the output of `map`."""

import collections
import functools

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client

import gpuops
from gpuops import Pipeline

from support import assert_close, assert_same, noise

IMAGE = noise(32, 32)
BLUR = Pipeline.parse("gaussian_filter(1)")


class Wrapper:
    """Holds an array, as xarray's types do."""

    def __init__(self, array):
        self.parts = {"values": array}
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, region):
        return self.parts["values"][region]

    def __setitem__(self, region, values):
        self.parts["values"][region] = values


def stored(folder, name="a.zarr"):
    return zarr.create_array(folder / name, data=IMAGE, chunks=(8, 8))


def mapped_file(folder):
    np.save(folder / "a.npy", IMAGE)
    return np.load(folder / "a.npy", "r+")


def linked(folder, name):
    (folder / "link").symlink_to(folder / name)
    return folder / "link"


WAYS_TO_THE_INPUT = {
    "dask": (stored, lambda out, _: da.from_zarr(out)),
    "dask, worked on": (stored, lambda _, at: da.from_zarr(at / "a.zarr").T.rechunk(5) + 1),
    "dask, inlined": (stored, lambda out, _: da.from_zarr(out, inline_array=True)),
    "delayed": (
        stored,
        lambda out, _: da.from_delayed(dask.delayed(lambda: out[:])(), (32, 32), "f4"),
    ),
    "linked store": (stored, lambda _, at: zarr.open_array(linked(at, "a.zarr"))),
    "url": (stored, lambda _, at: zarr.open_array(f"file://{at}/a.zarr")),
    "group": (
        lambda at: zarr.open_group(at / "g").create_array("a", data=IMAGE),
        lambda _, at: zarr.open_array(at / "g" / "a"),
    ),
    "memory store": (lambda _: zarr.array(IMAGE), lambda out, _: zarr.open_array(out.store)),
    "linked file": (mapped_file, lambda _, at: np.asarray(np.load(linked(at, "a.npy"), "r"))),
    "wrapped input": (lambda _: IMAGE.copy(), lambda out, _: Wrapper(out[::-1])),
    "wrapped output": (lambda _: Wrapper(IMAGE.copy()), lambda out, _: out[:]),
}


@pytest.mark.parametrize("way", WAYS_TO_THE_INPUT)
def test_the_input_is_never_overwritten(way, tmp_path):
    make_out, make_input = WAYS_TO_THE_INPUT[way]
    out = make_out(tmp_path)
    with pytest.raises(ValueError, match="out must not overlap the input"):
        BLUR.map(make_input(out, tmp_path), out=out, memory_limit="20kB")
    assert_same(out[:], IMAGE)


def test_a_marker_is_never_overwritten():
    marker = IMAGE > 100
    pipeline = Pipeline(functools.partial(gpuops.select_components, marker=marker))
    with pytest.raises(ValueError, match="out must not overlap the input"):
        pipeline.map(IMAGE > 50, out=marker)


def test_neighbours_in_one_store_do_not_overlap(tmp_path):
    group = zarr.open_group(tmp_path / "g")
    source, out = group.create_array("a", data=IMAGE), group.create_array("ab", data=0 * IMAGE)
    BLUR.map(da.from_zarr(source), out=out)
    assert_close(out[:], BLUR(IMAGE))


READS = collections.Counter()


def counted(block, block_id=None):
    READS[block_id] += 1
    return block


@pytest.mark.parametrize("scheduler", ["threads", "sync", "cluster"])
@pytest.mark.parametrize("text", ["gaussian_filter(1)", "stretch_contrast", "binarize(0) | label"])
def test_each_chunk_is_read_a_few_times(text, scheduler):
    source = da.from_array(IMAGE, 4).map_blocks(counted, meta=IMAGE[:0, :0])
    pipeline, out = Pipeline.parse(text), np.empty(IMAGE.shape)
    READS.clear()
    if scheduler == "cluster":
        setting = Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0")
    else:
        setting = dask.config.set(scheduler=scheduler)
    with setting:
        pipeline.map(source - source.mean(), out=out, memory_limit="5kB")
    assert len(READS) == 64 and max(READS.values()) <= 3
    assert_close(out, pipeline(IMAGE - IMAGE.mean()))


def test_a_failing_chunk_ends_the_work():
    def broken(block):
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="the disk is gone"):
        BLUR.map(da.from_array(IMAGE, 4).map_blocks(broken, meta=IMAGE[:0, :0]), out=IMAGE.copy())


def test_unknown_chunks_and_masks_are_named():
    source = da.from_array(IMAGE, 8)
    with pytest.raises(ValueError, match="chunks of unknown size.*compute_chunk_sizes"):
        BLUR.map(source[source[:, 0] > 50])
    for call in (BLUR, BLUR.map, gpuops.laplacian):
        with pytest.raises(TypeError, match="masked array"):
            call(da.ma.masked_less(source, 50))
