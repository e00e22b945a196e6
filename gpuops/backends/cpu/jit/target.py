"""The processor that code is made for: the host's, unless Numba's variables narrow it."""

import os

from llvmlite import binding


def _processor() -> tuple[str, dict[str, bool]]:
    """LLVM's name for it, and which features it has beyond those that the name implies."""
    try:
        found = dict(binding.get_host_cpu_features())
    except RuntimeError:  # LLVM cannot tell on every system
        found = {}
    is_generic = os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic"
    chosen = os.environ.get("NUMBA_CPU_FEATURES", "" if is_generic else None)
    if chosen is None:
        return binding.get_host_cpu_name(), found
    wanted = chosen.split(",")
    return "generic", {name: True for name, has in found.items() if has and f"+{name}" in wanted}


NAME, FEATURES = _processor()
CACHE_LINE = 64
HAS_AVX2 = bool(FEATURES.get("avx2"))
HAS_AVX512 = bool(FEATURES.get("avx512bw"))
PERMUTES_BYTES = bool(FEATURES.get("avx512vbmi"))
HAS_NEON = binding.get_process_triple().startswith(("aarch64", "arm64"))  # all of those have it
# NEON has twice as many registers as AVX2, of half the size, so they are taken in pairs.
REGISTER_BYTES = 64 if HAS_AVX512 else 32
# Four registers' worth hides the latency of each instruction and the cost of the loop.
LANE_BYTES = 4 * REGISTER_BYTES
CONVERTS_HALVES = bool(FEATURES.get("f16c")) or HAS_NEON
