"""Named axes and calibration in ImageJ, OME-TIFF and OME-Zarr, read back by others' readers."""

import json
import sys

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from ome_zarr_models import open_ome_zarr
from scipy import ndimage

from gpuops import Pipeline

from support import assert_close, assert_same, noise

STACK = noise(2, 5, 3, 32, 48, dtype="uint16") * np.uint16([1, 0, 9]).reshape(3, 1, 1)
MEDIAN = "median_filter(3)"
OME = {
    "axes": "TZCYX",
    "PhysicalSizeX": 0.25,
    "PhysicalSizeY": 0.5,
    "PhysicalSizeZ": 2.0,
    "TimeIncrement": 7.0,
    "Description": "m\u00fcller's cells",
    "Channel": {"Name": ["DAPI", "GFP", "RFP"], "EmissionWavelength": [461, 509, 584]},
}


def median(stack, axes):
    return ndimage.median_filter(stack, 3, axes=axes)


def write_imagej(path, stack=STACK):
    facts = {"axes": "TZCYX", "spacing": 2.0, "unit": "um", "finterval": 7.0, "Info": "notes"}
    facts |= {
        "mode": "composite",
        "Ranges": (0.0, 9.0) * 3,
        "LUTs": [noise(3, 256, dtype="u1")] * 3,
    }
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 2), metadata=facts)


def ome_pixels(path, number=0):
    return ome_types.from_xml(tifffile.tiffcomment(path), validate=True).images[number].pixels


def write_ome_zarr(path, version, stack, levels=2):
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
    axes += [{"name": each, "type": "space", "unit": "micrometer"} for each in "zyx"]
    scales = ([7.0, 1.0, 2.0, 0.5 * 2**n, 0.25 * 2**n] for n in range(levels))
    datasets = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        for n, scale in enumerate(scales)
    ]
    window = {"min": 0, "max": 9, "start": 0, "end": 9}
    channels = [
        {"label": name, "color": "00FF00", "window": window} for name in OME["Channel"]["Name"]
    ]
    facts = {"multiscales": [{"axes": axes, "datasets": datasets}], "omero": {"channels": channels}}
    if version == 2:
        facts["multiscales"][0]["version"] = "0.4"
    attributes = facts if version == 2 else {"ome": {"version": "0.5", **facts}}
    group = zarr.create_group(path, zarr_format=version, attributes=attributes | {"lab": "ours"})
    names = {"dimension_names": list("tczyx")} if version == 3 else {}
    for n in range(levels):
        group.create_array(
            f"s{n}", data=stack[..., :: 2**n, :: 2**n], chunks=(1, 1, 2, 16, 16), **names
        )
    return group


def multiscale(path):
    group = zarr.open_group(path, mode="r")
    open_ome_zarr(group)  # the validator
    facts = group.attrs.asdict()
    return facts.get("ome", facts)["multiscales"][0], facts.get("ome", facts).get("omero")


@pytest.mark.parametrize("volume", [False, True])
def test_imagej_keeps_its_axes_sizes_and_notes(every_backend, run, source, out, volume):
    write_imagej(source / "a.tif")
    assert not run(MEDIAN, volume=volume).notes
    with tifffile.TiffFile(source / "a.tif") as old, tifffile.TiffFile(out / "a.tif") as new:
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        assert (new.series[0].axes, new.pages.first.resolution) == ("TZCYX", (4, 2))
        assert_same(new.asarray(), median(STACK, (1, 3, 4) if volume else (3, 4)))


def test_a_step_can_name_time(run, source, out):
    write_imagej(source / "a.tif")
    run("median_filter(3, axes=TYX) | derivative(Z)", dtype="float32")
    slope = ndimage.correlate1d(median(STACK, (0, 3, 4)).astype(float), [-0.5, 0, 0.5], 1)
    assert_close(tifffile.imread(out / "a.tif"), slope)


