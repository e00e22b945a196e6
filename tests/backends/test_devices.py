"""What a real card meets on its first day: long jobs, streams, several devices, age and forks."""

import shutil
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from scipy import ndimage

import gpuops
from gpuops import Pipeline
from gpuops.cli import main

from support import ROOT, assert_same, noise, photo, python

BATCH = noise(7, 40, 50, dtype="uint8")
SOAK = """
import pathlib, sys, cupy, numpy as np, gpuops
from PIL import Image
folder = pathlib.Path(sys.argv[1])
pool, random = cupy.get_default_memory_pool(), np.random.default_rng(0)
gpuops.set_backend("cupy")
backend = gpuops.backends.registry.get_backend("cupy")
free = backend.free_memory()
for number in range(100):
    image = random.integers(0, 255, (20, 300 + number), np.uint8)
    Image.fromarray(image).save(folder / f"{number}.png")
pipeline = gpuops.Pipeline.parse("gamma(2) | gaussian_filter(2, dtype=uint8)")
report = pipeline.run(folder, folder / "out")
assert (report.written, pool.total_bytes()) == (100, 0), report.failed

def failing(array, axes):
    raise KeyError(array + 1)

for number in range(300):
    batch = random.integers(0, 255, (1 + number % 4, *random.integers(9, 60, 2)), np.uint8)
    text = ["gaussian_filter({})", "resize(({0}, 33))", "erosion(3) | extend({})"][number % 3]
    size = 1 + number / 200 if number % 3 == 0 else 1 + number // 9
    gpuops.Pipeline.parse(text.format(size)).map(batch, axes=(1, 2))
    if number % 50 == 0:
        try:
            gpuops.Pipeline(failing).map(batch, axes=(1, 2))
        except KeyError:
            pass
print(pool.total_bytes(), free - backend.free_memory() <= 2**20)
"""


@pytest.mark.full
def test_hundreds_of_jobs_on_a_small_device_leave_the_pool_empty(vgpu, tmp_path):
    assert python("-c", SOAK, tmp_path, VGPU_MEMORY_MB="4").stdout == "0 True\n"


def test_free_memory_leaves_out_a_block_that_is_partly_in_use(vgpu):
    code = """
import cupy, gpuops
cupy.empty(6_000_000, "u1")
small = cupy.empty(100, "u1")
print(gpuops.backends.registry.get_backend("cupy").free_memory() < 3e6)
"""
    assert python("-c", code, VGPU_MEMORY_MB="8").stdout == "True\n"


def test_steps_wait_for_the_callers_stream(cupy):
    flat = cupy.full((40, 50), 2, np.float32)
    with gpuops.use_backend("cupy"), cupy.cuda.Stream(non_blocking=True):
        flat *= 4
        found = Pipeline(lambda image: image / flat).map(BATCH, axes=(1, 2))
    assert_same(found, BATCH / np.float32(8))


@pytest.fixture
def two_devices(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU only")


@pytest.mark.parametrize("devices", ["all", [1, 0], [1]])
@pytest.mark.parametrize("limit", [None, "400kB"])
def test_several_devices_give_what_one_gives(two_devices, devices, limit):
    used, pipeline = set(), Pipeline.parse("median_filter(3) | stretch_contrast(dtype=uint8)")

    def spy(array, axes):
        used.add(array.device.id)
        return array

    found = Pipeline(pipeline, spy).map(BATCH, axes=(1, 2), devices=devices, memory_limit=limit)
    assert_same(found, pipeline(BATCH, axes=(1, 2)))
    assert used == {1} if devices == [1] else used >= {0, 1}


def test_files_on_several_devices(two_devices, tmp_path):
    for number, image in enumerate(BATCH):
        Image.fromarray(image).save(tmp_path / f"{number}.png")
    words = ["run", "median_filter(3)", str(tmp_path), str(tmp_path / "out"), "--devices"]
    assert CliRunner().invoke(main, [*words, "0,1"]).exit_code == 0
    for number, image in enumerate(BATCH):
        with Image.open(tmp_path / f"out/{number}.png") as found:
            assert_same(np.asarray(found), ndimage.median_filter(image, 3))
    for text, cause in (("0,0", "only once"), ("0,99", "no CUDA device 99"), ("most", "whole")):
        assert cause in CliRunner().invoke(main, [*words, text]).stderr


def test_a_card_that_is_too_old_is_passed_over_and_the_extra_named(vgpu):
    done = python("-m", "gpuops", "info", VGPU_CAPABILITY="70").stdout
    assert "auto chooses numpy" in done and "capability 7.0" in done and ".[cuda12]" in done


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("capability", "extra"), [("7.0", "cuda12"), ("8.6", "cuda13")])
def test_make_picks_the_extra_for_the_card(tmp_path, monkeypatch, capability, extra):
    tool = tmp_path / "nvidia-smi"
    tool.write_text(f'#!/bin/sh\n[ -n "$1" ] && echo {capability} || echo "CUDA Version: 13.0"\n')
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    plan = subprocess.run(["make", "-nB", "demo"], cwd=ROOT, capture_output=True, text=True)
    assert f".[{extra}]" in plan.stdout


