"""The interface, and which calls go to SciPy."""

import inspect
import pickle

import numpy as np
import pytest
from scipy import ndimage as scipy

import gpuops
from gpuops import ndimage

from support import assert_close, assert_same, noise, python

LARGE, SMALL = noise(200, 200, dtype="float32"), noise(20, 20, dtype="float32")


def reasons(work):
    return [step.reason for step in gpuops.explain(work) if step.implementation == "handed over"]


@pytest.mark.parametrize("name", scipy.__all__)
def test_each_function_has_the_parameters_of_scipys(name):
    def parameters(function):
        found = inspect.signature(function).parameters.values()
        return [(each.name, each.kind, each.default) for each in found]

    ours = getattr(ndimage, name)
    assert parameters(ours) == parameters(getattr(scipy, name))
    assert pickle.loads(pickle.dumps(ours)) is ours


def test_explain_tells_what_was_handed_over_and_why():
    assert reasons(lambda: ndimage.gaussian_filter(LARGE, 1)) == []
    assert reasons(lambda: ndimage.gaussian_filter(SMALL, 1)) == ["a small array"]
    assert reasons(lambda: ndimage.gaussian_filter(LARGE * 1j, 1)) == ["the dtype complex64"]
    assert reasons(lambda: ndimage.zoom(SMALL, 30)) == []


def test_required_kernels_hand_nothing_over():
    with gpuops.use_backend("numpy", kernels="require"):
        assert reasons(lambda: ndimage.gaussian_filter(SMALL, 1)) == []
        with pytest.raises(gpuops.BackendError, match="needs scipy for a function that is called"):
            ndimage.generic_filter(SMALL, np.max, 3)


def test_small_calls_compile_nothing():
    script = """
import sys
import numpy as np
from gpuops import ndimage
image = ndimage.zoom(ndimage.median_filter(np.eye(30), 2), 2)
labels, count = ndimage.label(ndimage.binary_dilation(ndimage.gaussian_filter(image, 1) > 0.1))
ndimage.mean(ndimage.distance_transform_edt(labels), labels, [1])
print(count, sorted({"numba", "llvmlite"} & set(sys.modules)))
"""
    assert python("-c", script).stdout == "1 []\n"


def test_without_scipy_small_calls_run_here_and_uncovered_ones_say_what_to_install():
    script = """
import sys
sys.modules["scipy"] = None
from gpuops import ndimage
print(ndimage.maximum_filter([1, 5, 2, 0, 0], 3).tolist())
ndimage.generic_filter([1.0], max, 1)
"""
    done = python("-c", script, check=False)
    assert done.stdout == "[5, 5, 5, 2, 0]\n"
    assert "generic_filter needs SciPy" in done.stderr


def test_a_bad_least_size_is_named():
    done = python("-c", "from gpuops import ndimage", check=False, GPUOPS_NDIMAGE_MIN_SIZE="big")
    assert "GPUOPS_NDIMAGE_MIN_SIZE" in done.stderr.splitlines()[-1]


def test_the_output_may_be_the_input_or_a_strided_view():
    image, wide = LARGE.copy(), np.zeros((200, 400), np.float32)
    assert ndimage.median_filter(image, 3, output=image) is image
    ndimage.median_filter(LARGE, 3, output=wide[:, ::2])
    assert_same(image, scipy.median_filter(LARGE, 3))
    assert_same(wide[:, ::2], image)
    assert not wide[:, 1::2].any()


def test_a_result_is_never_the_input_or_an_earlier_result():
    for call in (lambda: ndimage.gaussian_filter(LARGE, 0), lambda: ndimage.shift(LARGE, 0)):
        first, second = call(), call()
        assert not np.shares_memory(first, LARGE) and not np.shares_memory(first, second)


@pytest.mark.full
def test_what_a_device_does_not_cover_goes_to_cupyx(cupy):
    spectrum = cupy.asarray(SMALL.astype(np.complex64))
    found = []
    (step,) = gpuops.explain(lambda: found.append(ndimage.fourier_shift(spectrum, 1.5)))
    assert step.backend == "cupyx.scipy"
    assert_close(found[0].get().real, scipy.fourier_shift(spectrum.get(), 1.5).real, 1e-5)