def test_ome_tiff_keeps_its_description_true(run, source, out):
    tifffile.imwrite(source / "a.ome.tif", STACK, photometric="minisblack", metadata=OME)
    assert not run(f"{MEDIAN} | resize((10, 16, 16), method=nearest)", volume=True).notes
    pixels = ome_pixels(out / "a.ome.tif")
    assert (pixels.size_t, pixels.size_z, pixels.size_c, pixels.size_y) == (2, 10, 3, 16)
    assert (pixels.physical_size_x, pixels.physical_size_y, pixels.physical_size_z) == (0.75, 1, 1)
    assert [(c.name, c.emission_wavelength) for c in pixels.channels][1] == ("GFP", 509)
    assert pixels.time_increment == 7 and "m\u00fcller" in tifffile.tiffcomment(out / "a.ome.tif")
    expected = median(STACK, (1, 3, 4)).repeat(2, 1)[..., 1::2, 1::3]
    assert_same(tifffile.imread(out / "a.ome.tif"), expected)


def test_what_imagej_cannot_hold_becomes_ome(run, source, out):
    write_imagej(source / "a.tif")
    assert "dropped: its ImageJ info" in run("convert(int32)").notes
    assert ome_pixels(out / "a.tif").physical_size_x == 0.25
    assert_same(tifffile.imread(out / "a.tif"), STACK.astype(np.int32))


def test_each_file_of_a_set_holds_its_own_planes(run, source, out):
    planes = noise(3, 8, 9, dtype="uint8")
    data = "".join(
        f'<TiffData FirstC="{n}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        for n in range(3)
    )
    channels = "".join(f'<Channel ID="Channel:{n}" Name="dye {n}"/>' for n in range(3))
    for n, plane in enumerate(planes):
        text = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{n}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint8" SizeX="9" '
            f'SizeY="8" SizeZ="1" SizeC="3" SizeT="1" DimensionOrder="XYZCT">{channels}{data}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(source / f"{n}.ome.tif", plane, description=text, metadata=None)
    run(MEDIAN)
    for n, plane in enumerate(planes):
        assert_same(tifffile.imread(out / f"{n}.ome.tif"), median(plane, None))
        assert [each.name for each in ome_pixels(out / f"{n}.ome.tif").channels] == [f"dye {n}"]


def test_several_images_and_pyramids_in_one_ome_tiff(run, source, out):
    images = noise(2, 70, 90, dtype="uint8"), noise(64, 80, 3, dtype="uint8")
    with tifffile.TiffWriter(source / "a.ome.tif", bigtiff=True) as tiff:
        tiff.write(images[0], subifds=2, tile=(32, 32), metadata={"axes": "CYX"})
        for step in (2, 4):
            tiff.write(images[0][:, ::step, ::step], subfiletype=1, tile=(32, 32))
        tiff.write(images[1], photometric="rgb")
    assert not run(MEDIAN).notes
    assert ome_pixels(out / "a.ome.tif", 1).channels[0].samples_per_pixel == 3
    with tifffile.TiffFile(out / "a.ome.tif") as tiff:
        full, half, quarter = (level.asarray() for level in tiff.series[0].levels)
        assert tiff.is_bigtiff and tiff.pages.first.tile == (32, 32)
        assert_same(tiff.series[1].asarray(), median(images[1], (0, 1)))
    assert_same(full, median(images[0], (1, 2)))
    assert_same(half, np.rint(full.reshape(2, 35, 2, 45, 2).mean((2, 4))).astype(np.uint8))
    assert quarter.shape == (2, 18, 23)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_meaning(run, source, out, version):
    stack = STACK.swapaxes(1, 2)
    group = write_ome_zarr(source / "a.ome.zarr", version, stack)
    group.create_group("tables").create_array("counts", data=np.arange(4))
    report = run(MEDIAN, volume=True)
    assert (report.total, report.ignored, report.notes) == (1, 0, {})
    result = zarr.open_group(out / "a.ome.zarr", mode="r")
    assert result.metadata.zarr_format == version and result.attrs.asdict() == group.attrs.asdict()
    assert_same(result["s0"][...], median(stack, (2, 3, 4)))
    assert result["s1"].shape == (2, 3, 5, 16, 24) and result["tables/counts"][3] == 3
    multiscale(out / "a.ome.zarr")

    report = run("resize((16, 16)) | stretch_contrast", overwrite=True)
    assert list(report.notes) == ["dropped: its labels and other arrays beside the images"]
    facts, display = multiscale(out / "a.ome.zarr")
    scales = [each["coordinateTransformations"][0]["scale"] for each in facts["datasets"]]
    assert scales == [[7, 1, 2, 1, 0.75], [7, 1, 2, 2, 1.5]]
    assert facts["datasets"][0]["coordinateTransformations"][1]["translation"][3:] == [0.25, 0.25]
    assert display["channels"][0]["window"]["end"] == 65535
    assert sorted(path.name for path in out.iterdir()) == [".gpuops-run.json", "a.ome.zarr"]


