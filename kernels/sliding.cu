// Ranks in windows of any size, by a histogram that slides down each column.
//
// Tiles are first copied with their halos, as the numbers of 256 bins. A byte is its own bin. Wider
// samples are sorted, and a bin is an equal share of that order. Half a warp then owns a histogram:
// its lanes add the window's entering edge, take away the leaving one, and search it together. For
// sorted samples they go on through the bin's entries, counting those that lie in the window.
#include "keys.cuh"
#include "sorting.cuh"

inline constexpr int BINS = 256, NAN_BIN = BINS, NO_BIN = BINS + 1, LANES = 16, THREADS = 256;
// Missing samples are marked in their cell number, and have the highest key.
inline constexpr unsigned MISSING = 1u << 31;
using BinOffset = unsigned short;  // in bytes, within a histogram

struct Tiling {
    Extent tiles;
    Extent columns;  // of one tile; its height counts stretches
    Extent cells;    // of one tile with its halo
    Offset size, sides, before;
    int stretch;  // rows that a histogram slides
    int shift;    // the power of two of a tile's room

    INLINE Position origin(int tile) const {
        const Position at = tiles.position(tile);
        return {at.image, at.z * size.z, at.y * size.y, at.x * size.x};
    }
};

template <class Codec>
__global__ void gather_tiles(const typename Codec::Bits* __restrict__ source, Volume volume,
                             Tiling tiling, int first_tile, Codec codec, bool omit_nan,
                             Entry<typename Codec::Key>* entries, BinOffset* bins) {
    using Key = typename Codec::Key;
    const unsigned cell = thread_number() & ((1 << tiling.shift) - 1);
    const Position origin = tiling.origin(first_tile + (thread_number() >> tiling.shift));
    const Position in = tiling.cells.position(cell);
    if (sizeof(typename Codec::Bits) == 1 && in.image) return;  // only sorting needs the padding
    const int at =
        in.image ? OUTSIDE
                 : locate(volume, origin.image, origin.z + in.z - tiling.before.z,
                          origin.y + in.y - tiling.before.y, origin.x + in.x - tiling.before.x);
    const Key key = at == OUTSIDE ? codec.outside : codec.encode(source[at]);
    const bool is_missing =
        in.image || (at == OUTSIDE && volume.mode == IGNORE) || (omit_nan && Codec::is_nan(key));
    if constexpr (sizeof(typename Codec::Bits) == 1)
        bins[thread_number()] = sizeof(int) * (is_missing ? NO_BIN : key);
    else
        entries[thread_number()] = {is_missing ? cell | MISSING : cell, is_missing ? ~Key(0) : key};
}

template <class Codec>
__global__ void bin_by_order(const Entry<typename Codec::Key>* __restrict__ entries, int shift,
                             BinOffset* bins) {
    const auto entry = entries[thread_number()];
    const int place = thread_number() & ((1 << shift) - 1);
    const int bin = entry.cell & MISSING       ? NO_BIN
                    : Codec::is_nan(entry.key) ? NAN_BIN
                                               : place >> (shift - 8);
    bins[thread_number() - place + (entry.cell & ~MISSING)] = sizeof(int) * bin;
}

// The votes of this half of the warp.
INLINE unsigned half_ballot(bool vote) {
    return __ballot_sync(WHOLE_WARP, vote) >> (threadIdx.x & LANES) & 0xffff;
}

// The lane whose count holds the wanted sample. `wanted` then counts from that lane's first.
INLINE int find_lane(int count, int& wanted) {
    int total = count;
#pragma unroll
    for (int gap = 1; gap < LANES; gap *= 2) {
        // The shuffle itself tells whether there is a lane that far before, which C++ cannot ask.
        asm volatile(
            "{ .reg .pred has; .reg .b32 earlier;"
            "shfl.sync.up.b32 earlier|has, %0, %1, %2, -1;"
            "@has add.s32 %0, %0, earlier; }"
            : "+r"(total)
            : "r"(gap), "n"((WARP - LANES) << 8));
    }
    const int lane =
        __popc(__ballot_sync(WHOLE_WARP, total <= wanted) & (0x7fffu << (threadIdx.x & LANES)));
    wanted -= __shfl_sync(WHOLE_WARP, total - count, lane, LANES);
    return lane;
}

