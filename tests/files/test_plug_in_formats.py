"""Formats that other packages add."""

import os

import numpy as np
import pytest

import gpuops
from gpuops.io import file_formats

from support import assert_same, noise, python

IMAGE = noise(9, 12, dtype="uint8")
PLUG_IN = """
import numpy as np
import gpuops

def read(path):
    return gpuops.Image(np.loadtxt(path, "uint8"), "YX", spacing=2, unit="mm")

def write(path, image):
    np.savetxt(path, np.asarray(image), "%d", header=str(image.spacing))

FORMAT = gpuops.FileFormat("grid", [".grid"], read, write, ["uint8"])
"""


@pytest.fixture
def grid(monkeypatch, source):
    monkeypatch.setattr(file_formats, "registered", {})
    np.savetxt(source / "a.grid", IMAGE, "%d")
    exec(PLUG_IN, names := {})
    return names["FORMAT"]


def test_a_registered_format_is_read_and_written(grid, run, out):
    gpuops.register_format(grid)
    run("flip(0) | resize(scale=2, method='nearest')")
    assert_same(np.loadtxt(out / "a.grid", "uint8")[::2, ::2], IMAGE[::-1])
    assert (out / "a.grid").read_text().startswith("# (1.0, 1.0)")


def test_one_that_is_only_read_gives_tiff(grid, run, out):
    gpuops.register_format(gpuops.FileFormat("grid", [".grid"], grid.read))
    run("median_filter(1)")
    assert_same(np.asarray(gpuops.read(out / "a.tif")), IMAGE)


def test_a_reader_that_gives_no_image_is_named(grid, run):
    gpuops.register_format(gpuops.FileFormat("grid", [".grid"], np.loadtxt))
    assert "grid has given no gpuops.Image" in str(run("median_filter(1)", fails=1).failed)


def test_suffixes_are_checked():
    with pytest.raises(ValueError, match="suffixes must be a list"):
        gpuops.FileFormat("grid", ".grid", print)


def test_an_entry_point_is_found_beside_a_broken_one(grid, source, tmp_path):
    (tmp_path / "grids.py").write_text(PLUG_IN)
    (facts := tmp_path / "grids-1.dist-info").mkdir()
    (facts / "METADATA").write_text("Name: grids\nVersion: 1\n")
    (facts / "entry_points.txt").write_text("[gpuops.formats]\nbad = gone:X\ngrid = grids:FORMAT\n")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    done = python(
        "-c", f"import gpuops; print(gpuops.read({str(source / 'a.grid')!r}))", PYTHONPATH=path
    )
    assert done.stdout.startswith("<Image YX (9, 12) uint8, 2 x 2 mm")
    assert "the format bad cannot be loaded" in done.stderr
