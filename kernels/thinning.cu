// Thinning on packed bits, a launch for each subfield of each direction. A thread owns a word, and
// tests its few candidates one by one. topology.py describes the codes of neighbourhoods.
#include "packed_masks.cuh"

inline constexpr unsigned NEIGHBOURS = 0x7ffdfff, FACES = 0x0415410, FACES_AND_EDGES = 0x2ebdeba;

// One step each way along an axis. NOT_LAST are the cells that have another after them.
template <unsigned NOT_LAST, int STRIDE>
INLINE unsigned moved(unsigned cells) {
    return (cells & NOT_LAST) << STRIDE | (cells >> STRIDE & NOT_LAST);
}

template <bool THROUGH_CORNERS>
INLINE bool are_joined(unsigned wanted, unsigned allowed) {
    unsigned reached = wanted & -wanted, before = 0;  // the lowest set bit
    while ((reached & wanted) != wanted && reached != before) {
        before = reached;
        reached |= moved<0x36db6db, 1>(before);
        reached |= moved<0x0fc7e3f, 3>(THROUGH_CORNERS ? reached : before);
        reached |= moved<0x003ffff, 9>(THROUGH_CORNERS ? reached : before);
        reached &= allowed;
    }
    return (reached & wanted) == wanted;
}

INLINE bool is_simple(unsigned code) {
    const unsigned others = code & NEIGHBOURS, background = ~code & FACES_AND_EDGES;
    return others && are_joined<true>(others, others) &&
           are_joined<false>(background & FACES, background);
}

// The code of one bit of a word. A planar image has no `plane` words to the next.
INLINE unsigned code_at(const unsigned* word, int bit, int pitch, int plane) {
    const unsigned* first = bit ? word : word - 1;
    unsigned code = 0;
#pragma unroll
    for (int z = -1; z <= 1; z++) {
        if (z && !plane) continue;
#pragma unroll
        for (int y = -1; y <= 1; y++) {
            const unsigned* row = first + z * plane + y * pitch;
            code |= (__funnelshift_r(row[0], row[1], bit - 1) & 7) << (9 * z + 3 * y + 12);
        }
    }
    return code;
}

// `start` is the mask as it was when this direction began, and `words` as it is now.
__global__ void thin_subfield(const unsigned* __restrict__ start,
                              const unsigned* __restrict__ words, Packing packing, int plane,
                              int axis, int side, int subfield, unsigned* __restrict__ result) {
    const int at = thread_number(), pitch = packing.pitch.value;
    if (at >= packing.rows * pitch) return;
    unsigned own = words[at], candidates = 0;
    if (own && axis == 2) {
        const unsigned beyond = start[at + side], self = start[at];
        candidates = own & ~(side < 0 ? self << 1 | beyond >> 31 : self >> 1 | beyond << 31);
    } else if (own) {
        const unsigned columns = 0x55555555u << subfield % 2;
        candidates = own & columns & ~start[at + side * (axis ? pitch : plane)];
    }
    if (candidates) {
        int row = at;
        packing.pitch.split(row);
        const Position in = packing.position(row);
        if ((axis ? in.z : in.y) % 2 != subfield / 2) candidates = 0;
        if (axis == 2 && in.y % 2 != subfield % 2) candidates = 0;
    }
    for (; candidates; candidates &= candidates - 1) {
        const int bit = __ffs(candidates) - 1;
        if (is_simple(code_at(words + at, bit, pitch, plane)) &&
            __popc(code_at(start + at, bit, pitch, plane) & NEIGHBOURS) > 1)
            own ^= 1u << bit;
    }
    result[at] = own;
}
