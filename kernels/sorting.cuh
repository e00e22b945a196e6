// Sorts segments of entries by their keys, one byte after another from the lowest.
//
// A block owns a chunk of a segment, and each of its warps a part of that. One launch counts the
// bytes of each chunk. From those counts the next knows where each warp's entries with a given byte
// begin, and moves them there in their order.
#pragma once

#include "running_sum.cuh"

inline constexpr int DIGITS = 256;  // and as many threads in a block

template <class Key>
struct alignas(2 * sizeof(Key)) Entry {
    unsigned cell;
    Key key;
};

struct Pass {
    int chunk;
    Divisor chunks_per_segment;
    int shift;

    template <class Key>
    INLINE unsigned digit(Key key) const {
        return key >> shift & (DIGITS - 1);
    }
};

template <class Key>
__global__ void count_digits(const Entry<Key>* __restrict__ entries, Pass pass,
                             int* __restrict__ counts) {
    __shared__ int own[DIGITS];
    own[threadIdx.x] = 0;
    __syncthreads();  // the counts are cleared
    entries += blockIdx.x * pass.chunk;
#pragma unroll 4
    for (int i = threadIdx.x; i < pass.chunk; i += DIGITS)
        atomicAdd(own + pass.digit(entries[i].key), 1);
    __syncthreads();  // the chunk is counted
    counts[thread_number()] = own[threadIdx.x];
}

// Cards before Volta have no instruction for this.
INLINE unsigned lanes_with_same(unsigned digit) {
    unsigned lanes = WHOLE_WARP;
#pragma unroll
    for (int bit = 1; bit < DIGITS; bit *= 2) {
        const unsigned votes = __ballot_sync(WHOLE_WARP, digit & bit);
        lanes &= digit & bit ? votes : ~votes;
    }
    return lanes;
}

template <class Key>
__global__ void move_by_digit(const Entry<Key>* __restrict__ entries, Pass pass,
                              const int* __restrict__ counts, Entry<Key>* __restrict__ moved) {
    constexpr int WARPS = DIGITS / WARP;
    __shared__ int places[WARPS][DIGITS];
    int* own = places[threadIdx.x / WARP];
    const int part = pass.chunk / WARPS;
    entries += blockIdx.x * pass.chunk + threadIdx.x / WARP * part;
    for (int digit = lane_number(); digit < DIGITS; digit += WARP) own[digit] = 0;
    __syncwarp();  // the warp's counts are cleared
#pragma unroll 4
    for (int i = lane_number(); i < part; i += WARP) atomicAdd(own + pass.digit(entries[i].key), 1);

    // Now a thread owns a digit, and turns the warps' counts of it into places.
    int segment = blockIdx.x, in_segment = 0, in_earlier_chunks = 0, all;
    const int chunk = pass.chunks_per_segment.split(segment), first_chunk = blockIdx.x - chunk;
    for (int other = 0; other < pass.chunks_per_segment.value; other++) {
        if (other == chunk) in_earlier_chunks = in_segment;
        in_segment += counts[(first_chunk + other) * DIGITS + threadIdx.x];
    }
    // Its barriers also make every warp's counts complete.
    const int lower_digits = running_sum<DIGITS>(in_segment, all) - in_segment;
    int place = first_chunk * pass.chunk + lower_digits + in_earlier_chunks;
#pragma unroll
    for (int warp = 0; warp < WARPS; warp++) {
        const int count = places[warp][threadIdx.x];
        places[warp][threadIdx.x] = place;
        place += count;
    }
    __syncthreads();  // all places are known

    for (int i = lane_number(); i < part; i += WARP) {
        const Entry<Key> entry = entries[i];
        const unsigned digit = pass.digit(entry.key), alike = lanes_with_same(digit);
        const int target = own[digit] + __popc(alike & ((1u << lane_number()) - 1));
        moved[target] = entry;
        __syncwarp();                                              // every lane has read its place
        if (alike >> lane_number() == 1) own[digit] = target + 1;  // the last lane with that digit
        __syncwarp();
    }
}
