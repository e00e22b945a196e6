"""The cache of compiled kernels, and first calls, each in a process of its own."""

import functools
import shutil

import pytest
from PIL import Image

from support import ROOT, photo, python

CALL = """
import numpy as np, gpuops
from scipy import ndimage
mask = np.random.default_rng(0).random((70, 90)) < 0.6
assert np.array_equal(gpuops.histogram(mask.view("uint8") * 9, 4)[0], [mask.size, 0, 0, 0])
"""


def cached(folder, pattern="*.nb?"):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob(pattern)}


@pytest.mark.full
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cut_file_is_compiled_anew_once(tmp_path, pattern):
    python("-c", CALL, NUMBA_CACHE_DIR=str(tmp_path))
    paths = list(tmp_path.rglob(pattern))
    for path in paths:
        path.write_bytes(path.read_bytes()[:40])
    python("-c", CALL, NUMBA_CACHE_DIR=str(tmp_path))
    assert paths and all(path.stat().st_size > 40 for path in paths)
    repaired = cached(tmp_path)
    python("-c", CALL, NUMBA_CACHE_DIR=str(tmp_path))
    assert cached(tmp_path) == repaired


@pytest.mark.full
def test_other_processors_and_other_constants_get_other_code(tmp_path):
    shutil.copytree(ROOT / "gpuops", tmp_path / "gpuops", ignore=shutil.ignore_patterns("__py*"))
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_CPU_NAME": "generic"}

    def kernels_after(preamble=""):
        python("-c", preamble + CALL, cwd=tmp_path, **settings)
        return len(cached(tmp_path, "*.nbi"))

    count = kernels_after()
    other_host = "from gpuops.backends.cpu.jit import target; target.FEATURES['other'] = False"
    assert kernels_after(other_host) == 2 * count > 0
    with open(tmp_path / "gpuops/core/plans.py", "a") as file:
        file.write("SECTORS_PER_RADIAN = 1\n")
    assert kernels_after() == 3 * count


def test_a_disabled_compiler_is_named():
    code = "import gpuops; assert gpuops.erosion([1, 2], 3).tolist() == [1, 1]; gpuops.dpt([1, 2])"
    last = python("-c", code, check=False, NUMBA_DISABLE_JIT="1").stderr.splitlines()[-1]
    assert last.endswith("NUMBA_DISABLE_JIT is set; unset it")


FORK = """
import os, signal, sys, threading, time, gpuops

def call():
    assert gpuops.median_filter([1, 9, 2], 3).tolist() == [1, 2, 2]

thread = threading.Thread(target=call)
thread.start()
while sys.argv[1] not in sys.modules:
    time.sleep(0.001)
if os.fork() == 0:
    signal.alarm(60)
    call()
    os._exit(0)
assert os.wait()[1] == 0
"""


@pytest.mark.full
@pytest.mark.parametrize("loading", ["llvmlite", "numba", "gpuops.backends.cpu.selection.rank"])
def test_a_fork_during_another_threads_first_call(loading):
    python("-c", FORK, loading)


@pytest.mark.full
def test_nothing_is_left_to_compile_after_warm(tmp_path):
    """For another shape and format than any that `warm` tries."""
    cache = tmp_path / "cache"
    command = functools.partial(python, "-m", "gpuops", cwd=tmp_path, NUMBA_CACHE_DIR=str(cache))
    steps = "rgb_to_gray | gaussian_filter(2) | binarize(100)"
    assert "are ready" in command("warm", steps, "--dtype", "uint8", "--backend", "numpy").stdout
    warmed = cached(cache, "*.*c*")
    Image.fromarray(photo("astronaut", 300, 411)).save(tmp_path / "a.png")
    command("run", steps, "a.png", "out", "--backend", "numpy")
    command("measure", steps, "a.png", "a.csv", "--backend", "numpy")
    assert warmed and cached(cache, "*.*c*") == warmed


def test_common_calls_do_not_load_numba():
    code = """
import sys, numpy as np, gpuops
image = np.eye(99, dtype="uint16")
gpuops.median_filter(gpuops.mean_filter(gpuops.gaussian_filter(image, 2), 5), 5)
gpuops.white_tophat(gpuops.erosion(image, 15), footprint=gpuops.footprints.disk(3))
assert gpuops.label(gpuops.fill_holes(gpuops.dilation(image > 0, 3))).max() == 1
print("numba" in sys.modules)
"""
    assert python("-c", code).stdout == "False\n"


ON_A_TERMINAL = """
import sys
from gpuops.cli import main
from gpuops.core import compiler_note
compiler_note._PATIENCE_SECONDS = 0
sys.stderr.isatty = lambda: sys.argv[1] == "terminal"
main(["run", "gaussian_filter(1)", *sys.argv[2:], "--backend", "numpy"])
"""


def test_a_terminal_is_told_once_that_a_job_waits_for_the_compiler(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.png")

    def notes(where, cache):
        words = where, tmp_path / "a.png", tmp_path / "out", "--overwrite"
        done = python("-c", ON_A_TERMINAL, *words, NUMBA_CACHE_DIR=str(tmp_path / cache))
        return done.stderr.count("compiling kernels")

    assert [notes("terminal", "a"), notes("terminal", "a"), notes("file", "b")] == [1, 0, 0]
