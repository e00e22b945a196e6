"""Point operators, histograms, thresholds, colour and measures."""

import itertools

import numpy as np
import pytest
import skimage.color
import skimage.exposure
import skimage.filters
import skimage.metrics

import gpuops

from support import assert_close, assert_same, noise, photo


def test_convert_rounds_to_even_and_saturates(backend):
    values = np.array([-np.inf, -0.5, 0.5, 1.5, 2.5, 2.0**63, np.inf, np.nan])
    assert gpuops.convert(values, "uint8").tolist() == [0, 0, 0, 2, 2, 255, 255, 0]
    assert gpuops.convert(values, "int64").tolist() == [
        -(2**63),
        0,
        0,
        2,
        2,
        2**63 - 1,
        2**63 - 1,
        0,
    ]
    assert gpuops.convert(np.array([2**64 - 1], np.uint64), np.int8).tolist() == [127]
    assert gpuops.convert(np.array([-1, 2**62 + 1]), "uint64").tolist() == [0, 2**62 + 1]
    assert gpuops.convert(np.array([1e300, np.inf]), "float16").tolist() == [65504, np.inf]


def test_tone_curves(backend):
    ramp = np.arange(256, dtype=np.uint8)
    assert_same(gpuops.quantize(ramp, 4, dtype="uint8"), (np.rint(ramp / 85) * 85).astype(np.uint8))
    assert_close(gpuops.gamma(ramp, 2.2), 255 * (ramp / 255) ** 2.2)
    assert_same(gpuops.apply_lut(photo(), ramp[::-1]), 255 - photo())
    assert gpuops.apply_lut(np.uint8([1]), [[0, 0, 0], [4, 5, 6]]).tolist() == [[4, 5, 6]]
    with pytest.raises(ValueError, match="values from 0 to 255, but table has 3 entries"):
        gpuops.apply_lut(ramp, [1, 2, 3])


@pytest.mark.parametrize("percentiles", [(0, 100), (2, 90)])
def test_stretch_is_scikit_images(backend, percentiles):
    image = photo("coins")
    expected = skimage.exposure.rescale_intensity(
        image.astype(float), tuple(np.percentile(image, percentiles)), (0, 255)
    )
    assert_close(gpuops.stretch_contrast(image, percentiles=percentiles), expected)


def test_histogram_is_numpys(backend):
    counts, edges = gpuops.histogram(photo())
    assert_same(counts, np.bincount(photo().ravel(), minlength=256))
    assert_same(edges, np.linspace(0, 255, 257))
    values = np.append(np.linspace(-0.1, 1.1, 121), np.nan)
    counts, _ = gpuops.histogram(values, 10, cumulative=True)
    assert_same(counts, np.histogram(values[:-1], 10, (0, 1))[0].cumsum())


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_equalisation_is_the_share_at_or_below(backend, dtype):
    image = photo("coins", 70, 70).astype(dtype)
    share = np.searchsorted(np.sort(image, axis=None), image, side="right") / image.size
    assert_close(gpuops.equalize_histogram(image, value_range=(10, 30)), 10 + 20 * share)


def test_contrast_and_thresholds_skip_nan(backend):
    clean = noise(200)
    holed = np.append(clean, np.float32([np.nan] * 9))
    for operator in (gpuops.equalize_histogram, gpuops.stretch_contrast):
        assert_same(operator(holed), np.append(operator(clean), holed[200:]))
    assert gpuops.threshold_value(holed, "otsu") == gpuops.threshold_value(clean, "otsu")


@pytest.mark.parametrize("name", ["camera", "coins", "page"])
@pytest.mark.parametrize("method", ["isodata", "otsu"])
def test_thresholds_are_scikit_images(backend, method, name):
    image, peer = photo(name, 191, 300), getattr(skimage.filters, f"threshold_{method}")
    assert gpuops.threshold_value(image, method) == peer(image)
    assert_same(gpuops.binarize(image, method), image > peer(image))
    assert_close(gpuops.threshold_value(image / 7, method), peer(image / 7), 1e-12)


def test_valley_and_midpoint(backend):
    levels = np.arange(256)
    counts = 900 * np.exp(-(((levels - 60) / 25) ** 2)) + 300 * np.exp(
        -(((levels - 160) / 45) ** 2)
    )
    image = np.repeat(levels, counts.astype(int)).astype(np.uint8)
    assert abs(gpuops.threshold_value(image, "valley") - (60 + counts[60:160].argmin())) <= 1
    assert abs(gpuops.threshold_value(image, "midpoint") - 110) <= 1


def test_binarize_compares_exactly(backend):
    assert gpuops.binarize(2**60 + np.arange(3), 2**60 + 1).tolist() == [False, False, True]
    assert (
        gpuops.binarize(np.uint8([0, 255]), -5).all()
        and not gpuops.binarize(np.uint8([0, 255]), 300).any()
    )
    assert gpuops.binarize(np.float32([2**24]), 2**24 - 1).all()


def test_colours_are_scikit_images(backend):
    rgb = photo("astronaut") / 255
    hsv = skimage.color.rgb2hsv(rgb) * (2 * np.pi, 1, 1)
    assert_close(gpuops.rgb_to_gray(rgb), skimage.color.rgb2gray(rgb), 1e-12)
    assert_close(gpuops.rgb_to_hsv(rgb), hsv, 1e-12)
    assert_close(
        gpuops.hsv_to_rgb(hsv.T - [[[4 * np.pi]], [[0]], [[0]]], channel_axis=0), rgb.T, 1e-12
    )


