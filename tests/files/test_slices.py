"""Numbered files as one stack."""

import csv

import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import gpuops

from support import assert_same, noise

SAME = "median_filter(1)"
VOLUME = noise(12, 10, 14, dtype="uint8")


def save(folder, pattern, planes=VOLUME):
    folder.mkdir(exist_ok=True)
    for number, plane in enumerate(planes, 1):
        Image.fromarray(plane).save(folder / pattern.format(number))


def test_slices_are_a_volume_in_natural_order(source, run, out):
    save(source, "scan_{}.png")
    assert run("median_filter(3)", stack="Z", volume=True).total == 1
    assert_same(tifffile.imread(out / "scan.tif"), ndimage.median_filter(VOLUME, 3))
    assert gpuops.read(out / "scan.tif").axes == "ZYX"


def test_the_last_number_that_changes_counts_and_names_are_kept(source, run, out):
    save(source, "well1_t{:03}_ch0.tif")
    save(source, "well2_t{:03}_ch0.tif", VOLUME[:3])
    save(source / "bare", "{}0.tif", VOLUME[:2])
    run(SAME, stack="t")
    shapes = {path.name: gpuops.read(path).shape[0] for path in out.glob("*.tif")}
    assert shapes == {"well1_t_ch0.tif": 12, "well2_t_ch0.tif": 3, "bare.tif": 2}


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "a slice is missing between s4.png and s6.png"),
        (lambda path: path.write_bytes(b""), "the slice s5.png: it is empty"),
        (lambda path: Image.new("L", (3, 3)).save(path), "s5.png is uint8 of shape (3, 3), but"),
        (lambda path: Image.new("L", (3, 3)).save(path.with_name("s05.png")), "the same number"),
    ],
)
def test_a_gap_or_an_unlike_slice_is_named(spoil, cause, source, run):
    save(source, "s{}.png")
    spoil(source / "s5.png")
    assert cause in str(run(SAME, stack="Z", fails=1).failed)


def test_only_the_slices_of_a_region_are_read(source):
    save(source, "s{}.png")
    image = gpuops.read(source / "s*.png", stack="Z")
    (source / "s9.png").unlink()
    assert_same(image[2:4, :5], VOLUME[2:4, :5])


def test_measure_and_stream_take_stacks(source, tmp_path):
    save(source, "s{}.png")
    pipeline = gpuops.Pipeline.parse("binarize(100)")
    pipeline.measure(source, tmp_path / "a.csv", stack="Z", volume=True)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert len(rows) == ndimage.label(VOLUME > 100)[1]
    ((keys, batch),) = pipeline.stream(source, stack="Z")
    assert keys == ["s.png"]
    assert_same(batch[0], VOLUME > 100)


def test_no_output_replaces_a_slice_and_no_other_axis_is_taken(source, run):
    save(source, "s{}.tif")
    with pytest.raises(ValueError, match="would replace the input"):
        gpuops.Pipeline.parse(SAME).run(source, source / "s7.tif", stack="Z", overwrite=True)
    with pytest.raises(ValueError, match="stack must be"):
        run(SAME, stack="Y")
