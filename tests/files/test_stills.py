"""Other formats, colour models, palettes and notes."""

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, IptcImagePlugin, PngImagePlugin
from scipy import ndimage

from support import assert_same, noise, photo

GREY, RGB = photo("camera", 32, 48), photo("astronaut", 32, 48)
SAME = "median_filter(1)"
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">ours</x:xmpmeta>'
IPTC = b"\x1c\x02\x78\x00\x07caption"


def pillow(path, mode=None):
    with Image.open(path) as image:
        return np.asarray(image.convert(mode))


@pytest.mark.parametrize("suffix", ["pgm", "ppm", "gif", "jp2", "avif", "tga", "pcx", "qoi", "sgi"])
def test_what_pillow_reads_becomes_tiff(run, source, out, suffix):
    Image.fromarray(GREY if suffix == "pgm" else RGB).save(source / f"a.{suffix}")
    assert "written as TIFF" in str(run(SAME))
    expected = pillow(source / f"a.{suffix}", "L" if suffix == "pgm" else "RGB")
    assert np.abs(tifffile.imread(out / "a.tif") - expected.astype(int)).max() <= 2 * (
        suffix == "avif"
    )


@pytest.mark.parametrize("suffix", ["jp2", "jxl", "jls", "ppm"])
def test_deep_colours_stay_deep(run, source, out, suffix):
    deep = RGB * np.uint16(257) + noise(32, 48, 3, dtype="uint16") // 99
    if suffix == "ppm":
        (source / "a.ppm").write_bytes(b"P6 48 32 65535\n" + deep.astype(">u2").tobytes())
    else:
        imagecodecs.imwrite(source / f"a.{suffix}", deep)
    run(SAME)
    assert_same(tifffile.imread(out / "a.tif"), deep)


def test_other_names_for_known_formats_and_clashes(run, source, out):
    Image.fromarray(RGB).save(source / "a.jfif", "JPEG")
    Image.fromarray(GREY).save(source / "b.pgm")
    tifffile.imwrite(source / "b.tif", RGB)
    tifffile.imwrite(source / "c.btf", RGB, bigtiff=True)
    with tifffile.TiffWriter(source / "d.svs") as tiff:
        text = "Aperio Image Library\r\n48x32|MPP = 0.5"
        tiff.write(RGB, tile=(16, 16), description=text, metadata=None)
        tiff.write(RGB[::3, ::3], description=text, metadata=None)
        tiff.write(RGB[::2, ::2], tile=(16, 16), description=text, metadata=None)
    (source / "e.oir").touch()
    report = run(SAME)
    names = sorted(path.name for path in out.glob("[!.]*"))
    assert names == ["a.jfif", "b.pgm.tif", "b.tif", "c.btf", "d.tif"]
    assert report.ignored_files == [str(source / "e.oir")] and "e.oir" in str(report)
    with tifffile.TiffFile(out / "d.tif") as tiff:
        assert_same(tiff.asarray(), RGB)
        assert len(tiff.series[0].levels) == 2 and tiff.pages.first.resolution == (20_000, 20_000)


def test_frames_are_time(run, source, out):
    frames = noise(3, 20, 30, dtype="uint8")
    first, *others = map(Image.fromarray, frames)
    first.save(source / "a.png", save_all=True, append_images=others)
    assert "3 pages; use --format tiff" in str(run(SAME, fails=1).failed)
    run("median_filter(3)", format="tiff", volume=True)
    assert_same(tifffile.imread(out / "a.tif"), ndimage.median_filter(frames, 3, axes=(1, 2)))