def test_directions_become_hues(backend):
    angles, lengths = np.array([0, 2, 4]) * np.pi / 3, np.array([8, 4, 0.0])
    assert_close(gpuops.direction_to_rgb(angles), np.eye(3))
    assert_close(gpuops.direction_to_rgb(angles, lengths), [[1, 0, 0], [0.5, 1, 0.5], [1, 1, 1]])
    assert_close(
        gpuops.direction_to_rgb(angles, lengths, background="black"),
        [[1, 0, 0], [0.25, 0.5, 0.25], [0, 0, 0]],
    )


def test_measures(backend):
    image, reference = photo(), photo("coins")
    error = skimage.metrics.normalized_root_mse(reference, image)
    assert_close(gpuops.mse(image, reference), skimage.metrics.mean_squared_error(image, reference))
    assert_close(
        gpuops.psnr(image, reference), skimage.metrics.peak_signal_noise_ratio(reference, image)
    )
    assert_close(gpuops.relative_error(image, reference), error)
    assert_close(gpuops.snr(image, reference), -20 * np.log10(error))
    assert gpuops.psnr(image, image) == gpuops.snr(image, image) == np.inf
    assert gpuops.total_variation(image) == sum(
        np.abs(np.diff(image.astype(int), axis=a)).sum() for a in (0, 1)
    )


def test_total_variation_is_exact_or_refused(backend):
    assert gpuops.total_variation(np.array([2**61 + 1, 0, 2])) == 2**61 + 3
    with pytest.raises(ValueError, match="does not fit int64"):
        gpuops.total_variation(np.array([-(2**63), 2**63 - 1]))


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_channel_is_an_index(every_backend, axis):
    image = np.arange(2 * 5 * 3, dtype=np.uint8).reshape(2, 5, 3)
    assert_same(gpuops.channel(image, -1, channel_axis=axis), image.take(-1, axis))
    with pytest.raises(ValueError, match="channel: which must be an integer from"):
        gpuops.channel(image, 5, channel_axis=axis)


def test_clipping_keeps_the_dtype(every_backend):
    assert_same(gpuops.clip(np.uint8([0, 9, 255]), -5, 100), np.uint8([0, 9, 100]))
    assert_same(gpuops.clip(np.int64([2**62 + 1, 0]), high=2**62), np.int64([2**62, 0]))
    values = np.float32([np.nan, -np.inf, 0.3, 7])
    assert_same(gpuops.clip(values, 0.1), np.clip(values, 0.1, None))
    with pytest.raises(ValueError, match="clip: low must be a whole number"):
        gpuops.clip(np.uint8([0]), 0.5)


@pytest.mark.parametrize(
    ("dtype", "level", "spread"),
    [("uint8", 9, 1), ("uint16", 65000, 0.02), ("float32", 1e6, 0.01), ("float64", 1e200, 1e195)],
)
def test_standardize_is_its_definition_far_from_zero_too(backend, dtype, level, spread):
    batch = (level + spread * noise(3, 20, 30, dtype="float64")).astype(dtype)
    batch[1] = batch[1, 0, 0]
    found = gpuops.standardize(batch, axes=(1, 2))
    values = (batch.astype(float) - level) / spread
    for image in (0, 2):
        assert_close(found[image], (values[image] - values[image].mean()) / values[image].std())
    assert not found[1].any()


def test_standardize_skips_what_is_not_finite(backend):
    found = gpuops.standardize([2, np.nan, 6, -np.inf])
    assert_same(found, np.array([-1, np.nan, 1, -np.inf]))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32", "float64"])
def test_lab_and_stains_are_scikit_images(backend, dtype):
    corners = np.uint8([*itertools.product((0, 3, 11, 255), repeat=3)])
    colours = np.vstack([photo("immunohistochemistry").reshape(-1, 3), corners])
    image = (colours * ({"uint8": 1, "uint16": 257.0}.get(dtype, 1 / 255))).astype(dtype)
    shares, tolerance = colours / 255, 1e-12 if dtype == "float64" else 1e-5
    lab = gpuops.rgb_to_lab(image)
    assert_close(lab, skimage.color.rgb2lab(shares), tolerance)
    assert_same(gpuops.lab_to_rgb(lab, dtype="uint8"), colours)
    assert_close(gpuops.separate_stains(image), skimage.color.rgb2hed(shares), tolerance)
    found = gpuops.separate_stains(image.T, skimage.color.hdx_from_rgb, channel_axis=0)
    assert_close(
        found.T, skimage.color.separate_stains(shares, skimage.color.hdx_from_rgb), tolerance
    )


@pytest.mark.filterwarnings("ignore:Conversion from CIE-LAB")
def test_colours_beyond_srgb_are_clipped_as_in_scikit_image(backend):
    lab = (noise(500, 3, dtype="float64") - (0, 60, 60)) * (1, 2, 2)
    assert_close(gpuops.lab_to_rgb(lab), skimage.color.lab2rgb(lab), 1e-12)


def test_the_colours_of_stains_are_not_taken_for_their_inverse_in_silence():
    with pytest.warns(UserWarning, match="pass its inverse"):
        gpuops.separate_stains(photo("astronaut"), skimage.color.rgb_from_hed)
