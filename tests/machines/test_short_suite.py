"""What depends on the processor, on Python or on a library's version.

`make machines` and `make aarch64` run this file alone, with none but the project's own extras.
So it takes no photograph from scikit-image, which has no wheels for the newest Python.
"""

import functools
import os
import subprocess
import sys

import dask.array
import numpy as np
import psutil
import pyarrow.csv
import pyarrow.parquet
import pytest
from PIL import Image
from scipy import ndimage

import gpuops
import gpuops.ndimage
from gpuops.backends.cpu.jit import linking, loop_code, target
from gpuops.conformance import suite
from gpuops.conformance.cases import Case
from gpuops.conformance.comparison import difference
from gpuops.operators.declaration.record import OPERATORS

pytestmark = pytest.mark.full
assert_same = functools.partial(np.testing.assert_array_equal, strict=True)
BLOBS = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(420, 420)), 3)
SCENE = (128 + 400 * BLOBS).clip(0, 255).astype(np.uint8)
LOOKUP = np.random.default_rng(0).permutation(256).astype(np.uint8)
# Images are large enough for whole registers, for assembled networks and for threads.
IN_VECTORS = {
    "gaussian_filter": {"sigma": 2},
    "mean_filter": {"size": 15},
    "median_filter": {"size": 5},
    "erosion": {"size": 9},
    "non_maximum_suppression": {"size": 3},
    "resize": {"shape": (300, 500)},
    "block_reduce": {"size": 2},
    "gamma": {"gamma": 2.2, "value_range": (0, 255)},
    "rotate": {"angle": 30},
    "flip": {"axis": 1},
    "project": {"axis": 0},
    "stretch_contrast": {"dtype": "uint8", "value_range": None},
    "gradient_direction": {},
    "label": {},
}
IN_NUMBA = ["area_opening", "bilateral_filter", "canny", "distance_transform", "lulu.smooth"]


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float16", "float64"])
@pytest.mark.parametrize("name", IN_VECTORS)
def test_vector_code_agrees_with_the_definition(name, dtype):
    image = (SCENE // 8 * 7).astype(dtype).T
    case = Case(OPERATORS[name], {OPERATORS[name].positional[0]: image} | IN_VECTORS[name])
    found, steps = suite.run_on("numpy", case)
    assert difference(case, found, suite.reference(case)) is None
    assert "portable" not in {step.implementation for step in steps}


@pytest.mark.parametrize("name", IN_NUMBA)
def test_numba_kernels_agree_with_the_definition(name):
    verdict = suite.check(OPERATORS[name], ["numpy"])["numpy"]
    assert verdict.kernels and not verdict.failures


def test_every_float16_converts_as_in_numpy():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    with np.errstate(invalid="ignore"):  # on ARM, NumPy warns of signalling NaNs
        expected = halves.astype(np.float32)
    assert_same(gpuops.convert(halves, "float32"), expected)
    rising = np.sort(halves[np.isfinite(halves)]).astype(np.float32)
    ties = rising[1:] / 2 + rising[:-1] / 2
    near = [rising, ties, np.nextafter(ties, np.inf), np.nextafter(ties, -np.inf)]
    values = np.concatenate([*near, np.float32([np.inf, -np.inf, np.nan, 1e-40])])
    assert_same(gpuops.convert(values, "float16"), values.astype(np.float16))


def test_tables_of_bytes_are_looked_up_in_registers(monkeypatch, fresh_plans):
    texts, link = [], linking.address_of
    monkeypatch.setattr(linking, "address_of", lambda text: texts.append(text) or link(text))
    loop_code.storing.cache_clear()
    image = np.arange(30_000).astype(np.uint8)
    assert_same(gpuops.apply_lut(image, LOOKUP), LOOKUP[image])
    assert ("neon.tbl4" in "".join(texts)) == target.HAS_NEON
    assert ("llvm.x86" in "".join(texts)) == target.HAS_AVX2


@pytest.mark.skipif(target.HAS_NEON, reason="it names features of x86")
@pytest.mark.parametrize(
    "settings", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_CPU_FEATURES": "+sse,+sse2"}], ids=str
)
def test_numbas_variables_narrow_our_own_code_too(settings):
    code = "from gpuops.backends.cpu.jit.target import *; print(NAME, HAS_AVX2, CONVERTS_HALVES)"
    others = {name: value for name, value in os.environ.items() if "NUMBA_CPU" not in name}
    found = subprocess.check_output([sys.executable, "-c", code], env=others | settings)
    assert found.split() == [b"generic", b"False", b"False"]


@pytest.fixture
def as_on_windows(monkeypatch):
    """Where a file that is open can be neither removed nor renamed, nor the folder around it."""

    def refusing(function):
        def guarded(*paths, **options):
            wanted = [os.path.join(os.path.realpath(each), "") for each in paths]
            for file in psutil.Process().open_files():
                if os.path.join(file.path, "").startswith(tuple(wanted)):
                    raise PermissionError(13, "it is in use", file.path)
            return function(*paths, **options)

        return guarded

    for name in ("remove", "rename", "replace"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "zarr"])
def test_a_job_writes_overwrites_and_resumes(tmp_path, as_on_windows, suffix):
    gpuops.write(tmp_path / f"in/a.{suffix}", SCENE)
    steps, paths = gpuops.Pipeline.parse("erosion(5)"), (tmp_path / "in", tmp_path / "out")
    for options in ({}, {"overwrite": True, "memory_limit": "1MB"}, {"resume": True}):
        assert steps.run(*paths, **options).ok
    found = np.asarray(gpuops.read(tmp_path / f"out/a.{suffix}"))
    assert_same(found, ndimage.grey_erosion(SCENE, 5))


@pytest.mark.parametrize("table", ["objects.csv", "objects.parquet"])
def test_a_job_measures(tmp_path, as_on_windows, table):
    Image.fromarray(SCENE).save(tmp_path / "a.png")
    steps = gpuops.Pipeline.parse("binarize(120)")
    for options in ({}, {"overwrite": True}, {"resume": True}):
        assert steps.measure(tmp_path / "a.png", tmp_path / table, **options).ok
    read = pyarrow.csv.read_csv if table.endswith("csv") else pyarrow.parquet.read_table
    assert len(read(tmp_path / table)) == ndimage.label(SCENE > 120)[1]


def test_dask_arrays_and_scipys_interface():
    image = SCENE.astype(np.float32)
    expected = ndimage.gaussian_filter(image, 2)
    lazy = gpuops.Pipeline.parse("gaussian_filter(2)").map(dask.array.from_array(image, 150))
    for found in (gpuops.ndimage.gaussian_filter(image, 2), np.asarray(lazy)):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * expected.max(), strict=True)
