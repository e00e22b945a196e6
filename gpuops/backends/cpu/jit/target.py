"""The processor that code is made for: the host's, unless NUMBA_CPU_FEATURES narrows it."""

import os

from llvmlite import binding


def _features() -> dict[str, bool]:
    try:
        found = dict(binding.get_host_cpu_features())
    except RuntimeError:  # LLVM cannot tell on every system
        return {}
    if chosen := os.environ.get("NUMBA_CPU_FEATURES"):
        return {name: has and f"+{name}" in chosen.split(",") for name, has in found.items()}
    return found


FEATURES = _features()
CACHE_LINE = 64
HAS_AVX2 = bool(FEATURES.get("avx2"))
HAS_AVX512 = bool(FEATURES.get("avx512bw"))
PERMUTES_BYTES = bool(FEATURES.get("avx512vbmi"))
REGISTER_BYTES = 64 if HAS_AVX512 else 32
# Four registers' worth hides the latency of each instruction and the cost of the loop.
LANE_BYTES = 4 * REGISTER_BYTES
CONVERTS_HALVES = bool(FEATURES.get("f16c") or FEATURES.get("neon"))
