// Ranks in windows of any size, at a cost that grows with the window's side (after Weiss 2025).
//
// A block sorts one tile at a time in its own part of global scratch, and notes each sample's place
// in that order. A thread then slides a window down a stretch of one column. It keeps a pivot in
// the order and the number of its samples below that, so each step reads the window's top and
// bottom edges, and walks the pivot a short way.
#include "keys.cuh"

struct Tiling {
    Extent outputs;  // of one tile; its height counts stretches
    Extent cells;    // of one tile with its halo
    Offset sides, before;
    int stretch;  // rows that a thread slides
    int sorted;   // cells, rounded up to a power of two
    int edge;     // samples that enter, and leave, at each step
};

// Missing samples are marked in their cell number, and sort after all others.
inline constexpr unsigned MISSING = 1u << 31;

template <class Key>
INLINE void bitonic_sort(Key* keys, unsigned* cells, int length) {
    for (int run = 2; run <= length; run *= 2) {
        for (int gap = run / 2; gap > 0; gap /= 2) {
            __syncthreads();  // the last round of exchanges is complete
            for (int pair = threadIdx.x; pair < length / 2; pair += blockDim.x) {
                const int a = 2 * pair - (pair & (gap - 1)), b = a + gap;
                const Key key_a = keys[a], key_b = keys[b];
                const unsigned cell_a = cells[a], cell_b = cells[b];
                const bool falls = key_a > key_b || (key_a == key_b && cell_a > cell_b);
                if (falls == !(a & run))
                    keys[a] = key_b, keys[b] = key_a, cells[a] = cell_b, cells[b] = cell_a;
            }
        }
    }
    __syncthreads();
}

// `edges` holds the offsets that enter, then those that leave. `footprint` has a byte for each tap.
template <class Codec>
__global__ void select_by_sliding(const typename Codec::Bits* __restrict__ source, Volume volume,
                                  Extent tiles, Tiling tiling,
                                  const unsigned char* __restrict__ footprint,
                                  const int* __restrict__ edges, int rank, int taps, Codec codec,
                                  bool omit_nan, typename Codec::Key* keys, unsigned* cells,
                                  int* places, typename Codec::Bits* __restrict__ result) {
    using Key = typename Codec::Key;
    const size_t own_scratch = size_t(blockIdx.x) * tiling.sorted;
    keys += own_scratch, cells += own_scratch, places += own_scratch;
    const int pitch = tiling.cells.width.value, plane = pitch * tiling.cells.height.value;
    const Offset sides = tiling.sides;
    // In `places`, a NaN has the second highest value, and a missing sample the highest.
    constexpr int NAN_PLACE = 0x7ffffffe, NO_PLACE = 0x7fffffff;

    for (int number = blockIdx.x; number < tiles.total; number += gridDim.x) {
        const Position tile = tiles.position(number);
        const Offset origin = {tile.z * tiling.outputs.depth.value,
                               tile.y * tiling.outputs.height.value * tiling.stretch,
                               tile.x * tiling.outputs.width.value};
        for (int cell = threadIdx.x; cell < tiling.sorted; cell += blockDim.x) {
            const Position in = tiling.cells.position(cell);
            const int at = in.image ? OUTSIDE
                                    : locate(volume, tile.image, origin.z + in.z - tiling.before.z,
                                             origin.y + in.y - tiling.before.y,
                                             origin.x + in.x - tiling.before.x);
            const Key key = at == OUTSIDE ? codec.outside : codec.encode(source[at]);
            const bool missing = in.image || (at == OUTSIDE && volume.mode == IGNORE) ||
                                 (omit_nan && Codec::is_nan(key));
            keys[cell] = missing ? ~Key(0) : key;
            cells[cell] = missing ? cell | MISSING : cell;
        }
        bitonic_sort(keys, cells, tiling.sorted);
        for (int place = threadIdx.x; place < tiling.sorted; place += blockDim.x) {
            places[cells[place] & ~MISSING] = cells[place] & MISSING       ? NO_PLACE
                                              : Codec::is_nan(keys[place]) ? NAN_PLACE
                                                                           : place;
        }
        __syncthreads();  // every place is noted

        for (int item = threadIdx.x; item < tiling.outputs.total; item += blockDim.x) {
            Position in = tiling.outputs.position(item);
            in.y *= tiling.stretch;
            if (origin.z + in.z >= volume.depth || origin.x + in.x >= volume.width) continue;
            const int rows = min(tiling.stretch, volume.height - origin.y - in.y);
            if (rows <= 0) continue;
            const int* window = places + in.z * plane + in.y * pitch + in.x;
            int pivot = tiling.cells.total / 2, below = 0, count = 0, nans = 0;
            const auto tally = [&](int place, int change) {
                below += place < pivot ? change : 0;
                count += place != NO_PLACE ? change : 0;
                if constexpr (Codec::HAS_NAN) nans += place == NAN_PLACE ? change : 0;
            };
            const auto in_window = [&](int place) {
                const unsigned cell = cells[place];
                if (cell & MISSING || Codec::is_nan(keys[place])) return false;
                const Position at = tiling.cells.position(cell);
                const int k = at.z - in.z, j = at.y - in.y, i = at.x - in.x;
                return is_within(k, sides.z) && is_within(j, sides.y) && is_within(i, sides.x) &&
                       footprint[(k * sides.y + j) * sides.x + i];
            };
            for (int k = 0, tap = 0; k < sides.z; k++)
                for (int j = 0; j < sides.y; j++)
                    for (int i = 0; i < sides.x; i++)
                        if (footprint[tap++]) tally(window[k * plane + j * pitch + i], 1);

            for (int row = 1;; row++, in.y++, window += pitch) {
                const int at =
                    volume.row(tile.image, origin.z + in.z, origin.y + in.y) + origin.x + in.x;
                if (count == 0 || nans > 0) {
                    result[at] = nans ? Codec::NOT_A_NUMBER : source[at];
                } else {
                    const int wanted = scaled_rank(rank, count, taps);
                    while (below > wanted) below -= in_window(--pivot);
                    while (below <= wanted) below += in_window(pivot++);
                    result[at] = codec.decode(keys[pivot - 1]);
                }
                if (row == rows) break;
                for (int i = 0; i < tiling.edge; i++)
                    tally(window[edges[i]], 1), tally(window[edges[tiling.edge + i]], -1);
            }
        }
        __syncthreads();  // before the next tile overwrites the scratch
    }
}
