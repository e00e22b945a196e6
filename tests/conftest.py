"""Fixtures that run a test on each backend, and the rule that CUDA is never skipped quietly."""

import functools
import os
import warnings

import hypothesis
import pytest

os.environ.setdefault("VGPU_DEVICES", "2")
os.environ.pop("GPUOPS_BACKEND", None)

import gpuops

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

IS_SIMULATED = "VGPU_BUILD" in os.environ
collect_ignore = [] if IS_SIMULATED else ["vgpu"]


@functools.cache
def cuda_fault():
    try:
        with warnings.catch_warnings(action="ignore"), gpuops.use_backend("cupy"):
            return None
    except gpuops.BackendError as error:
        return str(error)


def need_cuda(fault):
    if fault:
        (pytest.fail if os.environ.get("GPUOPS_REQUIRE_CUDA") else pytest.skip)(fault)


def pytest_terminal_summary(terminalreporter):
    device = "the simulated device" if IS_SIMULATED else "a real GPU"
    terminalreporter.write_line(
        f"CUDA tests SKIPPED: {cuda_fault()}" if cuda_fault() else f"CUDA tests ran on {device}"
    )


@pytest.fixture
def cupy():
    need_cuda(cuda_fault())
    import cupy

    return cupy


@pytest.fixture
def vgpu(cupy):
    if not IS_SIMULATED:
        pytest.skip("only the simulated device counts its work")
    import vgpu

    return vgpu


def _on(name):
    if name == "cupy":
        need_cuda(cuda_fault())
    return gpuops.use_backend("numpy" if name == "portable" else name, kernels=name != "portable")


@pytest.fixture(params=["numpy", "portable", "cupy"])
def every_backend(request):
    with _on(request.param):
        yield request.param


# Each new CUDA kernel takes a second to compile, so the broad tests meet them in the full run.
@pytest.fixture(params=["numpy", "portable", pytest.param("cupy", marks=pytest.mark.full)])
def backend(request):
    with _on(request.param):
        yield request.param


@pytest.fixture(params=["numpy", pytest.param("cupy", marks=pytest.mark.full)])
def kernels(request):
    with _on(request.param):
        yield request.param
