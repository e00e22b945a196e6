"""Fixtures that run a test on each backend, and the rule that CUDA is never skipped quietly."""

import functools
import os
import warnings

import hypothesis
import pytest

os.environ.setdefault("VGPU_DEVICES", "2")
os.environ.pop("GPUOPS_BACKEND", None)

import gpuops
from gpuops.runtime.cache import CACHE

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


@pytest.fixture
def fresh_plans():
    """For a test that changes how plans are made, and so must neither use nor leave any."""
    CACHE.clear()
    yield CACHE
    CACHE.clear()


@pytest.fixture
def strips_of(monkeypatch, fresh_plans):
    def set_size(size, lines_per_halo=16):
        monkeypatch.setattr("gpuops.backends.cpu.fusing.CpuFuser.strip_bytes", size)
        monkeypatch.setattr("gpuops.runtime.strips._LINES_PER_HALO", lines_per_halo)
        fresh_plans.clear()

    return set_size


@pytest.fixture
def tiles(monkeypatch):
    """The tiles that are computed in this process."""
    from gpuops.tiling import engines

    seen, pieces_of = [], engines.pieces_of
    monkeypatch.setattr(
        engines, "pieces_of", lambda *given: seen.append(given[1]) or pieces_of(*given)
    )
    return seen


@pytest.fixture
def thirds(monkeypatch, tiles):
    """Cuts every dimension that can be cut in three, and takes any pass that lets it do so."""
    from gpuops.tiling.budget import Budget

    def sides(budget, demand):
        return {each: -(-each.length // 3) for each in demand.tiling.dimensions}

    monkeypatch.setattr(Budget, "sides", sides)
    monkeypatch.setattr(Budget, "holds_smallest_tile", lambda *_: False)
    return tiles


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


@pytest.fixture
def no_size_is_small(monkeypatch):
    monkeypatch.setattr("gpuops.ndimage.handing_over.LEAST_SIZE", 0)
