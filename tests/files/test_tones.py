"""Black and white, depths, and the rule that nothing blank or clipped is written in silence."""

import functools

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import gpuops
from gpuops import Pipeline
from gpuops.operators.declaration.examples import Subject, arguments_for
from gpuops.operators.declaration.record import OPERATORS

from support import assert_same, photo

GREY, RGB = photo("camera", 48, 64), photo("astronaut", 48, 64)
SAME = "median_filter(1)"


def result(out):
    (path,) = out.glob("a.*")
    return np.load(path) if path.suffix == ".npy" else imagecodecs.imread(path)


def deepened(image, dtype):
    white = 1 if dtype == "float32" else np.iinfo(dtype).max
    return (image / 255 * white).astype(dtype)


@pytest.mark.parametrize(
    "step", ["stretch_contrast", "gamma(2)", "quantize(9)", "equalize_histogram"]
)
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16"])
def test_the_range_holds_through_a_float_step(every_backend, run, source, out, step, dtype):
    image = deepened(GREY, dtype)
    tifffile.imwrite(source / "a.tif", image)
    assert not run(f"gaussian_filter(2) | {step}").notes
    name, _, given = step.strip(")").partition("(")
    smooth, white = gpuops.gaussian_filter(image, 2), np.iinfo(dtype).max
    expected = getattr(gpuops, name)(smooth, *map(int, given), value_range=(0, white))
    assert result(out).dtype == dtype and np.abs(result(out) - expected).max() <= 0.51