// Of the `count` entries of a bin that lie in the window at `corner`, one lane finds the wanted.
template <bool IS_FLAT_BOX, class Key, class Found>
INLINE void find_in_bin(const Entry<Key>* entries, int count, int wanted, const Tiling& tiling,
                        Position corner, const unsigned char* footprint, Found found) {
    const Offset sides = tiling.sides;
    const int lane = threadIdx.x % LANES;
    const int first_line = corner.z * tiling.cells.height.value + corner.y;
    for (int first = lane; first < count && __any_sync(WHOLE_WARP, wanted >= 0); first += LANES) {
        const Entry<Key> entry = entries[first];
        int k = entry.cell & ~MISSING;
        const int i = tiling.cells.width.split(k) - corner.x;
        bool is_inside = is_within(i, sides.x);
        if constexpr (IS_FLAT_BOX) {
            is_inside &= is_within(k - first_line, sides.y);
        } else {
            const int j = tiling.cells.height.split(k) - corner.y;
            k -= corner.z;
            is_inside = is_inside & is_within(k, sides.z) & is_within(j, sides.y) &&
                        (!footprint || footprint[(k * sides.y + j) * sides.x + i]);
        }
        const unsigned votes = half_ballot(is_inside);
        if (is_inside && __popc(votes & ((1 << lane) - 1)) == wanted) found(entry.key);
        wanted -= __popc(votes);
    }
}

// Offsets in bytes among a tile's bins. Each edge pairs a cell that enters with one that leaves.
// A box has no `footprint`.
struct Cells {
    const unsigned* taps;
    const uint2* edges;
    const unsigned char* footprint;
    int tap_count, edge_count;
};

// Adds to the bin that a cell names, with the fewest instructions: the cell's place is a constant
// after a pointer, and the histogram's address has 32 bits.
template <int AFTER = 0>
INLINE void tally(unsigned histogram, const char* cell, int change) {
    unsigned offset;
    asm("ld.global.nc.u16 %0, [%1+%2];" : "=r"(offset) : "l"(cell), "n"(AFTER));
    asm volatile("red.shared.add.s32 [%0], %1;" ::"r"(histogram + offset), "r"(change) : "memory");
}

// A row of a box, from each lane's first cell. Not every lane has one in the last round.
template <int ROUNDS>
INLINE void tally_row(unsigned histogram, const char* first, int change, bool has_last) {
    if constexpr (ROUNDS > 0) {
        if (has_last) tally<(ROUNDS - 1) * LANES * sizeof(BinOffset)>(histogram, first, change);
        tally_row<ROUNDS - 1>(histogram, first, change, true);
    }
}

