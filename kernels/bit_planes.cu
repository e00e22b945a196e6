// Ranks in windows of up to about 1000 samples, by radix selection on bit planes.
//
// A block transposes its tile so that one word holds the same bit of 32 neighbouring keys. A pixel
// keeps its candidates as bits too. From the top plane down, it counts the candidates with a 1 and
// drops the side that cannot hold its rank: three instructions for 32 samples and one bit.
//
// A tile is 16 pixels wide, so each pixel needs 16 of a word's bits. Odd rows are stored rotated by
// 16, which makes the bits of two rows fit together into one word without a shift. A thread owns
// two pixels, one above the other, which share those words. Wider windows have several CHUNKS.
#include "keys.cuh"

inline constexpr int TILE_WIDTH = 16, TILE_HEIGHT = 32, THREADS = TILE_WIDTH * TILE_HEIGHT / 2;

INLINE unsigned blend(unsigned mask, unsigned set, unsigned clear) {
    return bitwise<0xca>(mask, set, clear);
}
INLINE unsigned and_xor(unsigned a, unsigned b, unsigned c) { return bitwise<0x60>(a, b, c); }
INLINE unsigned rotate_left(unsigned word, int places) {
    return __funnelshift_l(word, word, places);
}

// Lane i receives bit i of every lane's word.
INLINE unsigned transpose_bits(unsigned word) {
#pragma unroll
    for (int span = WARP / 2; span > 0; span /= 2) {
        const unsigned low_halves = WHOLE_WARP / ((1u << span) + 1),
                       other = __shfl_xor_sync(WHOLE_WARP, word, span);
        const bool is_upper = lane_number() & span;
        word = blend(is_upper ? ~low_halves : low_halves, word,
                     rotate_left(other, is_upper ? -span : span));
    }
    return word;
}

// `footprints` holds, for each of the two pixels and each word, 16 bits of an even row under 16
// bits of the next. With `rim_only`, tiles whose windows are all inside the image are left alone.
template <class Codec, int DEPTH, int PAIRS, int CHUNKS>
__global__ void __launch_bounds__(THREADS)
    select_by_planes(const typename Codec::Bits* __restrict__ source, Volume volume, Extent tiles,
                     Offset before, const unsigned* __restrict__ footprints, int rank, int taps,
                     Codec codec, bool omit_nan, bool rim_only,
                     typename Codec::Bits* __restrict__ result) {
    using Key = typename Codec::Key;
    constexpr int BITS = 8 * sizeof(typename Codec::Bits), PRESENT = BITS, IS_NAN = BITS + 1;
    constexpr int ROWS = TILE_HEIGHT - 2 + 2 * PAIRS, ENTRIES = DEPTH * CHUNKS * ROWS;
    constexpr int WORDS = DEPTH * CHUNKS * PAIRS;
    // An odd number of pairs in each plane spreads a warp's stores over the banks.
    __shared__ uint2 planes[BITS + 2][ENTRIES / 2 | 1];

    const Position tile = tiles.position(blockIdx.x);
    const Offset corner = {tile.z - before.z, tile.y * TILE_HEIGHT - before.y,
                           tile.x * TILE_WIDTH - before.x};
    if (rim_only && (corner.z | corner.y | corner.x) >= 0 && corner.z + DEPTH <= volume.depth &&
        corner.y + ROWS <= volume.height && corner.x + TILE_WIDTH * (CHUNKS + 1) <= volume.width)
        return;

    // Each warp transposes one row of 32 samples at a time.
    const int lane = lane_number();
    for (int entry = threadIdx.x / WARP; entry < ENTRIES; entry += THREADS / WARP) {
        const int row = entry % ROWS, chunk = entry / ROWS % CHUNKS, k = entry / ROWS / CHUNKS;
        const int x = corner.x + chunk * TILE_WIDTH + (lane ^ (row % 2 * TILE_WIDTH));
        const int at = locate(volume, tile.image, corner.z + k, corner.y + row, x);
        const Key key = at == OUTSIDE ? codec.outside : codec.encode(source[at]);
        const auto put = [&](int plane, unsigned word) {
            reinterpret_cast<unsigned*>(planes[plane])[entry] = word;
        };
        const unsigned low = transpose_bits(key);
        if (lane < BITS) put(lane, low);
        if constexpr (BITS == 64) put(WARP + lane, transpose_bits(key >> WARP));
        const unsigned nan = __ballot_sync(WHOLE_WARP, Codec::is_nan(key));
        const unsigned exists = __ballot_sync(WHOLE_WARP, at != OUTSIDE || volume.mode != IGNORE);
        if (lane < 2) put(PRESENT + lane, lane ? nan : omit_nan ? exists & ~nan : exists);
    }
    __syncthreads();  // the planes are complete

    const int column = threadIdx.x % TILE_WIDTH, first_pair = threadIdx.x / TILE_WIDTH;
    const unsigned even_row_bits = 0xffffu << column;
    const auto word_of = [&](int plane, int word) {
        const uint2 rows = planes[plane][word / PAIRS * (ROWS / 2) + word % PAIRS + first_pair];
        return blend(even_row_bits, rows.x, rows.y);
    };

    unsigned candidates[2][WORDS], nans[2] = {};
    int count[2] = {}, wanted[2];
#pragma unroll
    for (int i = 0; i < 2 * WORDS; i++) {
        const int pixel = i / WORDS, word = i % WORDS;
        candidates[pixel][word] = rotate_left(footprints[i], column) & word_of(PRESENT, word);
        count[pixel] += __popc(candidates[pixel][word]);
        if constexpr (Codec::HAS_NAN)
            nans[pixel] |= candidates[pixel][word] & word_of(IS_NAN, word);
    }
    const bool is_empty[2] = {count[0] == 0, count[1] == 0};
    // From here on, `wanted` counts from the top.
#pragma unroll
    for (int pixel = 0; pixel < 2; pixel++)
        wanted[pixel] = count[pixel] - scaled_rank(rank, count[pixel], taps);

    Key chosen[2] = {};
#pragma unroll 2
    for (int plane = BITS - 1; plane >= 0; plane--) {
        unsigned words[WORDS];
#pragma unroll
        for (int word = 0; word < WORDS; word++) words[word] = word_of(plane, word);
#pragma unroll
        for (int pixel = 0; pixel < 2; pixel++) {
            int ones = 0;
#pragma unroll
            for (int word = 0; word < WORDS; word++)
                ones += __popc(candidates[pixel][word] & words[word]);
            const unsigned keep_zeros = ones < wanted[pixel] ? WHOLE_WARP : 0;
            wanted[pixel] -= ones & keep_zeros;
            chosen[pixel] = 2 * chosen[pixel] + (keep_zeros + 1);
#pragma unroll
            for (int word = 0; word < WORDS; word++)
                candidates[pixel][word] = and_xor(candidates[pixel][word], words[word], keep_zeros);
        }
    }

    const int x = tile.x * TILE_WIDTH + column;
#pragma unroll
    for (int pixel = 0; pixel < 2; pixel++) {
        const int y = tile.y * TILE_HEIGHT + 2 * first_pair + pixel;
        if (x >= volume.width || y >= volume.height) return;
        const int at = volume.row(tile.image, tile.z, y) + x;
        result[at] = is_empty[pixel] ? source[at]
                     : nans[pixel]   ? Codec::NOT_A_NUMBER
                                     : codec.decode(chosen[pixel]);
    }
}
