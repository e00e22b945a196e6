// Erosion and dilation of masks on packed bits: one launch packs, one for each pass shifts whole
// words, and one unpacks.
#include "loads_and_stores.cuh"
#include "packed_masks.cuh"

// To pack or unpack, a warp owns up to 32 words of a row. It meets their pixels one word at a time,
// and each lane holds one of the words.
struct Stretch {
    int word;         // the lane's own, or OUTSIDE
    int first, left;  // the warp's first pixel, and how many follow in its row

    INLINE Stretch(const Packing& packing, Divisor warps_per_row) {
        int row = thread_number() / WARP;
        const int start = warps_per_row.split(row) * WARP, own = start + lane_number();
        const bool exists = row < packing.rows && own < packing.pitch.value;
        word = exists ? row * packing.pitch.value + own : OUTSIDE;
        const Position in = packing.position(row);
        first = in.image == OUTSIDE ? 0 : packing.first_pixel(in) + start * WARP;
        left = in.image == OUTSIDE ? 0 : min(packing.width - start * WARP, WARP * WARP);
    }
};

// `inside`, if it is given, gets a bit for each pixel of an image.
template <class Source, class Result>
__global__ void pack_mask(Source source, Packing packing, Divisor warps_per_row, unsigned flip,
                          unsigned outside, unsigned* __restrict__ words,
                          unsigned* __restrict__ inside) {
    const Stretch stretch(packing, warps_per_row);
    const int own_start = lane_number() * WARP;
    unsigned own = 0;
    for (int start = 0; start < stretch.left; start += WARP) {
        const int x = min(start + lane_number(), stretch.left - 1);
        const unsigned bits = __ballot_sync(WHOLE_WARP, source(stretch.first + x));
        if (start == own_start) own = bits;
    }
    if (stretch.word == OUTSIDE) return;
    const int count = max(stretch.left - own_start, 0);
    const unsigned pixels = count < WARP ? (1u << count) - 1 : WHOLE_WARP;
    words[stretch.word] = outside ^ ((own ^ flip ^ outside) & pixels);
    if (inside) inside[stretch.word] = pixels;
}

template <class Source, class Result>
__global__ void unpack_mask(const unsigned* __restrict__ words, Packing packing,
                            Divisor warps_per_row, unsigned flip, Result result) {
    const Stretch stretch(packing, warps_per_row);
    const unsigned own = stretch.word == OUTSIDE ? 0 : words[stretch.word] ^ flip;
    for (int lane = 0; lane * WARP < stretch.left; lane++) {
        const unsigned bits = __shfl_sync(WHOLE_WARP, own, lane);
        const int x = lane * WARP + lane_number();
        if (x < stretch.left) result(stretch.first + x, bool(bits >> lane_number() & 1));
    }
}

struct Step {
    int word, bit, shift;
};

// A thread owns a word, and adds up the bits of its own and of the next, as `steps` tells.
__global__ void dilate_words(const unsigned* __restrict__ words, const unsigned* __restrict__ free,
                             int count, const Step* __restrict__ steps, int step_count,
                             unsigned flip, unsigned* __restrict__ result) {
    const int at = thread_number();
    if (at >= count) return;
    const unsigned own = words[at], may_change = free[at];
    unsigned low = 0, high = 0;
    for (int number = 0; number < (may_change ? step_count : 0); number++) {
        const Step step = steps[number];
        const unsigned* read = words + at + step.word;
        low |= __funnelshift_r(read[0], read[1], step.bit);
        high |= __funnelshift_r(read[1], read[2], step.bit);
        low |= __funnelshift_r(low, high, step.shift);
        high |= high >> step.shift;
    }
    result[at] = own ^ ((own ^ low ^ flip) & may_change);
}
