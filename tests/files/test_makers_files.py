"""CZI files that pylibCZIrw writes, read through bioio."""

import importlib

import numpy as np
import pytest
import tifffile

import gpuops

from support import assert_same, noise

pytestmark = pytest.mark.full

SCENES = b'<S><Scenes><Scene Index="0" Name="A1"/><Scene Index="1" Name="A2"/></Scenes></S>'


@pytest.fixture
def czi():
    return importlib.import_module("pylibCZIrw.czi")


def test_scenes_channels_and_sizes_reach_an_ome_tiff(czi, source, run, out):
    scenes = noise(2, 2, 3, 20, 30, dtype="uint16")
    with czi.create_czi(str(source / "a.czi")) as file:
        for s, c, z in np.ndindex(scenes.shape[:3]):
            file.write(scenes[s, c, z], location=(100 * s, 0), plane={"C": c, "Z": z}, scene=s)
        sizes = {"scale_x": 5e-7, "scale_y": 5e-7, "scale_z": 2e-6}
        file.write_metadata("x" * len(SCENES), channel_names={0: "DAPI", 1: "GFP"}, **sizes)
    assert "of its 2 scenes, only 1 are listed and read" in gpuops.read(source / "a.czi").notes
    # Unlike a microscope, the library lists no scenes. The list takes the room of the title.
    data = (source / "a.czi").read_bytes().replace(b"x" * len(SCENES), b"")
    (source / "a.czi").write_bytes(data.replace(b"<Dimensions>", b"<Dimensions>" + SCENES))
    assert "written as OME-TIFF, since its own format is only read" in run("flip(0)").notes
    with tifffile.TiffFile(out / "a.ome.tif") as file:
        assert_same(np.stack([each.asarray() for each in file.series]), scenes[..., ::-1, :])
    second = gpuops.read(out / "a.ome.tif", series=1)
    assert (second.axes, second.channels) == ("CZYX", ("DAPI", "GFP"))
    assert second.spacing == pytest.approx((2, 0.5, 0.5))


def test_colours_are_red_first(czi, source):
    colours = noise(20, 30, 3, dtype="uint8")
    with czi.create_czi(str(source / "a.czi")) as file:
        file.write(colours[..., ::-1].copy())
        file.write_metadata()
    assert_same(np.asarray(gpuops.read(source / "a.czi")), colours)


@pytest.mark.parametrize("name", ["a.czi", "a.nd2", "a.lif"])
def test_a_damaged_file_fails_by_name(name, source, run):
    (source / name).write_bytes(bytes(999))
    assert "it cannot be read" in run("flip(0)", fails=1).failed[str(source / name)]