def test_float_min_is_white_lab_and_bit_fields(run, source, out):
    tifffile.imwrite(source / "white.tif", GREY / np.float32(255), photometric="miniswhite")
    profiles = map(ImageCms.createProfile, ("sRGB", "LAB"))
    lab = ImageCms.applyTransform(
        Image.fromarray(RGB), ImageCms.buildTransform(*profiles, "RGB", "LAB")
    )
    lab.save(source / "lab.tif")
    words = RGB.astype(np.uint32) << np.uint32([8, 24, 0])
    header = struct.pack("<IiiHHII16x3I", 40, 48, -32, 1, 32, 3, 0, 0xFF00, 0xFF000000, 0xFF)
    data = header + words.sum(axis=2, dtype="<u4").tobytes()
    (source / "fields.bmp").write_bytes(b"BM" + struct.pack("<I4xI", 14 + len(data), 66) + data)
    run(SAME)
    assert_same(tifffile.imread(out / "white.tif"), 1 - GREY / np.float32(255))
    assert np.abs(tifffile.imread(out / "lab.tif") - RGB.astype(int)).mean() < 1
    assert_same(pillow(out / "fields.bmp"), RGB)


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
def test_classes_keep_their_palette(run, source, out, suffix):
    classes = noise(20, 30, dtype="uint8") // 55
    image = Image.fromarray(classes)
    image.putpalette(palette := [255, 0, 0, 0, 255, 0, 0, 0, 255])
    image.save(source / f"a.{suffix}")
    assert "--indices" in str(run("dilation(3)"))
    assert not run("dilation(3)", indices=True, overwrite=True).notes
    with Image.open(out / f"a.{suffix}") as result:
        assert result.getpalette()[:9] == palette
        assert_same(np.asarray(result), ndimage.maximum_filter(classes, 3))
    assert "dropped: its palette" in run("gaussian_filter(1)", indices=True, overwrite=True).notes


@pytest.mark.parametrize("suffix", ["jpg", "tif", "png", "webp"])
def test_notes_survive_two_jobs(run, source, out, suffix):
    exif = Image.Exif()
    exif[271] = "Maker"
    exif[0x8769] = {36867: "2020:01:02 03:04:05", 33434: 0.25}
    exif[0x8825] = {1: "N", 2: (1.0, 2.0, 3.0)}
    resource = b"Photoshop 3.0\0" + struct.pack(">4sHHI", b"8BIM", 0x404, 0, len(IPTC)) + IPTC
    extra = struct.pack(">HH", 0xFFED, len(resource) + 2) + resource
    Image.fromarray(RGB).save(source / "a.jpg", exif=exif, xmp=XMP, extra=extra)
    holds_iptc = suffix in ("jpg", "tif")
    assert list(run(SAME, format=suffix).notes) == ([] if holds_iptc else ["dropped: its IPTC"])
    (source / "a.jpg").unlink()
    (out / f"a.{suffix}").rename(source / f"a.{suffix}")
    assert not run(SAME, overwrite=True).notes
    with Image.open(out / f"a.{suffix}") as image:
        found = image.getexif()
        assert (found[271], found.get_ifd(0x8769)[33434]) == ("Maker", 0.25)
        assert found.get_ifd(0x8825)[2] == (1, 2, 3) and image.info["xmp"] == XMP
        assert not holds_iptc or IptcImagePlugin.getiptcinfo(image) == {(2, 120): b"caption"}


def test_png_text_is_kept_or_named(run, source, out):
    texts = PngImagePlugin.PngInfo()
    texts.add_text("Title", "ours")
    texts.add_itxt("Author", "\u65e5\u672c", zip=True)
    Image.fromarray(GREY).save(source / "a.png", pnginfo=texts, dpi=(100, 100))
    run("resize((64, 96))")
    with Image.open(out / "a.png") as image:
        assert image.text == {"Title": "ours", "Author": "\u65e5\u672c"}
        assert image.info["dpi"] == pytest.approx((200, 200), abs=0.1)
    assert "dropped: its PNG text" in run(SAME, format="bmp").notes


def test_a_picture_that_would_not_fit_is_refused_before_it_is_decoded(run, source, monkeypatch):
    Image.new("1", (9000, 9000)).save(source / "a.png")
    monkeypatch.setattr("gpuops.io.formats.base.free_host_memory", lambda: 10**8)
    monkeypatch.setattr("gpuops.io.formats.stills._decoded", pytest.fail)
    assert "can only be decoded whole" in str(run(SAME, fails=1).failed)