@pytest.mark.full
@pytest.mark.parametrize("start", ["gpuops.set_backend('auto')", "cupy.zeros(1)"])
def test_a_forked_child_takes_the_cpu(cupy, start):
    code = f"""
import os, cupy, gpuops
{start}
if os.fork() == 0:
    with gpuops.use_backend("auto"):
        print(gpuops.explain(gpuops.erosion, [1, 2], 2), flush=True)
    try:
        gpuops.set_backend("cupy")
    except gpuops.BackendError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    done = python("-c", code).stdout
    assert "on numpy" in done and "does not survive a fork" in done


def test_the_valley_takes_a_few_launches(vgpu, cupy):
    image = photo("camera", 200, 200)
    for method in ("valley", "midpoint"):
        with vgpu.measure() as work:
            found = gpuops.threshold_value(cupy.asarray(image), method)
        assert work.launches <= 6 and not work.downloaded_bytes
        assert found.get() == gpuops.threshold_value(image, method)


@pytest.mark.full
@pytest.mark.parametrize("dtype", ["int8", "uint16", "float32", "float64"])
@pytest.mark.parametrize(("shape", "size"), [((150, 140), (41, 130)), ((9000,), (1201,))])
def test_large_ranks_over_several_tiles(cupy, monkeypatch, dtype, shape, size):
    monkeypatch.setattr("gpuops.backends.cuda.selection.sliding._SMALL_BYTES", 0)
    image = (noise(*shape) - 40 * (dtype[0] != "u")).astype(dtype)
    found = gpuops.percentile_filter(cupy.asarray(image), 30, size, mode="ignore").get()
    assert_same(found, gpuops.percentile_filter(image, 30, size, mode="ignore"))


@pytest.mark.full
def test_long_windows_and_distances_along_rows(cupy):
    image, mask = noise(40, 1500), noise(3, 9000) > 0.02
    assert_same(
        gpuops.erosion(cupy.asarray(image), (1, 1100)).get(), gpuops.erosion(image, (1, 1100))
    )
    for metric in ("euclidean", "cityblock", "chessboard"):
        found = gpuops.distance_transform(cupy.asarray(mask), metric=metric).get()
        assert_same(found, gpuops.distance_transform(mask, metric=metric))


@pytest.mark.full
@pytest.mark.parametrize("is_timed", [False, True])
def test_the_report_for_a_card(vgpu, tmp_path, monkeypatch, is_timed):
    """Its timing code runs too, on times that mean nothing."""
    code = f"""
import sys
sys.path.insert(0, {str(ROOT / "bench")!r})
import gpu_report
gpu_report.BACKEND.simulated, gpu_report.MOST_RUNS = {not is_timed}, 1
sys.exit(gpu_report.main(sys.argv[1], "label", "jobs"))
"""
    tool = tmp_path / "nvidia-smi"
    tool.write_text("#!/bin/sh\necho 80\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    python("-c", code, tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text()
    assert "1 operators; 0 failed" in text and "| cupyx |" in text and "driver" in text
    assert ("with transfers" in text, "no speeds" in text) == (is_timed, not is_timed)
    assert "`stream`" in text and ("| 80% |" in text) == is_timed
