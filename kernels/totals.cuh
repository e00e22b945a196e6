// Atomic sums and maxima, for the types that totals have.
#pragma once

#include "geometry.cuh"

INLINE void add_to(long long* total, long long more) {
    atomicAdd(reinterpret_cast<unsigned long long*>(total), more);
}

INLINE void add_to(double* total, double more) {
#if __CUDA_ARCH__ >= 600
    atomicAdd(total, more);
#else
    auto* bits = reinterpret_cast<unsigned long long*>(total);
    unsigned long long assumed, found = *bits;
    do {
        assumed = found;
        found =
            atomicCAS(bits, assumed, __double_as_longlong(__longlong_as_double(assumed) + more));
    } while (found != assumed);
#endif
}

template <bool LARGEST, class Value>
INLINE void merge_into(Value* total, Value more) {
    if constexpr (LARGEST) {
        if (*total < more) atomicMax(total, more);  // most change nothing, and need not queue up
    } else {
        add_to(total, more);
    }
}
