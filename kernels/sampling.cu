// Histograms and resampling.
#include "geometry.cuh"

// Several blocks share an image. With `in_shared`, each counts into bins of its own first.
template <class Source>
__global__ void histogram(const Source* __restrict__ source, int pixels, Divisor blocks_per_image,
                          const double* __restrict__ edges, int edges_pitch, int bins,
                          bool in_shared, unsigned long long* __restrict__ counts) {
    extern __shared__ unsigned own_counts[];
    int image = blockIdx.x;
    const int part = blocks_per_image.split(image), own_bins = in_shared ? bins : 0;
    source += image * pixels, edges += size_t(image) * edges_pitch, counts += size_t(image) * bins;
    for (int bin = threadIdx.x; bin < own_bins; bin += blockDim.x) own_counts[bin] = 0;
    __syncthreads();  // the bins are cleared

    const double low = edges[0], high = edges[bins], per_unit = bins / (high - low);
    for (int i = part * blockDim.x + threadIdx.x; i < pixels;
         i += blocks_per_image.value * blockDim.x) {
        const double value = source[i];
        if (!(low <= value && value <= high)) continue;
        // Arithmetic gives a guess, and the edges themselves decide.
        const double guess = (value - low) * per_unit;
        int bin = guess < bins - 1 ? int(guess) : bins - 1;
        while (value < edges[bin]) bin--;
        while (bin < bins - 1 && value >= edges[bin + 1]) bin++;
        if (in_shared) {
            atomicAdd(own_counts + bin, 1);
        } else {
            atomicAdd(counts + bin, 1);
        }
    }
    __syncthreads();  // the block has counted
    for (int bin = threadIdx.x; bin < own_bins; bin += blockDim.x) {
        if (own_counts[bin]) atomicAdd(counts + bin, own_counts[bin]);
    }
}

// Along the height of (images, height, width), output y is a weighted sum of `taps` rows.
template <class Real>
__global__ void resample(const Real* __restrict__ source, int length, Extent outputs,
                         const int* __restrict__ rows, const Real* __restrict__ weights, int taps,
                         Real* __restrict__ result) {
    if (thread_number() >= outputs.total) return;
    const Position own = outputs.position(thread_number());
    const size_t first = size_t(own.y) * taps;
    Real total = 0;
    for (size_t tap = first; tap < first + taps; tap++) {
        if (weights[tap] != 0)
            total += weights[tap] *
                     source[(own.image * length + rows[tap]) * outputs.width.value + own.x];
    }
    result[thread_number()] = total;
}

struct Affine {
    double per_row, per_column, offset;

    // Rounded step by step, so that every backend picks the same nearest pixel.
    INLINE double operator()(int row, int column) const {
        return __dmul_rn(per_row, row) + offset + __dmul_rn(per_column, column);
    }
};

template <class Value, bool LINEAR>
__global__ void warp_affine(const Value* __restrict__ source, Volume volume, Extent outputs,
                            Affine to_y, Affine to_x, Value outside, Value* __restrict__ result) {
    if (thread_number() >= outputs.total) return;
    const Position own = outputs.position(thread_number());
    const double y = to_y(own.y, own.x), x = to_x(own.y, own.x);
    const auto sample = [&](int row, int column) {
        const int at = locate(volume, own.image, 0, row, column);
        return at == OUTSIDE ? outside : source[at];
    };
    if constexpr (LINEAR) {
        const double top = floor(y), left = floor(x);
        Value total = 0;
#pragma unroll
        for (int corner = 0; corner < 4; corner++) {
            const int down = corner / 2, right = corner % 2;
            const Value weight =
                (down ? y - top : 1 - (y - top)) * (right ? x - left : 1 - (x - left));
            if (weight != 0) total += weight * sample(int(top) + down, int(left) + right);
        }
        result[thread_number()] = total;
    } else {
        result[thread_number()] = sample(int(floor(y + 0.5)), int(floor(x + 0.5)));
    }
}
