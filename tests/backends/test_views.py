"""Views reach the kernels through a copy into C order, and picks through copies of runs."""

import numpy as np
import pytest

import gpuops
from gpuops.backends.cpu import strided
from gpuops.backends.cpu.geometry import resizing

from support import SCIPY_MODES, assert_same, noise

VIEWS = {
    "transposed": lambda a: a[0, ..., 0].copy().T,
    "colours transposed": lambda a: a[0].swapaxes(0, 1),
    "all axes reversed": lambda a: a.T,
    "cropped": lambda a: a[:, 3:-5, 2:-1],
    "one channel": lambda a: a[..., 1],
    "two channels": lambda a: a[..., 1:],
    "channels reversed": lambda a: a[..., ::-1],
    "channels first": lambda a: np.moveaxis(a, -1, 1),
    "mirrored": lambda a: a[:, :, ::-1],
    "grey mirrored": lambda a: a[..., 0].copy()[:, ::-1, ::-1],
    "every second": lambda a: a[..., 0].copy()[:, ::2, ::2],
    "every fifth": lambda a: a[:, :, ::5],
    "narrow": lambda a: a[..., 0].copy()[..., :9],
    "one line": lambda a: a.ravel()[::4],
    "broadcast": lambda a: np.broadcast_to(a[0, :, :1, 0], (3, 37, 50)),
}


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32", "float64"])
@pytest.mark.parametrize("name", VIEWS)
def test_a_copy_is_numpys(name, dtype):
    view = VIEWS[name](noise(2, 37, 150, 3, dtype=dtype))
    found = strided.in_c_order(view)
    assert found.flags.c_contiguous
    assert_same(found, view.copy())


def test_an_operator_copies_a_large_view_that_way(monkeypatch):
    seen, copy = [], strided.in_c_order
    monkeypatch.setattr(strided, "in_c_order", lambda view: seen.append(view) or copy(view))
    view = noise(700, 900, dtype="uint8").T
    assert_same(gpuops.invert(view), 255 - view)
    assert len(seen) == 1


def test_a_field_of_records():
    records = np.zeros((200, 200), [("pixel", "c8"), ("flag", "u4")])
    records["pixel"] = noise(200, 200)
    assert_same(gpuops.flip(records["pixel"].real, 0), noise(200, 200)[::-1])


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float64"])
@pytest.mark.parametrize("shape", [(9, 200), (9, 131, 3)])
def test_flips_and_borders_are_copied_as_runs(monkeypatch, fresh_plans, shape, dtype):
    seen, copy = [], resizing.copied
    monkeypatch.setattr(resizing, "copied", lambda *given: seen.append(1) or copy(*given))
    image = noise(*shape, dtype=dtype)
    assert_same(gpuops.flip(image, 1, axes=(0, 1)), image[:, ::-1])
    widths = [(20, 20), (20, 20), (0, 0)][: image.ndim]
    for mode, in_numpy in zip(SCIPY_MODES, ("symmetric", "reflect", "edge", "wrap"), strict=False):
        found = gpuops.extend(image, 20, mode=mode, axes=(0, 1))
        assert_same(found, np.pad(image, widths, in_numpy))
    found = gpuops.extend(image, 20, mode="constant", cval=7, axes=(0, 1))
    assert_same(found, np.pad(image, widths, constant_values=7))
    assert len(seen) == 6
