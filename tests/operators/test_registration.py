"""Offsets between images, aligned series and template matching."""

import functools

import numpy as np
import pytest
import skimage.feature
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import gpuops

from support import assert_close, assert_same, noise, photo


def moved(image, offset):
    return np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(image), offset)).real


def by_scikit_image(reference, image, upsample):
    pair = reference.astype(float), image.astype(float)
    return phase_cross_correlation(*pair, upsample_factor=upsample, normalization=None)[0]


@pytest.mark.parametrize("upsample", [1, 3, 10, 100])
def test_phase_correlation_equals_scikit_image(backend, upsample):
    scene = photo(rows=300, columns=300)
    for reference, image in (
        (scene[:81, :96], scene[7:88, 3:99]),
        (scene, moved(scene, (-20.37, 4.62)).astype(np.float32)),
        (scene[9], moved(scene[9], 2.41)),
        (noise(9, 15, 12), moved(noise(9, 15, 12), (1.2, -3.33, 0.6))),
        (noise(20, 30) - 60, 60 - moved(noise(20, 30), (3.2, 1))),
    ):
        found = gpuops.phase_correlation(reference, image, upsample=upsample)
        np.testing.assert_allclose(found, by_scikit_image(reference, image, upsample), atol=1e-9)


def test_one_reference_serves_a_batch(every_backend, monkeypatch):
    monkeypatch.setattr("gpuops.primitives.geometry.offsets._PIXELS_AT_ONCE", 3 * 20 * 24)
    image, offsets = noise(20, 24), np.random.default_rng(0).integers(-9, 10, (7, 2))
    batch = np.stack([np.roll(image, -offset, (0, 1)) for offset in offsets])
    found = gpuops.phase_correlation(image, batch, axes=(1, 2))
    assert_same(found, offsets.astype(float))
    assert_same(gpuops.phase_correlation(image, batch, axes=(2, 1)), found[:, ::-1])
    assert_same(gpuops.phase_correlation(batch, batch[::-1], axes=(1, 2))[3], np.zeros(2))
    assert_same(gpuops.shift(batch, found, axes=(1, 2), mode="wrap"), np.stack([image] * 7))


def test_a_large_background_nan_and_flat_images(every_backend):
    image = noise(30, 40) / 100 + 30000
    other = np.roll(image, (4, -6), (0, 1))
    other[:3] = np.nan
    assert gpuops.phase_correlation(image, other).tolist() == [-4, 6]
    for flat in (np.full_like(image, 0.1), np.full_like(image, np.nan)):
        assert gpuops.phase_correlation(image, flat, upsample=10).tolist() == [0, 0]


def test_a_reference_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"reference must have the shape.*\(4, 5\)"):
        gpuops.phase_correlation(noise(4, 5), noise(3, 4, 6), axes=(1, 2))


@pytest.mark.parametrize("reference", ["first", "previous", "mean"])
def test_align_shifts_each_image_by_its_offset(backend, reference):
    scene = ndimage.gaussian_filter(noise(40, 50), 2, mode="wrap")
    drift = np.arange(5)[:, None] * (0.62, -0.43)
    film = np.stack([(1 + at) * moved(scene, offset) for at, offset in enumerate(drift)])
    others = {"first": film[[0] * 5], "previous": film[[0, 0, 1, 2, 3]], "mean": [film.mean(0)] * 5}
    offsets = np.array(
        [by_scikit_image(*pair, 10) for pair in zip(others[reference], film, strict=True)]
    )
    offsets = offsets.cumsum(axis=0) if reference == "previous" else offsets
    assert np.ptp(offsets + drift, axis=0).max() < 0.2
    pairs = zip(film, offsets, strict=True)
    expected = np.stack([ndimage.shift(*pair, order=1, mode="grid-constant") for pair in pairs])
    assert_close(gpuops.align(film, 0, reference=reference), expected)
    both = np.stack([film[::-1], film]).transpose(2, 0, 3, 1)
    found = gpuops.align(both, 3, reference=reference, axes=(0, 2))
    assert_close(found[:, 1].transpose(2, 0, 1), expected)


def test_align_needs_an_axis_besides_that_of_the_series():
    with pytest.raises(ValueError, match="align: axis 0 is that of the series"):
        gpuops.align(noise(9), 0)


@pytest.mark.parametrize("shape", [(1, 2), (6, 9), (21, 30), (96, 120)])
def test_match_template_equals_scikit_image(backend, shape):
    image, template = photo(), photo("coins", *shape)
    found = gpuops.match_template(image, template)
    assert found.dtype == np.float32
    assert_close(found, skimage.feature.match_template(image.astype(float), template))


@pytest.mark.parametrize("side", [5, 17])
def test_faint_flat_and_missing_windows(backend, side):
    image = noise(60, 70) / 100 + 30000
    template = image[30 : 30 + side, 40 : 40 + side].copy()
    image[:20, :20], image[-1, 0] = 0.1, np.nan
    found = gpuops.match_template(image, template)
    assert found[30, 40] == pytest.approx(1, abs=1e-4) == np.nanmax(found)
    assert not found[: 21 - side, : 21 - side].any()
    assert np.argwhere(np.isnan(found)).tolist() == [[60 - side, 0]]
    assert not gpuops.match_template(image[:50], np.full((side, side), 0.1)).any()


def test_match_template_tiles(thirds):
    step = functools.partial(gpuops.match_template, template=photo("coins", 16, 20))
    assert_close(gpuops.Pipeline(step).map(photo()), step(photo()))
    assert len(thirds) == 9


def test_a_template_must_fit():
    with pytest.raises(ValueError, match=r"template must.*fit.*\(4, 5\)"):
        gpuops.match_template(noise(4, 5), noise(5, 2))