@pytest.mark.parametrize(
    ("dtype", "text", "options", "white"),
    [
        ("uint16", "stretch_contrast(dtype=uint8)", {}, np.uint8(255)),
        ("uint16", "stretch_contrast | erosion(1, dtype=uint8)", {}, np.uint8(255)),
        ("uint16", "stretch_contrast", {"dtype": "uint8"}, np.uint8(255)),
        ("uint16", "equalize_histogram", {"format": "bmp"}, np.uint8(255)),
        ("uint16", "stretch_contrast", {"format": "jpeg"}, np.uint8(255)),
        ("uint8", "stretch_contrast", {"dtype": "uint16"}, np.uint16(65535)),
        ("int16", "stretch_contrast", {}, np.int16(32767)),
        ("int16", "stretch_contrast", {"format": "png"}, np.uint16(65535)),
        ("float32", "stretch_contrast", {}, np.float32(1)),
        ("float32", "stretch_contrast", {"format": "png"}, np.uint16(65535)),
        ("uint8", "laplacian | stretch_contrast", {}, np.uint8(255)),
        ("uint8", "stretch_contrast(value_range=(0, 99))", {}, np.uint8(99)),
    ],
)
def test_a_stretch_fills_the_depth_that_is_written(run, source, out, dtype, text, options, white):
    tifffile.imwrite(source / "a.tif", deepened(GREY // 2, dtype))
    notes = run(text, **options).notes
    assert_same(result(out).max(), white)
    assert np.median(result(out)) < 0.9 * white and not any("clipped" in each for each in notes)


@pytest.mark.parametrize(("bits", "dtype"), [(4, np.uint8), (12, np.uint16)])
def test_few_bits_display_as_they_did(run, source, out, bits, dtype):
    image = (GREY.astype(int) * (2**bits - 1) // 255).astype(dtype)
    rows = np.unpackbits(image.astype(">u2")[..., None].view("u1"), axis=2)[..., -bits:]
    data = np.packbits(rows.reshape(len(image), -1), axis=1).tobytes()
    tifffile.imwrite(
        source / "a.tif", iter([data]), shape=image.shape, dtype=dtype, bitspersample=bits
    )
    assert not run(SAME).notes
    assert_same(*(np.asarray(Image.open(folder / "a.tif").copy()) for folder in (out, source)))
    run("gamma(0.5) | stretch_contrast", overwrite=True)
    assert tifffile.imread(out / "a.tif").max() == 2**bits - 1
    Pipeline.parse(SAME).run(source / "a.tif", out / "b.png")
    shown = image / (2**bits - 1) * np.iinfo(dtype).max
    assert_same(imagecodecs.imread(out / "b.png"), np.rint(shown).astype(dtype))


def test_distances_stay_floats_or_are_rounded_with_a_note(run, source, out):
    Image.fromarray((GREY > 30) * np.uint8(255)).save(source / "a.png")
    expected = ndimage.distance_transform_edt(GREY > 30)
    run("distance_transform", format="npy")
    np.testing.assert_allclose(np.load(out / "a.npy"), expected, rtol=1e-6)
    assert "were rounded" in str(run("distance_transform"))
    assert_same(imagecodecs.imread(out / "a.png"), np.rint(expected).astype(np.uint8))


def test_a_blurred_mask_is_shown_up_to_white(run, source, out):
    Image.fromarray(GREY).save(source / "a.png")
    assert "scaled" in str(run("binarize(30) | gaussian_filter(1)"))
    assert np.abs(result(out) - ndimage.gaussian_filter((GREY > 30) * 255.0, 1)).max() <= 0.51


@pytest.mark.parametrize(
    ("dtype", "text", "options", "note"),
    [
        ("uint16", "convert(uint8)", {}, "beyond uint8 were clipped by convert"),
        ("uint16", "gaussian_filter(1, dtype=uint8) | erosion(3)", {}, "clipped by gaussian"),
        ("uint8", "laplacian(dtype=uint8)", {}, "clipped by laplacian"),
        ("uint8", "laplacian | quantize(4)", {}, "quantize clipped"),
        ("uint8", "binarize(300)", {}, "blank: every pixel is 0"),
        ("float32", SAME, {"dtype": "uint8"}, "blank: every pixel is 0 or 1"),
        ("float32", "gaussian_filter(1, dtype=uint8)", {}, "blank"),
    ],
)
def test_clipping_and_blank_results_are_noted(
    every_backend, run, source, dtype, text, options, note
):
    tifffile.imwrite(source / "a.tif", deepened(GREY, dtype))
    tifffile.imwrite(source / "black.tif", np.zeros(GREY.shape, dtype))
    assert [n for each, n in run(text, **options).notes.items() if note in each] == [1]


# A projection needs a stack, and has a test of its own.
PLANAR_STEPS = [name for name, each in OPERATORS.items() if each.chains and not each.drops_axis]


@pytest.mark.full
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
@pytest.mark.parametrize("name", PLANAR_STEPS)
def test_every_step_after_a_float_step_is_right_or_says_why_not(source, out, name, dtype):
    operator, white = OPERATORS[name], 1 if dtype == "float32" else np.iinfo(dtype).max
    image = deepened(RGB if operator.needs_colour else GREY, dtype)
    tifffile.imwrite(source / "a.tif", image, photometric="rgb" if image.ndim == 3 else None)
    arguments = arguments_for(operator.examples[0], Subject(GREY.shape, min(white, 65535)))
    smoothing = Pipeline.parse("gaussian_filter(1)")
    pipeline = Pipeline(smoothing, functools.partial(operator.function, **arguments))
    if operator.needs_integers:
        with pytest.raises(TypeError, match="must hold integers"):
            pipeline.run(source, out)
        return
    report = pipeline.run(source, out)
    assert report.ok, report.failed
    if "value_range" in operator.defaults:
        arguments["value_range"] = (0, white)
    expected = operator.function(smoothing(image, axes=(0, 1)), axes=(0, 1), **arguments)
    found = tifffile.imread(out / "a.tif")
    if operator.adds_first_axis:  # a file has those as its samples
        expected = np.moveaxis(expected, 0, -1)
    if expected.dtype == bool:
        found = found > 0
    rounding = 0.5 if operator.units == "tones" and found.dtype.kind in "iu" else 0
    assert np.allclose(found, expected, rtol=1e-6, atol=rounding + 1e-6 * white)
    is_blank = found.min() == found.max()
    assert not is_blank or "blank" in str(report)
    assert name != "convert" or dtype != "uint16" or "clipped" in str(report)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
@pytest.mark.parametrize("method", ["max", "mean", "sum"])
def test_projection_after_a_float_step(source, out, method, dtype):
    stack = deepened(np.stack([GREY, GREY[::-1]]), dtype)
    tifffile.imwrite(source / "a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    assert Pipeline.parse(f"gaussian_filter(1) | project(Z, method={method})").run(source, out).ok
    expected = getattr(np, method)(ndimage.gaussian_filter(stack / 1.0, (0, 1, 1)), axis=0)
    found = tifffile.imread(out / "a.tif")
    assert np.allclose(found, expected, rtol=1e-6, atol=0.52 * (found.dtype.kind != "f"))
