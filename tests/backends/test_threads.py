"""The threads that help with routines, and how many there may be."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuops
from gpuops.backends.cpu.jit import helping, parallel_for
from gpuops.backends.cpu.jit.vectors import INT64, Memory, Routine
from gpuops.core.host import control_groups
from gpuops.core.host.memory import free_host_memory

from support import assert_same, noise


@pytest.fixture
def three_threads():
    gpuops.set_num_threads(3)
    yield
    gpuops.set_num_threads(None)


def test_each_unit_is_done_once_and_helpers_take_some(three_threads):
    routine = Routine(parallel_for.ARGUMENTS)
    _, first, last, scratch, result = routine.arguments
    with routine.count(first, last) as unit:
        Memory(result, INT64).add_atomically(2 * unit, 1)
        Memory(result, INT64).store(2 * unit + 1, scratch)
    code, most, deadline = routine.finished(), 0, time.monotonic() + 60
    while most < 2 and time.monotonic() < deadline:
        found = np.zeros((200_000, 2), np.int64)
        parallel_for.parallel_for(
            code, parallel_for.Block(), found, len(found), 2**24, scratch_bytes=8
        )
        assert (found[:, 0] == 1).all()
        most = max(most, len(np.unique(found[:, 1])))
    assert most in (2, 3)


def test_callers_at_once_share_the_helpers(three_threads):
    images = [noise(700, 900, seed=seed) for seed in range(4)]

    def all_right(image):
        return all(np.array_equal(gpuops.binarize(image, 60), image > 60) for _ in range(50))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(all_right, images))


def test_helpers_go_back_to_sleep(three_threads):
    image = noise(2000, 2000)
    assert_same(gpuops.binarize(image, 60), image > 60)
    assert any(thread.name == "gpuops" for thread in threading.enumerate())
    deadline = time.monotonic() + 60
    while helping.helpers()._awake:
        assert time.monotonic() < deadline
        time.sleep(0.01)


VERSION_2 = {
    "membership": "0::/slurm/job_7/step_0\n",
    "slurm/job_7/step_0/cpu.max": "max 100000",
    "slurm/job_7/step_0/memory.max": "max",
    "slurm/job_7/step_0/memory.stat": "anon 100\n",
    "slurm/job_7/cpu.max": "50000 100000",
    "slurm/job_7/memory.max": "9000",
    "slurm/job_7/memory.stat": "anon 2000\nfile 5000\n",
}
VERSION_1 = {
    "membership": "4:memory:/slurm/job_7\n3:cpu,cpuacct:/docker/abc\n1:name=systemd:/\n",
    "cpu/cpu.cfs_quota_us": "100000",  # a container sees its own group as the root
    "cpu/cpu.cfs_period_us": "100000",
    "memory/slurm/job_7/memory.limit_in_bytes": "9000",
    "memory/slurm/job_7/memory.stat": "cache 5000\ntotal_rss 2000\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_the_limits_of_every_enclosing_control_group_hold(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    with monkeypatch.context() as patch:
        patch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "membership")
        patch.setattr(control_groups, "_MOUNT", tmp_path)
        patch.delenv("GPUOPS_NUM_THREADS", raising=False)
        gpuops.set_num_threads(None)
        found = gpuops.get_num_threads(), free_host_memory()
    gpuops.set_num_threads(None)
    assert found == (1, 7000)
