"""What fusion saves on the simulated device. These are counts, and no speeds."""

import numpy as np
import pytest

import gpuops
from gpuops import Pipeline
from gpuops.operators.declaration.examples import Subject, arguments_for
from gpuops.operators.declaration.record import OPERATORS

from support import photo

GREY, COLOUR = photo("camera", 256, 256), photo("astronaut", 256, 256)
WITHOUT_STORE = {"align", "equalize_adaptive", "project", "lulu.pulse_filter", "lulu.smooth"}
WITHOUT_STORE |= {"denoise_tv", "richardson_lucy", "ridge_filter"}  # whose rounds are plans apart
WITHOUT_STORE |= {"exponential_smooth", "hessian_eigenvalues", "local_entropy"}


def counted(vgpu, cupy, function, image):
    on_device = cupy.asarray(image)
    with vgpu.measure() as work:
        result = function(on_device, axes=(0, 1))
    work.traffic = work.loaded_bytes + work.stored_bytes
    work.least = image.nbytes + result.nbytes
    return work


@pytest.mark.parametrize(
    ("text", "image"),
    [
        ("gamma(2) | quantize(5, value_range=(0, 255)) | binarize(9)", GREY),
        ("rgb_to_hsv | hsv_to_rgb | convert(uint8) | gamma(2) | rgb_to_gray(dtype=uint8)", COLOUR),
        (f"apply_lut({[[n, 255 - n, 0] for n in range(256)]}) | rgb_to_gray | binarize(50)", GREY),
    ],
    ids=["tones", "colours", "table"],
)
def test_a_chain_of_pointwise_steps_is_one_launch(vgpu, cupy, text, image):
    work = counted(vgpu, cupy, Pipeline.parse(text), image)
    entries = 3 * image.size * text.startswith("apply_lut")  # counted, though a cache holds them
    assert work.launches == 1 and work.traffic <= 1.5 * work.least + entries


@pytest.mark.parametrize(
    ("text", "most"),
    [
        ("stretch_contrast", 6),
        ("equalize_histogram", 6),
        ("binarize(otsu)", 6),
        ("gradient_magnitude", 3),
        ("corner_response", 8),
    ],
)
def test_launches(vgpu, cupy, text, most):
    assert counted(vgpu, cupy, Pipeline.parse(text), GREY).launches <= most


def test_from_colours_to_a_mask(vgpu, cupy):
    pipeline = Pipeline.parse(
        "rgb_to_gray | gaussian_filter(sigma=2) | stretch_contrast | binarize"
    )
    work = counted(vgpu, cupy, pipeline, COLOUR)
    assert work.launches <= 16 and work.traffic <= 90 * GREY.size


@pytest.mark.full
@pytest.mark.parametrize(
    "name", [name for name, each in OPERATORS.items() if "dtype" in each.defaults]
)
def test_dtype_adds_no_launch(vgpu, cupy, name):
    operator = OPERATORS[name]
    image = (COLOUR if operator.needs_colour else GREY)[:64, :64]
    arguments = arguments_for(operator.examples[0], Subject((64, 64), 255))
    arguments |= {
        each: cupy.asarray(image) for each in operator.images if each not in operator.defaults
    }
    launches = []
    for dtype in (None, "int16"):
        with vgpu.measure() as work:
            operator.function(**arguments, dtype=dtype)
        launches.append(work.launches)
    # Some kernels, such as an FFT or that for areas, have no store for the cast to join.
    assert launches[1] - launches[0] <= (name in WITHOUT_STORE)


def test_a_reduction_of_one_image_is_spread_over_the_device(vgpu, cupy):
    image = cupy.asarray(np.tile(GREY, (4, 4)))
    with vgpu.measure() as work:
        gpuops.mse(image, image[::1])
    assert work.serial_instructions < 2000  # one block would take some 40,000
