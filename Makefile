# Each target sets up what it needs, in .venv.
PYTHON ?= python3
# Name the CPU build here if your package index offers one; the default build takes gigabytes.
TORCH ?= torch==2.13.0
# The newest that Numba supports.
NEWEST_PYTHON ?= python3.15

export PATH := $(CURDIR)/.venv/bin:$(PATH)
INSTALL = .venv/bin/python -m pip install --quiet --disable-pip-version-check
PYTEST = tests/run -q -n auto --maxprocesses 8 --dist worksteal
SHORT_SUITE = -m pytest -q -n 2 tests/machines
UP_TO_AVX2 = +sse3,+ssse3,+sse4.1,+sse4.2,+popcnt,+avx,+avx2,+fma,+f16c,+bmi,+bmi2
DRIVER_MAJOR := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: \(1[23]\).*/\1/p')
# CUDA 13 compiles for compute capability 7.5 and newer.
OLD_CARD := $(shell nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null | awk '$$1 + 0 > 0 && $$1 < 7.5')
CUDA_MAJOR := $(if $(OLD_CARD),12,$(DRIVER_MAJOR))
ON_DEVICE := $(if $(CUDA_MAJOR),,tests/vgpu/run)
SIMULATOR := $(if $(CUDA_MAJOR),,$(if $(filter Linux,$(shell uname)),-r tests/vgpu/requirements.txt))

.PHONY: demo test conformance machines aarch64 lint bench gpu-report docs figures

demo: .venv/base
	.venv/bin/gpuops demo

test: .venv/dev
	$(PYTEST) -m "not full"

conformance: .venv/frameworks .venv/compilers .venv/instruments
	$(PYTEST) -m full
	for seed in 1 2 3; do \
		VGPU_SEED=$$seed $(PYTEST) -m "not full" tests/backends/test_cuda.py || exit 1; \
	done
	NUMBA_BOUNDSCHECK=1 $(PYTEST) -m "not full" -k "not cupy and not portable" tests/operators tests/declaration tests/fusion tests/lulu

machines: .venv/dev .venv/lowest/ready .venv/newest/ready
	.venv/lowest/bin/python $(SHORT_SUITE)
	.venv/newest/bin/python $(SHORT_SUITE)
	NUMBA_CPU_NAME=generic .venv/bin/python $(SHORT_SUITE)
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES=$(UP_TO_AVX2) .venv/bin/python $(SHORT_SUITE)
	.venv/bin/mypy --platform win32
	.venv/bin/mypy --platform darwin

aarch64: .venv/base
	tests/machines/aarch64 -m pytest -q tests/machines
	tests/machines/aarch64 -m gpuops check

lint: .venv/dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/clang-format --dry-run --Werror kernels/* tests/vgpu/*.h tests/vgpu/*.cpp
	.venv/bin/mypy

bench: .venv/peers
	.venv/bin/python bench/catalogue.py --chart docs/figures/speed.png
	.venv/bin/python bench/cpu.py
	.venv/bin/python bench/ndimage.py
	.venv/bin/python bench/ndimage.py --sizes
	.venv/bin/python bench/calls.py
	.venv/bin/python bench/costs.py
	.venv/bin/python bench/jobs.py
	.venv/bin/python bench/batches.py
	.venv/bin/python bench/files.py
	.venv/bin/python bench/large_files.py
	.venv/bin/python bench/objects.py
	.venv/bin/python bench/geometry.py
	.venv/bin/python bench/recipes.py
	$(if $(ON_DEVICE),$(ON_DEVICE) .venv/bin/python bench/gpu.py)
	$(if $(ON_DEVICE),$(ON_DEVICE) .venv/bin/python bench/cucim_counts.py)
	$(if $(ON_DEVICE),$(ON_DEVICE) .venv/bin/python bench/calls.py)
	$(if $(ON_DEVICE),$(ON_DEVICE) .venv/bin/python bench/batches.py)

gpu-report: .venv/dev
	$(ON_DEVICE) .venv/bin/python bench/gpu_report.py gpu-report.md

docs: .venv/site
	.venv/bin/python docs/make_reference.py > docs/operators.md
	.venv/bin/mkdocs build --strict --quiet

figures: .venv/dev
	.venv/bin/python docs/make_figures.py
	.venv/bin/python docs/make_gallery.py

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | .venv/bin/python
	$(INSTALL) -e ".$(if $(CUDA_MAJOR),[cuda$(CUDA_MAJOR)])"
	@touch $@

.venv/dev: pyproject.toml tests/vgpu/requirements.txt | .venv/bin/python
	$(INSTALL) -e ".[dev$(if $(CUDA_MAJOR),$(COMMA)cuda$(CUDA_MAJOR))]" $(SIMULATOR)
	@touch $@ .venv/base

.venv/frameworks: .venv/dev
	$(INSTALL) $(TORCH) jax
	@touch $@

.venv/instruments: .venv/dev
	$(INSTALL) -e ".[instruments]"
	@touch $@

.venv/site: .venv/base
	$(INSTALL) -e ".[docs]"
	@touch $@

.venv/compilers: .venv/dev
	$(INSTALL) nvidia-cuda-nvrtc-cu12 "nvidia-cuda-nvrtc==13.*"
	@touch $@

.venv/lowest/ready: WITH = $(PYTHON)
.venv/newest/ready: WITH = $(NEWEST_PYTHON)
.venv/lowest/ready .venv/newest/ready: .venv/%/ready: pyproject.toml | .venv/bin/python
	$(WITH) -m venv --clear $(@D)
	.venv/bin/python tests/machines/requirements.py $* > $(@D)/requirements.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -r $(@D)/requirements.txt
	@touch $@

# cuCIM's array functions need nothing beyond what the simulated device has.
.venv/peers: .venv/dev
	$(INSTALL) -e ".[bench]"
	$(if $(SIMULATOR),$(INSTALL) --no-deps cucim-cu13)
	@touch $@

COMMA := ,
