// The maximum over any footprint, as the maximum over its chords (Urbach and Wilkinson 2008).
//
// A block stages a tile with its halo. Each round then doubles the run of samples along a row that
// a cell stands for. A chord is the union of two such runs, so it takes two reads in the round that
// suits its length. A footprint that is too large for the stage comes in pieces.
#include "keys.cuh"
#include "loads_and_stores.cuh"

inline constexpr int THREADS = 256, WARPS = THREADS / WARP;
inline constexpr int TILE_WIDTH = 64, OUTPUTS = 8, TILE_HEIGHT = OUTPUTS * THREADS / TILE_WIDTH;
inline constexpr int PITCH = 128, PER_LANE = PITCH / WARP;

struct Piece {
    Offset corner;      // from a pixel to the piece's first sample
    int rows, columns;  // to stage
    int last_chord;
};

// The cells at which its two runs start. A piece's chords come by rising `run`, a power of two.
struct alignas(16) Chord {
    int left, right, run;
};

template <class Source, class Result, class Codec>
__global__ void __launch_bounds__(THREADS)
    maximum_of_chords(Source source, Volume volume, Extent tiles, const Piece* __restrict__ pieces,
                      int piece_count, const Chord* __restrict__ chords, Codec codec,
                      Result result) {
    using Key = typename Codec::Key;
    extern __shared__ unsigned long long shared[];
    typename Codec::Bits* stage = reinterpret_cast<typename Codec::Bits*>(shared);
    const Position tile = tiles.position(blockIdx.x);
    const int top = tile.y * TILE_HEIGHT, left = tile.x * TILE_WIDTH;
    // A thread owns OUTPUTS pixels in a column. To stage and to double, a warp owns whole rows.
    const int own_row = threadIdx.x / TILE_WIDTH * OUTPUTS, own_column = threadIdx.x % TILE_WIDTH;
    const auto* own = stage + own_row * PITCH + own_column;
    Key highest[OUTPUTS] = {};

    for (int number = 0, next = 0; number < piece_count; number++) {
        const Piece piece = pieces[number];
        const int z = fold(tile.z + piece.corner.z, volume.depth, volume.mode);
        int xs[PER_LANE];
#pragma unroll
        for (int i = 0; i < PER_LANE; i++) {
            const int column = i * WARP + lane_number();
            xs[i] = column < piece.columns
                        ? fold(left + piece.corner.x + column, volume.width, volume.mode)
                        : OUTSIDE;
        }
        __syncthreads();  // no thread needs the last piece any more
#pragma unroll 1
        for (int row = threadIdx.x / WARP; row < piece.rows; row += WARPS) {
            const int y = fold(top + piece.corner.y + row, volume.height, volume.mode);
            const int line = volume.row(tile.image, z, y);
#pragma unroll
            for (int i = 0; i < PER_LANE; i++)
                stage[row * PITCH + i * WARP + lane_number()] =
                    (z | y | xs[i]) < 0 ? codec.outside : codec.encode(source(line + xs[i]));
        }
        for (int run = 1;; run *= 2) {
            __syncthreads();  // each cell stands for `run` samples
#pragma unroll 1
            for (; next < piece.last_chord; next++) {
                const Chord chord = chords[next];
                if (chord.run != run) break;
#pragma unroll
                for (int i = 0; i < OUTPUTS; i++) {
                    const Key a = own[chord.left + i * PITCH], b = own[chord.right + i * PITCH];
                    highest[i] = max(highest[i], max(a, b));
                }
            }
            if (next == piece.last_chord) break;
            __syncthreads();  // no thread needs runs of this length any more
#pragma unroll 1
            for (int row = threadIdx.x / WARP; row < piece.rows; row += WARPS) {
                auto* cells = stage + row * PITCH;
                Key doubled[PER_LANE];
#pragma unroll
                for (int i = 0; i < PER_LANE; i++) {
                    const unsigned column = i * WARP + lane_number();
                    doubled[i] = max(Key(cells[column]), Key(cells[(column + run) % PITCH]));
                }
                __syncwarp();  // the row has been read
#pragma unroll
                for (int i = 0; i < PER_LANE; i++) cells[i * WARP + lane_number()] = doubled[i];
            }
        }
    }
    if (left + own_column >= volume.width) return;
    const int first = volume.row(tile.image, tile.z, top + own_row) + left + own_column;
#pragma unroll
    for (int i = 0; i < OUTPUTS; i++) {
        if (top + own_row + i < volume.height)
            result(first + i * volume.width, codec.decode(highest[i]));
    }
}
