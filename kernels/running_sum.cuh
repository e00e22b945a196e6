// A sum across the threads of a block.
#pragma once

#include "geometry.cuh"

// The sum of a value over a block's threads up to each, and in `total` over all of them.
template <int THREADS>
INLINE int running_sum(int value, int& total) {
    __shared__ int of_warps[THREADS / WARP];
    for (int gap = 1; gap < WARP; gap *= 2) {
        const int earlier = __shfl_up_sync(WHOLE_WARP, value, gap);
        if (lane_number() >= gap) value += earlier;
    }
    __syncthreads();  // the last call's sums have been read
    if (lane_number() == WARP - 1) of_warps[threadIdx.x / WARP] = value;
    __syncthreads();  // every warp has its sum
    total = 0;
    for (int warp = 0; warp < THREADS / WARP; warp++) {
        if (warp == threadIdx.x / WARP) value += total;
        total += of_warps[warp];
    }
    return value;
}
