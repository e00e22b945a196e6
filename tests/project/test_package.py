"""The package works when installed away from the checkout."""

import os
import shutil
import zipfile

import numpy as np
import pytest
from PIL import Image

import gpuops

from support import ROOT, assert_same, photo, python

pytestmark = pytest.mark.full
JOB = "median_filter(size=5) | lulu.lower(n=30)"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist, so that a file missing from either shows."""
    folder = tmp_path_factory.mktemp("package")
    source = shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info")
    )
    python("-m", "build", "--no-isolation", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


def assert_job_agrees_on_both_backends(folder, *command, **where):
    (folder / "photos").mkdir()
    for name in ("camera", "astronaut"):
        Image.fromarray(photo(name)).save(folder / f"photos/{name}.png")
    for backend in ("numpy", "cupy"):
        words = "run", JOB, folder / "photos", folder / backend, "--backend", backend
        python(*command, *words, **where)
    for name in ("camera", "astronaut"):
        expected = gpuops.Pipeline.parse(JOB)(photo(name), axes=(0, 1))
        for backend in ("numpy", "cupy"):
            assert_same(np.asarray(Image.open(folder / backend / f"{name}.png")), expected)


@pytest.mark.parametrize("inside", [False, True])
def test_this_installation_finds_the_kernels_from_any_folder(cupy, tmp_path, inside):
    assert_job_agrees_on_both_backends(tmp_path, "-m", "gpuops", cwd=ROOT if inside else tmp_path)


def test_nothing_installs_as_kernels(tmp_path):
    code = "import importlib.util; print(importlib.util.find_spec('kernels'))"
    assert str(ROOT) not in python("-c", code, cwd=tmp_path).stdout


def test_the_wheel_runs_the_demo_on_both_backends_and_shows_its_types(wheel, cupy, tmp_path):
    names = zipfile.ZipFile(wheel).namelist()
    assert {
        "gpuops/py.typed",
        *(f"gpuops/kernels/{p.name}" for p in (ROOT / "kernels").iterdir()),
    } <= set(names)
    assert all(name.startswith("gpuops") for name in names)
    python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", wheel)
    path = os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")]))
    away = {"cwd": tmp_path, "PYTHONPATH": path}
    assert str(tmp_path) in python("-c", "import gpuops; print(gpuops.__file__)", **away).stdout
    Image.fromarray(photo()).save(tmp_path / "photo.png")
    for backend in ("numpy", "cupy"):
        assert (
            "wrote"
            in python(
                tmp_path / "site/bin/gpuops", "demo", "photo.png", "--backend", backend, **away
            ).stdout
        )
    assert_job_agrees_on_both_backends(tmp_path, tmp_path / "site/bin/gpuops", **away)
    checked = python(
        "-m",
        "mypy",
        "-c",
        "import gpuops; gpuops.median_filter([1], mode='rap')",
        check=False,
        **away,
    )
    assert 'Argument "mode" to "median_filter" has incompatible type' in checked.stdout
