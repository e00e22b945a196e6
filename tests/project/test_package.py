"""The package works when installed away from the checkout."""

import os
import shutil
import zipfile

import pytest
from PIL import Image

from support import ROOT, photo, python

pytestmark = pytest.mark.full


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist, so that a file missing from either shows."""
    folder = tmp_path_factory.mktemp("package")
    source = shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info")
    )
    python("-m", "build", "--no-isolation", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


def test_the_wheel_runs_the_demo_on_both_backends_and_shows_its_types(wheel, cupy, tmp_path):
    names = zipfile.ZipFile(wheel).namelist()
    assert {
        "gpuops/py.typed",
        *(f"gpuops/kernels/{p.name}" for p in (ROOT / "gpuops/kernels").iterdir()),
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
    checked = python(
        "-m",
        "mypy",
        "-c",
        "import gpuops; gpuops.median_filter([1], mode='rap')",
        check=False,
        **away,
    )
    assert 'Argument "mode" to "median_filter" has incompatible type' in checked.stdout