def test_meaning_goes_from_ome_tiff_to_ome_zarr_and_back(source, out):
    tifffile.imwrite(source / "a.ome.tif", STACK, photometric="minisblack", metadata=OME)
    pipeline = Pipeline.parse("median_filter(1)")
    assert "dropped: its OME metadata" in pipeline.run(source / "a.ome.tif", out / "b.zarr").notes
    facts, display = multiscale(out / "b.zarr")
    assert facts["datasets"][0]["coordinateTransformations"][0]["scale"] == [7, 1, 2, 0.5, 0.25]
    assert [each["label"] for each in display["channels"]] == OME["Channel"]["Name"]
    assert pipeline.run(out / "b.zarr", out / "c.tif").ok
    pixels = ome_pixels(out / "c.tif")
    assert (pixels.physical_size_z, pixels.channels[2].name) == (2, "RFP")
    assert_same(tifffile.imread(out / "c.tif"), STACK.swapaxes(1, 2))


def test_a_plate_keeps_its_tree(run, source, out):
    plate = zarr.create_group(source / "plate.zarr", attributes={"ome": {"plate": {"name": "p"}}})
    plate.create_group("A").create_group("1", attributes={"well": 1})
    write_ome_zarr(source / "plate.zarr/A/1/0", 3, STACK.swapaxes(1, 2))
    run(MEDIAN)
    result = zarr.open_group(out / "plate.zarr", mode="r")
    assert (result.attrs["ome"], result["A/1"].attrs["well"]) == (plate.attrs["ome"], 1)
    assert_same(result["A/1/0/s0"][...], median(STACK, (3, 4)).swapaxes(1, 2))


@pytest.mark.parametrize("suffix", ["npy", "zarr", "tif"])
@pytest.mark.parametrize(
    ("shape", "letters", "axes"),
    [((32, 40, 13), "YXC", (0, 1)), ((2, 5, 6, 9, 8), "tzcyx", (1, 3, 4))],
)
def test_bare_arrays_are_guessed_with_a_note_or_named(
    run, source, out, suffix, shape, letters, axes
):
    save = {"npy": np.save, "zarr": zarr.save_array, "tif": tifffile.imwrite}[suffix]
    load = {"npy": np.load, "zarr": lambda path: zarr.open(path)[...], "tif": tifffile.imread}[
        suffix
    ]
    save(source / f"a.{suffix}", array := noise(*shape))
    is_pages = suffix == "tif" and len(shape) == 3
    assert is_pages or "--axes names them" in str(run(MEDIAN))
    assert not run(MEDIAN, axes=letters, volume="z" in letters, overwrite=True).notes
    assert_same(load(out / f"a.{suffix}"), median(array, axes))
    assert "names 2 axes" in str(run(MEDIAN, fails=1, axes="YX", overwrite=True).failed)


def test_zarr_names_its_axes_and_its_extra(run, source, out, monkeypatch):
    array = noise(9, 8, 7)
    zarr.create_array(
        source / "a.zarr", data=array, dimension_names=["y", "x", "band"], attributes={"k": 1}
    )
    assert not run(MEDIAN).notes
    assert_same(zarr.open(out / "a.zarr")[...], median(array, (0, 1)))
    facts = json.loads((out / "a.zarr/zarr.json").read_text())
    assert (facts["dimension_names"], facts["attributes"]) == (["y", "x", "band"], {"k": 1})
    with pytest.raises(ValueError, match="within an input store"):
        Pipeline.parse(MEDIAN).run(source / "a.zarr", source / "a.zarr/b.zarr")
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r"\.\[zarr\]"):
        run(MEDIAN, overwrite=True)
