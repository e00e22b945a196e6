"""dask-image with our functions in its dispatch, which is global, and so in a process apart."""

import pytest

from support import python

SCRIPT = """
import dask.array as da
import numpy as np
from dask_image import ndfilters, ndinterp, ndmorph
from scipy import ndimage as scipy
import gpuops

gpuops.ndimage.register_with_dask_image()
image = np.random.default_rng(0).random((800, 400), np.float32)
chunks = da.from_array(image, (400, 400))
cases = [
    (ndfilters.gaussian_filter(chunks, 2), scipy.gaussian_filter(image, 2)),
    (ndfilters.median_filter(chunks, 3), scipy.median_filter(image, 3)),
    (ndmorph.binary_opening(chunks > 0.3), scipy.binary_opening(image > 0.3)),
    (
        ndinterp.affine_transform(chunks, np.eye(2), 0.5, order=1),
        scipy.affine_transform(image, np.eye(2), 0.5, order=1),
    ),
]
for lazy, expected in cases:
    found = []
    steps = gpuops.explain(lambda: found.append(lazy.compute(scheduler="synchronous")))
    assert np.allclose(found[0], expected, atol=1e-5)
    print(any(step.backend == "numpy" for step in steps))
"""


@pytest.mark.full
def test_its_chunks_run_on_our_kernels():
    assert python("-c", SCRIPT).stdout.split() == ["True"] * 4
