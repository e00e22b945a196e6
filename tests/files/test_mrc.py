"""MRC, written and read back by mrcfile."""

import importlib
import io

import numpy as np
import pytest
from scipy import ndimage

import gpuops

from support import assert_same, noise

pytestmark = pytest.mark.full


@pytest.fixture
def mrcfile():
    return importlib.import_module("mrcfile")


def written(mrcfile, path, values, **options):
    with mrcfile.new(path, values, **options) as file:
        file.voxel_size, file.header.origin = (1.5, 1.5, 4), (10, 20, 30)


@pytest.mark.parametrize("dtype", ["int8", ">i2", "uint16", "float16", "float32"])
@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz"])
def test_values_and_voxel_sizes_survive(name, dtype, mrcfile, source, run, out):
    volume = noise(5, 8, 9, dtype=dtype)
    written(mrcfile, source / name, volume, compression="gzip" if "gz" in name else None)
    assert not run("median_filter(3)", volume=True).notes
    assert mrcfile.validate(out / name, report := io.StringIO()), report.getvalue()
    with mrcfile.open(out / name) as file:
        assert_same(file.data.astype(float), ndimage.median_filter(volume.astype(float), 3))
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1.5, 1.5, 4), (10, 20, 30))


def test_resampling_keeps_sizes_and_origin_true(mrcfile, source, run, out):
    written(mrcfile, source / "a.mrc", noise(4, 8, 8))
    run("resize(scale=0.5)", volume=True)
    with mrcfile.open(out / "a.mrc") as file:
        assert (file.voxel_size.item(), file.header.origin.item()) == (
            (3, 3, 8),
            (10.75, 20.75, 32),
        )


def test_a_stack_of_images_stays_one_and_takes_masks(mrcfile, source, run, out):
    images = noise(3, 8, 9)
    with mrcfile.new(source / "a.mrcs", images) as file:
        file.set_image_stack()
    run("binarize(60)")
    assert mrcfile.validate(out / "a.mrcs", io.StringIO())
    with mrcfile.open(out / "a.mrcs") as file:
        assert file.is_image_stack()
        assert_same(file.data != 0, images > 60)


def test_the_bytes_of_imod_are_unsigned(mrcfile, source):
    written(mrcfile, source / "a.rec", np.full((2, 3, 4), -56, np.int8))
    data = bytearray((source / "a.rec").read_bytes())
    data[152:156] = b"IMOD"
    (source / "a.rec").write_bytes(data)
    assert_same(np.asarray(gpuops.read(source / "a.rec")), np.full((2, 3, 4), 200, np.uint8))
