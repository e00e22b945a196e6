"""HDF5, written and read back by h5py."""

import importlib
import tracemalloc

import pytest
from scipy import ndimage

import gpuops

from support import assert_same, noise, python

pytestmark = pytest.mark.full


@pytest.fixture
def h5py():
    return importlib.import_module("h5py")


def test_each_dataset_keeps_its_path_and_attributes(h5py, source, run, out):
    volume, plane = noise(4, 20, 30, dtype=">u2"), noise(9, 9)
    with h5py.File(source / "a.h5", "w") as file:
        scan = file.create_dataset("t0/scan", data=volume, chunks=(1, 8, 8), compression="lzf")
        scan.attrs.update(element_size_um=[2, 0.5, 0.5], stain="DAPI")
        file["flat"], file["t0/times"], file["t0"].attrs["well"] = plane, [1, 2], "B2"
    run("median_filter(3)")
    with h5py.File(out / "a.h5") as file:
        scan = file["t0/scan"]
        assert_same(scan[()], ndimage.median_filter(volume.astype("u2"), 3, axes=(1, 2)))
        assert_same(file["flat"][()], ndimage.median_filter(plane, 3))
        assert (scan.attrs["stain"], scan.chunks, file["t0"].attrs["well"]) == (
            "DAPI",
            (1, 8, 8),
            "B2",
        )
        assert scan.attrs["element_size_um"].tolist() == [2, 0.5, 0.5]
        assert file["t0/times"][()].tolist() == [1, 2]


def test_named_axes_and_sizes_come_back(tmp_path):
    image = gpuops.Image(noise(2, 3, 8, 9), "TZYX", spacing=(2, 1, 1), unit="um")
    assert gpuops.write(tmp_path / "a.h5", image) == []
    assert repr(gpuops.read(tmp_path / "a.h5")) == repr(image)


def test_a_large_dataset_is_read_and_written_by_region(h5py, source, run, out):
    with h5py.File(source / "a.h5", "w") as file:
        file.create_dataset("big", (8000, 8000), "u2", chunks=(500, 500), fillvalue=3)[7000, 7] = 9
    run("dilation(3)", memory_limit="16MB")  # which compiles
    tracemalloc.start()
    run("dilation(3)", memory_limit="16MB", overwrite=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64e6
    with h5py.File(out / "a.h5") as file:
        assert file["big"][7001, 5:10].tolist() == [3, 9, 9, 9, 3]


def test_a_missing_extra_is_named(source):
    (source / "a.h5").write_bytes(b"\x89HDF")
    script = (
        f"import sys, gpuops; sys.modules['h5py'] = None; gpuops.read({str(source / 'a.h5')!r})"
    )
    assert 'pip install ".[hdf5]"' in python("-c", script, check=False).stderr