// The rows of a flat box take ROUNDS rounds of the lanes. With 0, any window is read from `cells`.
template <class Codec, int ROUNDS>
__global__ void __launch_bounds__(THREADS)
    select_by_sliding(const typename Codec::Bits* __restrict__ source, Volume volume, Tiling tiling,
                      int first_tile, Divisor blocks_per_tile, Cells cells, int rank, Codec codec,
                      const Entry<typename Codec::Key>* __restrict__ entries,
                      const BinOffset* __restrict__ bins,
                      typename Codec::Bits* __restrict__ result) {
    __shared__ int4 histograms[THREADS / LANES][BINS / 4 + 1];
    int tile = blockIdx.x;
    const int item = (blocks_per_tile.split(tile) * THREADS + threadIdx.x) / LANES;
    const int lane = threadIdx.x % LANES;
    const Position origin = tiling.origin(first_tile + tile);
    // Both halves of a warp go through every step, so one without a column repeats the last.
    Position in = tiling.columns.position(min(item, tiling.columns.total - 1));
    in.y *= tiling.stretch;
    const bool has_column = item < tiling.columns.total && origin.z + in.z < volume.depth &&
                            origin.x + in.x < volume.width;
    const int rows = has_column ? min(tiling.stretch, volume.height - origin.y - in.y) : 0;
    const int steps = max(rows, __shfl_xor_sync(WHOLE_WARP, rows, LANES));
    if (steps <= 0) return;

    int4* fours = histograms[threadIdx.x / LANES];
    int* counts = reinterpret_cast<int*>(fours);
    const int pitch = tiling.cells.width.value;
    const int corner = (in.z * tiling.cells.height.value + in.y) * pitch + in.x;
    const char* window = reinterpret_cast<const char*>(bins + (tile << tiling.shift) + corner);
    const unsigned histogram = __cvta_generic_to_shared(counts);
    for (int i = lane; i <= BINS / 4; i += LANES) fours[i] = {};
    __syncwarp();
    const long long pitch_bytes = pitch * sizeof(BinOffset);
    const bool has_last = (ROUNDS - 1) * LANES + lane < tiling.sides.x;
    if constexpr (ROUNDS > 0) window += lane * sizeof(BinOffset);
    const char* entering = window;
    if constexpr (ROUNDS > 0) {
        for (int j = 0; j < tiling.sides.y; j++, entering += pitch_bytes)
            tally_row<ROUNDS>(histogram, entering, 1, has_last);
    } else {
#pragma unroll 4
        for (int i = lane; i < cells.tap_count; i += LANES)
            tally(histogram, window + cells.taps[i], 1);
    }

    const int4* own_fours = fours + 4 * lane;
    int at = volume.row(origin.image, origin.z + in.z, origin.y + in.y) + origin.x + in.x;
    for (int row = 0;; row++, in.y++, window += pitch_bytes, at += volume.width) {
        __syncwarp();  // the histogram is complete
        int own = 0;
#pragma unroll
        for (int i = 0; i < 4; i++) {
            const int4 four = own_fours[i];
            own += four.x + four.y + four.z + four.w;
        }
        int wanted = rank;
        if (Codec::HAS_NAN ? counts[NAN_BIN] | counts[NO_BIN] : counts[NO_BIN]) {
            const int count = cells.tap_count - counts[NO_BIN], nans = counts[NAN_BIN];
            wanted = nans || !count ? -1 : scaled_rank(rank, count, cells.tap_count);
            if (wanted < 0 && lane == 0 && row < rows)
                result[at] = nans ? Codec::NOT_A_NUMBER : source[at];
        }
        int bin = LANES * find_lane(own, wanted);
        bin += find_lane(counts[bin + lane], wanted);
        const auto write = [&](typename Codec::Key key) {
            if (row < rows) result[at] = codec.decode(key);
        };
        if constexpr (sizeof(typename Codec::Bits) > 1) {
            const int size = 1 << (tiling.shift - 8);
            find_in_bin<(ROUNDS > 0)>(entries + (tile << tiling.shift) + bin * size, size, wanted,
                                      tiling, in, cells.footprint, write);
        } else if (lane == 0 && wanted >= 0) {
            write(bin);
        }
        if (row + 1 == steps) break;
        __syncwarp();  // no lane reads the histogram any more
        tally_row<ROUNDS>(histogram, entering, 1, has_last);
        tally_row<ROUNDS>(histogram, window, -1, has_last);
        entering += pitch_bytes;
        for (int i = lane; ROUNDS == 0 && i < cells.edge_count; i += LANES) {
            const uint2 edge = cells.edges[i];
            tally(histogram, window + edge.x, 1), tally(histogram, window + edge.y, -1);
        }
    }
}
