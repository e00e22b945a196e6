import numpy as np
import pytest
import skimage.data
from scipy import ndimage
from skimage.measure import euler_number

import gpuops

from support import assert_same, noise


def topology(mask):
    """Components, parts of the background, and the Euler number, which tells the tunnels."""
    components = ndimage.label(mask, np.ones((3,) * mask.ndim))[1]
    return components, ndimage.label(~np.pad(mask, 1))[1], euler_number(mask, mask.ndim)


def blobs(*shape, sigma):
    smooth = ndimage.gaussian_filter(noise(*shape), sigma)
    return smooth > np.quantile(smooth, 0.4)


MASKS = {
    "horse": lambda: ~skimage.data.horse()[::4, ::4],
    "specks": lambda: blobs(30, 70, sigma=0),
    "blobs": lambda: blobs(50, 64, sigma=2),
    "full": lambda: np.ones((9, 32), bool),
    "foam": lambda: blobs(9, 10, 11, sigma=0),
    "sponge": lambda: blobs(14, 15, 33, sigma=1.2),
    "shell": lambda: np.pad(np.zeros((3, 3, 3), bool), 3, constant_values=True),
    "sheet": lambda: np.ones((1, 9, 20), bool),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_skeleton_is_thin_keeps_the_topology_and_is_the_same_everywhere(backend, name):
    mask = MASKS[name]()
    skeleton = gpuops.skeletonize(mask)
    assert not (skeleton & ~mask).any() and topology(skeleton) == topology(mask)
    assert_same(gpuops.skeletonize(skeleton), skeleton)
    with gpuops.use_backend("numpy", kernels=False):
        assert_same(skeleton, gpuops.skeletonize(mask))
    framed = np.pad(skeleton, 1)
    for corner in np.argwhere(skeleton):
        around = framed[tuple(slice(at, at + 3) for at in corner)].copy()
        around[(1,) * mask.ndim] = False
        # A pixel is simple if its neighbours can shrink to a point without it.
        assert around.sum() <= 1 or topology(around) != (1, 1, 1)


def test_a_tube_gives_its_axis_and_a_ring_a_loop(kernels):
    z, y, x = np.indices((15, 33, 40))
    axis = np.argwhere(gpuops.skeletonize((z - 7) ** 2 + (y - 16) ** 2 < 30))
    assert len(axis) > 25 and np.abs(axis[:, :2] - (7, 16)).max() <= 1
    loop = gpuops.skeletonize((np.hypot(y - 16, x - 20) - 11) ** 2 + (z - 7) ** 2 < 16)
    assert set(ndimage.convolve(loop * 1, np.ones((3, 3, 3)))[loop]) == {3}


def test_a_disk_grows_no_spurs(kernels):
    assert gpuops.skeletonize(gpuops.footprints.disk(20)).sum() <= 5


@pytest.mark.parametrize("shape", [(9,), (2, 3, 4, 5)])
def test_other_ranks_are_refused(shape):
    with pytest.raises(ValueError, match="skeletonize: .*two or three filtered axes.*axes="):
        gpuops.skeletonize(np.ones(shape))
