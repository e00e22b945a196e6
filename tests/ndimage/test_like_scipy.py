"""Our functions beside SciPy's, on arrays that are larger than those of its own tests."""

import numpy as np
import pytest
from random_calls import WARPS, Call
from scipy import ndimage as scipy

import gpuops
from gpuops import ndimage
from gpuops.ndimage import uncovered

from support import assert_close, assert_same

WITHOUT_IMAGES = {"generate_binary_structure", "iterate_structure", "distance_transform_bf"}
COVERED = sorted(set(scipy.__all__) & set(ndimage.__all__) - set(vars(uncovered)) - WITHOUT_IMAGES)
SUMS = ("convolve", "correlate", "gaussian", "spline", *WARPS)


pytestmark = pytest.mark.usefixtures("no_size_is_small")


def assert_alike(call, found, expected):
    assert type(found) is type(expected) or np.isscalar(expected), call
    if isinstance(expected, tuple | list):
        assert len(found) == len(expected), call
        for pair in zip(found, expected, strict=True):
            assert_alike(call, *pair)
    elif expected is None or isinstance(expected, slice):
        assert found == expected, call
    else:
        assert_arrays_alike(call, np.asarray(found), np.asarray(expected))


def assert_arrays_alike(call, found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), call
    if expected.dtype.kind == "f":
        is_single = np.float32 in (expected.dtype, call.arguments["input"].dtype)
        # SciPy's prefilter stops 12 pixels beyond some borders, and starts roughly at others.
        has_prefilter = call.name.startswith(("spline", *WARPS))
        assert_close(found, expected, 1e-5 if is_single or has_prefilter else 1e-12)
    elif call.name.startswith(SUMS):  # a sum that is nearly whole may be cut off either way
        apart = np.abs((found - expected).astype(f"i{found.itemsize}"))
        assert apart.max() <= call.ndim and np.mean(apart > 0) < 0.1, call
    else:
        assert_same(found, expected)


def check(call, convert=np.array, download=lambda found: found):
    with np.errstate(all="ignore"):
        try:
            expected = call.run(scipy)
        except (RuntimeError, ValueError, TypeError) as error:
            with pytest.raises(type(error)):
                call.run(ndimage, convert)
            return
        found = []
        steps = gpuops.explain(lambda: found.append(call.run(ndimage, convert)))
    assert call.ndim > 3 or "handed over" not in repr(steps), call
    assert_alike(call, download(found[0]), expected)


def on_host(found):
    if isinstance(found, tuple | list):
        return type(found)(map(on_host, found))
    return found.get()[()] if hasattr(found, "get") else found


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.full) for n in range(1, 6))]
)
@pytest.mark.parametrize("name", COVERED)
def test_a_random_call_gives_what_scipy_gives(name, seed):
    check(Call(name, seed))


@pytest.mark.full
@pytest.mark.parametrize("name", COVERED)
def test_arrays_on_a_device_give_the_same(name, cupy):
    calls = (Call(name, seed) for seed in range(6, 99))
    check(next(call for call in calls if call.ndim in (2, 3)), cupy.asarray, on_host)
