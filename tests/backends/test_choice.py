import asyncio
import multiprocessing
import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuops

from support import ROOT, assert_same, noise, python

IMAGE = noise(20, 30, dtype="uint8")


def how(image=IMAGE):
    (step,) = gpuops.explain(gpuops.median_filter, image, 3)
    return step.backend, step.implementation


def test_results_stay_where_the_input_lives(cupy):
    on_device, expected = cupy.asarray(IMAGE), gpuops.median_filter(IMAGE, 3)
    assert (how(), how(on_device)) == (("numpy", "kernel"), ("cupy:0", "kernel"))
    with gpuops.use_backend("auto"):
        assert how() == ("cupy", "kernel")
        assert_same(gpuops.median_filter(IMAGE, 3), expected)
    with gpuops.use_backend("numpy"):
        assert how(on_device) == ("numpy", "kernel")
        assert_same(gpuops.median_filter(on_device, 3).get(), expected)
    assert gpuops.available_backends()[:2] == ["numpy", "cupy"]


def test_a_choice_holds_for_its_thread_or_task_only():
    async def chosen(kernels):
        with gpuops.use_backend("numpy", kernels):
            await asyncio.sleep(0)
            return how()[1]

    async def both():
        return await asyncio.gather(chosen(False), chosen(True))

    assert asyncio.run(both()) == ["portable", "kernel"]
    with gpuops.use_backend("numpy", kernels=False), ThreadPoolExecutor() as pool:
        assert (how()[1], pool.submit(how).result()[1]) == ("portable", "kernel")


def test_process_default_and_environment(monkeypatch):
    monkeypatch.setattr("gpuops.backends.choice._for_process", None)
    gpuops.median_filter(IMAGE, 3)
    monkeypatch.setenv("GPUOPS_BACKEND", "numpi")
    with pytest.raises(gpuops.BackendError, match="no backend 'numpi'.*Did you mean numpy"):
        gpuops.median_filter(IMAGE, 3)
    gpuops.set_backend("numpy", kernels=False)
    assert how() == ("numpy", "portable")


def test_require_raises_where_a_kernel_declines():
    with (
        gpuops.use_backend("numpy", kernels="require"),
        pytest.raises(gpuops.BackendError, match="up to 3 axes"),
    ):
        gpuops.median_filter(np.zeros((2, 2, 2, 2)), 3)


def test_a_named_device_never_falls_back():
    with pytest.raises(gpuops.BackendError, match="'cupy:99' cannot run"):
        gpuops.set_backend("cupy:99")


def test_repeated_calls_are_checked_and_computed_anew():
    image, footprint = noise(9, 9), np.ones((3, 3), bool)
    first = gpuops.dilation(image, footprint=footprint)
    footprint[:, 0], image[4, 4] = False, 999
    assert (gpuops.dilation(image, footprint=footprint) == 999).sum() == 6
    assert first.max() < 999
    for _ in range(2):
        gpuops.area_opening(image, 5)
        gpuops.median_filter(image, 3)
    image[0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        gpuops.area_opening(image, 5)
    with pytest.raises(TypeError, match="size must be an integer"):
        gpuops.median_filter(image, 3.0)


def work(seed):
    image = noise(600, 700, dtype="uint8", seed=seed)
    return gpuops.area_opening(gpuops.median_filter(image, 3), 9)


def test_threads_at_once_and_any_number_of_them():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(8)))
    try:
        for seed, count in enumerate((1, 7)):
            gpuops.set_num_threads(count)
            assert gpuops.get_num_threads() == count
            assert_same(found[seed], work(seed))
    finally:
        gpuops.set_num_threads(None)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_after_fork():
    expected = work(0)
    with (
        warnings.catch_warnings(action="ignore"),
        multiprocessing.get_context("fork").Pool(1) as pool,
    ):
        assert_same(pool.apply_async(work, (0,)).get(120), expected)


def test_import_loads_nothing_heavy():
    loaded = python("-c", "import sys, gpuops; print(*sys.modules)").stdout.split()
    assert not {"numba", "cupy", "dask", "matplotlib", "PIL", "click"} & set(loaded)


def test_broken_installations_are_explained_and_the_portable_path_works(tmp_path):
    for name in ("numba", "cupy"):
        (tmp_path / f"{name}.py").write_text(f"raise OSError('lib{name}.so is missing')")
    code = "import gpuops; print(gpuops.median_filter([1, 9, 1], 3), gpuops.available_backends())"
    assert python("-c", code, PYTHONPATH=str(tmp_path)).stdout == "[1 1 1] ['numpy']\n"
    info = python("-m", "gpuops", "info", PYTHONPATH=str(tmp_path)).stdout
    assert "libnumba.so is missing" in info and "libcupy.so is missing" in info


@pytest.mark.full
def test_kernels_work_where_no_cache_is_writable(cupy, tmp_path):
    (tmp_path / "file").touch()
    code = """
import numba.core.caching, gpuops
def refuse(self): raise PermissionError
numba.core.caching._CacheLocator.ensure_cache_path = refuse
print(gpuops.erosion([3, 1, 2, 5], 3))
gpuops.set_backend("cupy")
print(gpuops.erosion([3, 1, 2, 5], 3))
"""
    assert (
        python("-c", code, CUPY_CACHE_DIR=str(tmp_path / "file/cache")).stdout == "[1 1 1 2]\n" * 2
    )


def test_kernels_are_loaded_from_disk_by_the_next_process():
    gpuops.area_opening(np.zeros((4, 4), "uint8"), 3)
    code = "import gpuops, numpy; gpuops.area_opening(numpy.zeros((4, 4), 'uint8'), 3)"
    log = python("-c", code, NUMBA_DEBUG_CACHE="1").stdout
    assert "data loaded" in log and "data saved" not in log


def test_an_installed_plug_in_is_chosen_by_name_and_checked(tmp_path):
    source = shutil.copytree(ROOT / "examples/plugin", tmp_path / "source")
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    )
    path = os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")]))
    code = "import gpuops; print(gpuops.explain(gpuops.median_filter, [1, 9, 1], 3))"
    assert (
        python("-c", code, PYTHONPATH=path, GPUOPS_BACKEND="partition").stdout
        == "rank: kernel on partition\n"
    )
    table = python(
        "-m",
        "gpuops",
        "check",
        "median_filter",
        "--backend",
        "partition",
        "--full",
        PYTHONPATH=path,
    ).stdout
    assert "ok 24 k" in table


def test_register_backend(monkeypatch):
    from gpuops.backends import registry

    for table in ("_factories", "_loaded"):
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))
    gpuops.register_backend(
        "mine", lambda: gpuops.Backend("mine", {"rank": lambda stack, *_: stack + 1})
    )
    with gpuops.use_backend("mine"):
        assert_same(gpuops.median_filter(IMAGE, 3), IMAGE + 1)
        assert gpuops.explain(gpuops.erosion, IMAGE, 3)[0].implementation == "portable"
    with pytest.raises(ValueError, match="is taken"):
        gpuops.register_backend("numpy", gpuops.Backend)
