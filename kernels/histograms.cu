// Histograms.
#include "bins.cuh"

// A slot holds the bin that claimed it first, above a count. A block's pixels fit that count.
inline constexpr unsigned SLOTS = 1024, COUNT_BITS = 13;

// Several blocks share an image, and each counts in shared memory first. If the bins are too many
// for that, they compete for slots. A common value soon claims its own, so a flat background does
// not make all threads wait for one address.
struct Counting {
    int pixels;
    Divisor blocks_per_image;
    int columns, most_shared_bins;

    INLINE int image() const {
        int number = blockIdx.x;
        blocks_per_image.split(number);
        return number;
    }

    // `bin_of(value)` gives one of the first `bins` columns, or OUTSIDE.
    template <class Source, class Bin>
    INLINE void run(const Source* source, int bins, Bin bin_of, unsigned long long* counts) const {
        extern __shared__ unsigned own_counts[];
        int image = blockIdx.x;
        const bool all_fit = bins <= most_shared_bins;
        const int part = blocks_per_image.split(image), own_bins = all_fit ? bins : SLOTS;
        source += image * pixels, counts += size_t(image) * columns;
        for (int bin = threadIdx.x; bin < own_bins; bin += blockDim.x) own_counts[bin] = 0;
        __syncthreads();  // the bins are cleared

        const int step = blocks_per_image.value * blockDim.x;
        for (unsigned i = part * blockDim.x + threadIdx.x; i < pixels; i += step) {
            const int bin = bin_of(source[i]);
            if (bin == OUTSIDE) continue;
            if (all_fit) {
                atomicAdd(own_counts + bin, 1);
            } else if (!count_in_slot(own_counts, bin)) {
                atomicAdd(counts + bin, 1);
            }
        }
        __syncthreads();  // the block has counted
        for (int slot = threadIdx.x; slot < own_bins; slot += blockDim.x) {
            const unsigned held = own_counts[slot];
            if (held)
                atomicAdd(counts + (held >> COUNT_BITS) * SLOTS + slot, held % (1 << COUNT_BITS));
        }
    }

    static INLINE bool count_in_slot(unsigned* slots, unsigned bin) {
        const unsigned claim = bin / SLOTS << COUNT_BITS;
        const unsigned held = atomicCAS(slots + bin % SLOTS, 0, claim + 1);
        if (held == 0) return true;
        if ((held ^ claim) >> COUNT_BITS) return false;
        atomicAdd(slots + bin % SLOTS, 1);
        return true;
    }
};

template <class Source>
__global__ void count_values(const Source* __restrict__ source, Counting counting, int least,
                             unsigned long long* __restrict__ counts) {
    counting.run(source, counting.columns, [&](Source value) { return value - least; }, counts);
}

// Arithmetic finds most bins. Where rounding could matter, the edges themselves decide.
template <class Source, class Edges>
INLINE void count_between(const Source* source, Counting counting, int bins, Edges edges,
                          double rounding, double least_magnitude, unsigned long long* counts) {
    const int last = bins - 1;
    const double low = edges[0], high = edges[bins], per_unit = bins / (high - low);
    const double sure_within =
        0.5 - rounding * max(max(abs(low), abs(high)), least_magnitude) * per_unit;
    // Most samples of a narrow dtype are far enough from every edge for floats to be sure.
    const float near_low = low, near_per_unit = per_unit;
    const float roughly_within = sure_within - 0x1p-21 * (bins + abs(low) * per_unit);
    const bool tries_floats = (sizeof(Source) <= 2 || Source(0.5) == 0.5f) && sizeof(Source) <= 4 &&
                              0x1p-60 < per_unit && per_unit < 0x1p60;
    const auto bin_of = [&](Source sample) {
        if (tries_floats) {
            const float guess = (sample - near_low) * near_per_unit, whole = floorf(guess);
            if (abs(guess - whole - 0.5f) < roughly_within && 0 <= whole && whole <= last)
                return int(whole);
        }
        const double value = sample;
        if (!(low <= value && value <= high)) return OUTSIDE;
        const double guess = (value - low) * per_unit;
        int bin = guess < last ? int(guess) : last;
        if (abs(guess - bin - 0.5) < sure_within) return bin;
        while (value < edges[bin]) bin--;
        while (bin < last && value >= edges[bin + 1]) bin++;
        return bin;
    };
    counting.run(source, bins, bin_of, counts);
}

template <class Source>
__global__ void histogram(const Source* __restrict__ source, Counting counting,
                          const double* __restrict__ edges, int edges_pitch, double rounding,
                          double least_magnitude, unsigned long long* __restrict__ counts) {
    edges += size_t(counting.image()) * edges_pitch;
    count_between(source, counting, counting.columns, edges, rounding, least_magnitude, counts);
}

template <class Source>
__global__ void count_in_bins(const Source* __restrict__ source, Counting counting,
                              const Bins* __restrict__ bins, double rounding,
                              double least_magnitude, unsigned long long* __restrict__ counts) {
    const Bins own = bins[counting.image()];
    count_between(source, counting, own.count(), own, rounding, least_magnitude, counts);
}
